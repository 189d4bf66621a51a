"""Opening a source, and choosing its reader."""

import gzip
import os
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ...support.errors import SwjaxError
from . import binary_formats
from .delimited import read_delimited
from .grid import Grid, table_from_grid
from .table import Table

FilePath = str | os.PathLike[str]

_SIGNATURES = {
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"PAR1\x15": "Parquet",
    b"<stata_dta>": "Stata",
    b"HEADER RECORD*******": "SAS",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
}
# Not .xls, which many systems put on plain text.
_SUFFIXES = {".parquet": "Parquet", ".dta": "Stata", ".sas7bdat": "SAS", ".xpt": "SAS"}


def read_table(
    source: pd.DataFrame | FilePath,
    *,
    expected: Iterable[Any] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read a DataFrame, or a CSV, TSV, Excel, Parquet, Stata or SAS file.

    `expected` names the columns that the caller will look for, which locates the header and the worksheet.
    """
    check_decimal(decimal)
    if isinstance(source, pd.DataFrame):
        table = Table(binary_formats.with_index_columns(source).copy(deep=False), source.index)
    else:
        names = [expected] if isinstance(expected, str) else list(expected)
        content = read_file(source, names, encoding, sheet)
        table = table_from_grid(content, names, decimal) if isinstance(content, Grid) else content
    if table.frame.empty:
        raise SwjaxError("The data have no rows.")
    table.decimal = decimal
    return table


def check_decimal(decimal: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise SwjaxError(f"decimal= must be '.' or ',', not {decimal!r}.")


def read_file(path: FilePath, expected: Sequence[Any], encoding: str | None, sheet: str | None) -> Grid | Table:
    """A Grid from formats where the header must be found, and a Table from those that mark it."""
    content = _read_bytes(path)
    kind = next((kind for start, kind in _SIGNATURES.items() if content.startswith(start)), None)
    kind = kind or _SUFFIXES.get(Path(path).suffix.lower())
    if sheet is not None and kind != "Excel":
        raise SwjaxError(f"sheet= is for Excel files, and {path} is not one.")
    if kind is None:
        return read_delimited(content, expected, encoding)
    try:
        if kind == "Excel":
            return binary_formats.read_excel(content, expected, sheet)
        if kind == "Parquet":
            return binary_formats.read_parquet(content)
        if kind == "Stata":
            return binary_formats.read_stata(content)
        return binary_formats.read_sas(content, encoding)
    except SwjaxError:
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise SwjaxError(
            f"{path} cannot be read as {kind} ({detail}). It may be damaged or locked: save it again, or as CSV."
        ) from error


def _read_bytes(path: FilePath) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise SwjaxError(f"The data must be a pandas DataFrame or a path, not {type(path).__name__}.")
    if os.path.isdir(os.path.expanduser(path)):
        raise SwjaxError(f"{path} is a directory. Name the data file in it.")
    try:
        content = Path(os.path.expanduser(path)).read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
    except FileNotFoundError as error:
        raise SwjaxError(f"There is no file {path}.") from error
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise SwjaxError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}.") from error
    if not content:
        raise SwjaxError(f"{path} is empty.")
    return content
