"""Opening a source, and choosing its reader."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any

import pandas as pd

from ...messages.errors import SwjaxError
from ..writing import FilePath
from .grid import Grid, table_from_grid
from .grid_formats import read_delimited, read_workbook
from .reading import ROWS_SEARCHED_FOR_HEADER, Request, choose
from .table import Table
from .typed_formats import read_parquet, read_r, read_sas, read_spss, read_stata, with_index_columns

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
        content = read_file(source, Request(names, encoding, sheet))
        table = table_from_grid(content, names) if isinstance(content, Grid) else content
    if table.frame.empty:
        raise SwjaxError("The data have no rows.")
    table.decimal = decimal
    return table


def read_file(path: FilePath, request: Request) -> Grid | Table:
    """A Grid from formats where the header must be found, and a Table from those that mark it."""
    if not isinstance(path, str | os.PathLike):
        raise SwjaxError(f"The data must be a pandas DataFrame or a path, not {type(path).__name__}.")
    try:
        content = Path(os.path.expanduser(path)).read_bytes()
    except FileNotFoundError as error:
        raise SwjaxError(f"There is no file {path}.") from error
    except (OSError, ValueError) as error:
        reason = "it is a directory" if os.path.isdir(os.path.expanduser(path)) else getattr(error, "strerror", error)
        raise SwjaxError(f"{path} cannot be read: {reason}. Name a data file that you can open.") from error
    return _read_content(content, os.fspath(path), request)


def _read_content(content: bytes, name: str, request: Request) -> Grid | Table:
    kind, suffix = "a compressed file", PurePath(name).suffix.lower()
    try:
        for start, decompress in _COMPRESSIONS.items():
            content = decompress(content) if re.match(start, content) else content
        if not content:
            raise SwjaxError(f"{name} is empty.")
        by_start = [kind for kind, (_, start, _) in _FORMATS.items() if re.match(start, content)]
        kind = [*by_start, *(kind for kind, (*_, ends) in _FORMATS.items() if suffix in ends.split()), "text"][0]
        if request.sheet is not None and kind not in ("a workbook", "a zip archive", "R data"):
            raise SwjaxError(f"sheet= is for Excel files, zip archives and R workspaces, and {name} is not one.")
        return (read_delimited if kind == "text" else _FORMATS[kind][0])(content, request)
    except SwjaxError:
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        remedy = "It may be damaged or locked: save it again, or as CSV."
        if kind == "R data":
            remedy = 'In R, export the data with: write.csv(data, "data.csv", row.names = FALSE)'
        kind = "a workbook" if suffix == ".xlsx" else kind
        raise SwjaxError(f"{name} cannot be read as {kind} ({detail}). {remedy}") from error


def _read_archive(content: bytes, request: Request) -> Grid | Table:
    archive = zipfile.ZipFile(io.BytesIO(content))
    if _WORKBOOK_PARTS.intersection(archive.namelist()):
        return read_workbook(content, request)
    if "[Content_Types].xml" in archive.namelist():
        raise SwjaxError("The file is an Office document, but not a workbook. Copy its table into Excel, or a CSV.")
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
    if not names:
        raise SwjaxError("The zip archive holds no files.")
    if len(names) == 1 and request.sheet not in names:
        return _read_content(archive.read(names[0]), names[0], request)

    def read(name: str) -> Grid | Table:
        return _read_content(archive.read(name), name, request._replace(sheet=None))

    def head(name: str) -> list[Any]:
        with suppress(SwjaxError):
            frame = member.cells if isinstance(member := read(name), Grid) else member.frame
            return [*[frame.columns] * isinstance(member, Table), *frame.head(ROWS_SEARCHED_FOR_HEADER).values]
        return []

    return read(choose("file", names, head, request))


# Each format's reader, the bytes that begin it, and its endings. Not .xls, which many systems put on plain text.
_FORMATS: dict[str, tuple[Callable[[bytes, Request], Grid | Table], bytes, str]] = {
    "a workbook": (read_workbook, rb"\xd0\xcf\x11\xe0", ""),
    "a zip archive": (_read_archive, rb"PK\x03\x04|PK\x05\x06", ""),
    "Parquet": (read_parquet, rb"PAR1\x15", ".parquet"),
    "Stata": (read_stata, rb"<stata_dta>", ".dta"),
    "SAS": (read_sas, rb"HEADER RECORD\*{7}|\x00{12}\xc2\xea\x81\x60|\*\*COMPRESSED\*\*", ".sas7bdat .xpt"),
    "SPSS": (read_spss, rb"\$FL[23]", ".por"),
    "R data": (read_r, rb"X\n\x00|RD[XA][23]\r?\n", ".rds"),
}
