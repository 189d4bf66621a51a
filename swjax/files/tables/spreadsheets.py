"""Excel and OpenDocument workbooks."""

import io
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import pandas as pd

from ...support.errors import import_extra
from .choosing import choose
from .grid import ROWS_SEARCHED_FOR_HEADER, Grid, header_score


def read_workbook(content: bytes, expected: Sequence[Any], sheet: str | None) -> Grid:
    engine: Literal["openpyxl", "calamine"] = "openpyxl" if b"xl/workbook.xml" in content else "calamine"
    import_extra("openpyxl" if engine == "openpyxl" else "python_calamine", "files", "Reading a workbook")

    def found(name: str) -> int | None:
        return header_score(_worksheet(book, name, ROWS_SEARCHED_FOR_HEADER).values, expected)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other things not read
        with pd.ExcelFile(io.BytesIO(content), engine=engine) as book:
            cells = _worksheet(book, choose("sheet", list(map(str, book.sheet_names)), found, expected, sheet))
    return Grid(cells.set_axis(pd.RangeIndex(1, len(cells) + 1)))


def _worksheet(book: pd.ExcelFile, name: str, rows: int | None = None) -> pd.DataFrame:
    cells = pd.read_excel(book, name, header=None, dtype=object, na_filter=False, nrows=rows)
    return cells.where(cells.notna(), "#N/A")  # pandas turns a formula's error into NaN
