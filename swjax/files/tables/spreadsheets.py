"""Excel and OpenDocument workbooks."""

import io
import re
import warnings
import zipfile
from contextlib import suppress
from typing import Literal

import numpy as np
import pandas as pd

from ...support.errors import import_extra
from .cells import UNCALCULATED
from .choosing import ROWS_SEARCHED_FOR_HEADER, Request, choose
from .grid import Grid


def read_workbook(content: bytes, request: Request) -> Grid:
    if content.startswith(b"PK") and b"xl/workbook.xml" in content:
        content = _with_uncalculated_marked(content)
        with suppress(Exception):  # calamine also reads the strict format, ignores styles, and repeats a true error
            return _read_with("openpyxl", content, request)  # which tells a formula's error from a blank
    return _read_with("calamine", content, request)


def _read_with(engine: Literal["openpyxl", "calamine"], content: bytes, request: Request) -> Grid:
    import_extra("openpyxl" if engine == "openpyxl" else "python_calamine", "files", "Reading a workbook")

    def worksheet(name: str, rows: int | None = None) -> pd.DataFrame:
        cells = pd.read_excel(book, name, header=None, dtype=object, na_filter=False, nrows=rows)
        return cells.where(cells.notna(), "#N/A")  # pandas turns a formula's error into NaN

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other things not read
        warnings.filterwarnings("ignore", "The default load_merged_cells")  # of calamine, to pandas, which reads none
        with pd.ExcelFile(io.BytesIO(content), engine=engine) as book:
            names = list(map(str, book.sheet_names))
            cells = worksheet(choose("sheet", names, lambda x: worksheet(x, ROWS_SEARCHED_FOR_HEADER).values, request))
    return Grid(cells.set_axis(pd.RangeIndex(1, len(cells) + 1)), np.full(len(cells), cells.shape[1]))


def _with_uncalculated_marked(content: bytes) -> bytes:
    """A program that writes formulas stores no value, or stores 0 and asks Excel to calculate on opening."""
    book, marked = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()
    zero = rb"0?" if b'fullCalcOnLoad="1"' in book.read("xl/workbook.xml") else b""
    # The type "str" is a formula whose value is empty text.
    formula = rb'<c(?![^>]*t="str")( r="\w+")?[^>]*>\s*<f\b[^>]*(?:/>|>[^<]*</f>)\s*(?:<v ?/>|<v>%b</v>)?\s*</c>' % zero
    mark = rb'<c\1 t="inlineStr"><is><t>%b</t></is></c>' % UNCALCULATED.encode()
    with zipfile.ZipFile(marked, "w") as copy:
        for name in book.namelist():
            part = book.read(name)
            copy.writestr(name, re.sub(formula, mark, part) if name.endswith(".xml") and b"</f>" in part else part)
    return marked.getvalue()
