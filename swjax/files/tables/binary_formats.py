"""Excel, Parquet, Stata and SAS files, read through pandas."""

import io
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from ...support.errors import SwjaxError, import_extra, nearest
from .cells import listing, name_key
from .decoding import decode
from .grid import ROWS_SEARCHED_FOR_HEADER, Grid, names_found
from .table import Table


def read_excel(content: bytes, expected: Sequence[Any], sheet: str | None) -> Grid:
    engine: Literal["openpyxl", "xlrd"] = "openpyxl" if content.startswith(b"PK") else "xlrd"
    import_extra(engine, "files", "Reading an Excel file")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other things not read
        with pd.ExcelFile(io.BytesIO(content), engine=engine) as book:
            cells = _worksheet(book, _choose_sheet(book, expected, sheet))
    return Grid(cells.set_axis(pd.RangeIndex(1, len(cells) + 1)))


def _worksheet(book: pd.ExcelFile, name: str, rows: int | None = None) -> pd.DataFrame:
    cells = pd.read_excel(book, name, header=None, dtype=object, na_filter=False, nrows=rows)
    return cells.where(cells.notna(), "#N/A")  # pandas turns a formula's error into NaN


def _choose_sheet(book: pd.ExcelFile, expected: Sequence[Any], sheet: str | None) -> str:
    names = [str(name) for name in book.sheet_names]
    if sheet is not None:
        matches = [n for n in names if n == sheet] or [n for n in names if name_key(n) == name_key(sheet)]
        if len(matches) != 1:
            raise SwjaxError(
                f"There is no sheet named {sheet!r}.{nearest(sheet, names)} sheet= takes {listing(names)}."
            )
        return matches[0]
    heads = {name: _worksheet(book, name, ROWS_SEARCHED_FOR_HEADER) for name in names}
    found = {name: max(names_found(row, expected) for row in head.values) for name, head in heads.items() if head.size}
    best = [name for name in found if found[name] == max(found.values())]
    if len(best) > 1:
        remedy = "Choose one with sheet=." if expected else "Save the right one as a file of its own."
        raise SwjaxError(f"The sheets {listing(best)} could each hold the data. {remedy}")
    return best[0] if best else names[0]


def read_parquet(content: bytes) -> Table:
    import_extra("pyarrow", "files", "Reading a Parquet file")
    # Nullable types keep long identifiers exact when some are missing.
    frame = pd.read_parquet(io.BytesIO(content), dtype_backend="numpy_nullable")
    return _numbered(with_index_columns(frame))


def read_stata(content: bytes) -> Table:
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    try:
        labelled = dict(pd.read_stata(io.BytesIO(content)).items())
    except ValueError:
        labelled = {name: _labelled_if_possible(content, frame[name]) for name in frame.columns}
    stored = {}
    for name, column in labelled.items():
        if isinstance(column.dtype, pd.CategoricalDtype) and frame[name].dtype.kind in "iuf":
            stored[name] = frame[name].to_numpy(float)
            frame[name] = column
    table = _numbered(frame)
    table.stored_numbers = stored
    return table


def _labelled_if_possible(content: bytes, column: pd.Series) -> pd.Series:
    """pandas refuses a column in which two values share a label."""
    try:
        return pd.read_stata(io.BytesIO(content), columns=[str(column.name)]).iloc[:, 0]
    except ValueError:
        return column


def read_sas(content: bytes, encoding: str | None) -> Table:
    if content.startswith(b"HEADER RECORD"):
        frame = _read_transport(content)
    else:
        frame = pd.read_sas(io.BytesIO(content), format="sas7bdat", encoding=None)
    guessed_encoding = None
    for name in frame.columns[frame.dtypes == np.dtype(object)]:
        values = [value for value in frame[name].unique() if isinstance(value, bytes)]
        if values:
            # One decoding for the whole column.
            text, guess = decode(b"\n\x1f".join(values).replace(b"\x00", b" "), encoding)
            frame[name] = frame[name].map(dict(zip(values, text.split("\n\x1f"), strict=True)))
            guessed_encoding = guessed_encoding or guess
    table = _numbered(frame)
    table.guessed_encoding = guessed_encoding
    return table


def _read_transport(content: bytes) -> pd.DataFrame:
    if b"HEADER RECORD*******LIBV8" in content[:80]:
        raise SwjaxError("The file is a version 8 SAS transport file. Save it as version 5, or as sas7bdat.")
    if len(content) % 80 or content.count(b"HEADER RECORD*******MEMBER") > 1:
        raise SwjaxError("The SAS transport file is cut short or holds several data sets. Export just one.")
    reader: Any = pd.read_sas(io.BytesIO(content), format="xport", iterator=True, encoding=None)
    with reader:
        # pandas mistakes blank text near the end for padding, and would lose the last rows.
        reader.nobs = -(-len(content[reader.record_start :].rstrip(b" ")) // reader.record_length)
        frame = reader.read()
    # pandas also reads the format's zero as its smallest number, 16 ** -65.
    for name in frame.select_dtypes("float").columns:
        frame[name] = frame[name].mask(frame[name].abs() <= 16.0**-65, 0.0)
    return frame


def with_index_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Named index levels, as a groupby leaves them, become columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels, allow_duplicates=True) if levels else frame


def _numbered(frame: pd.DataFrame) -> Table:
    return Table(frame, pd.RangeIndex(1, len(frame) + 1))
