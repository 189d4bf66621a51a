"""Opening a source, and choosing its reader."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path, PurePath
from typing import Any

import pandas as pd

from ...support.errors import SwjaxError
from .choosing import ROWS_SEARCHED_FOR_HEADER, choose, header_score
from .delimited import read_delimited
from .grid import Grid, table_from_grid
from .r_objects import read_r
from .spreadsheets import read_workbook
from .table import Table
from .typed_formats import read_parquet, read_sas, read_spss, read_stata, with_index_columns

FilePath = str | os.PathLike[str]

_SIGNATURES = {
    "a workbook": rb"\xd0\xcf\x11\xe0",
    "a zip archive": rb"PK\x03\x04|PK\x05\x06",
    "Parquet": rb"PAR1\x15",
    "Stata": rb"<stata_dta>",
    "SAS": rb"HEADER RECORD\*{7}|\x00{12}\xc2\xea\x81\x60|\*\*COMPRESSED\*\*",
    "SPSS": rb"\$FL[23]",
    "R data": rb"X\n\x00|RD[XA][23]\r?\n",
}
# Not .xls, which many systems put on plain text.
_SUFFIXES = {".parquet": "Parquet", ".dta": "Stata", ".sas7bdat": "SAS", ".xpt": "SAS", ".por": "SPSS"}
_SUFFIXES |= {".rds": "R data"}
_COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d1AY&SY": bz2.decompress,
    rb"\xfd7zXZ": lzma.decompress,
}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def read_table(
    source: pd.DataFrame | FilePath,
    *,
    expected: Iterable[Any] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read a DataFrame, or a file in any format.

    `expected` names the columns that the caller will look for, which locates the header and the worksheet.
    """
    if decimal not in (None, ".", ","):
        raise SwjaxError(f"decimal= must be '.' or ',', not {decimal!r}.")
    try:
        b"a".decode(encoding or "utf-8", "ignore")
    except LookupError as error:
        raise SwjaxError(f"encoding={encoding!r} is not known. Examples are utf-8 and cp1252.") from error
    if isinstance(source, pd.DataFrame):
        table = Table(with_index_columns(source).copy(deep=False), source.index)
    else:
        names = [expected] if isinstance(expected, str) else list(expected)
        content = read_file(source, names, encoding, sheet)
        table = table_from_grid(content, names) if isinstance(content, Grid) else content
    if table.frame.empty:
        raise SwjaxError("The data have no rows.")
    table.decimal = decimal
    return table


def read_file(path: FilePath, expected: Sequence[Any], encoding: str | None, sheet: str | None) -> Grid | Table:
    """A Grid from formats where the header must be found, and a Table from those that mark it."""
    if not isinstance(path, str | os.PathLike):
        raise SwjaxError(f"The data must be a pandas DataFrame or a path, not {type(path).__name__}.")
    if os.path.isdir(os.path.expanduser(path)):
        raise SwjaxError(f"{path} is a directory. Name the data file in it.")
    try:
        content = Path(os.path.expanduser(path)).read_bytes()
    except FileNotFoundError as error:
        raise SwjaxError(f"There is no file {path}.") from error
    except (OSError, ValueError) as error:
        raise SwjaxError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}.") from error
    return _read_content(content, os.fspath(path), expected, encoding, sheet)


def _read_content(
    content: bytes, name: str, expected: Sequence[Any], encoding: str | None, sheet: str | None
) -> Grid | Table:
    content = _decompressed(content, name)
    kind = next((kind for kind, start in _SIGNATURES.items() if re.match(start, content)), None)
    kind = kind or _SUFFIXES.get(PurePath(name).suffix.lower())
    if sheet is not None and kind not in ("a workbook", "a zip archive", "R data"):
        raise SwjaxError(f"sheet= is for Excel files, zip archives and R workspaces, and {name} is not one.")
    if kind is None:
        return read_delimited(content, expected, encoding)
    readers: dict[str, Callable[[], Grid | Table]] = {
        "a workbook": lambda: read_workbook(content, expected, sheet),
        "a zip archive": lambda: _read_archive(content, expected, encoding, sheet),
        "Parquet": lambda: read_parquet(content),
        "Stata": lambda: read_stata(content, encoding),
        "SAS": lambda: read_sas(content, encoding),
        "SPSS": lambda: read_spss(content, encoding),
        "R data": lambda: read_r(content, expected, encoding, sheet),
    }
    try:
        return readers[kind]()
    except SwjaxError:
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        remedy = "It may be damaged or locked: save it again, or as CSV."
        if kind == "R data":
            remedy = 'In R, export the data with: write.csv(data, "data.csv", row.names = FALSE)'
        kind = "a workbook" if PurePath(name).suffix.lower() == ".xlsx" else kind
        raise SwjaxError(f"{name} cannot be read as {kind} ({detail}). {remedy}") from error


def _decompressed(content: bytes, name: str) -> bytes:
    for start, decompress in _COMPRESSIONS.items():
        if re.match(start, content):
            try:
                content = decompress(content)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise SwjaxError(f"{name} cannot be read: {error}.") from error
    if not content:
        raise SwjaxError(f"{name} is empty.")
    return content


def _read_archive(content: bytes, expected: Sequence[Any], encoding: str | None, sheet: str | None) -> Grid | Table:
    archive = zipfile.ZipFile(io.BytesIO(content))
    if _WORKBOOK_PARTS.intersection(archive.namelist()):
        return read_workbook(content, expected, sheet)
    if "[Content_Types].xml" in archive.namelist():
        raise SwjaxError("The file is an Office document, but not a workbook. Copy its table into Excel, or a CSV.")
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
    if not names:
        raise SwjaxError("The zip archive holds no files.")
    if len(names) == 1 and sheet not in names:
        return _read_content(archive.read(names[0]), names[0], expected, encoding, sheet)

    def read(name: str) -> Grid | Table:
        return _read_content(archive.read(name), name, expected, encoding, None)

    def found(name: str) -> int | None:
        try:
            member = read(name)
        except SwjaxError:
            return None
        frame = member.cells if isinstance(member, Grid) else member.frame
        names = [] if isinstance(member, Grid) else [frame.columns]
        return header_score([*names, *frame.head(ROWS_SEARCHED_FOR_HEADER).values], expected)

    return read(choose("file", names, found, expected, sheet))
