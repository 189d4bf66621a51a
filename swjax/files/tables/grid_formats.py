"""Text files and workbooks, whose cells lie in a grid."""

import csv
import io
import re
import warnings
import zipfile
from contextlib import suppress
from typing import Any, Literal

import numpy as np
import pandas as pd
from clevercsv import Detector

from ...messages.errors import SwjaxError, import_extra
from .cells import UNCALCULATED, decode
from .grid import Grid
from .reading import ROWS_SEARCHED_FOR_HEADER, Request, choose

_SEPARATORS = ["\t", ";", "|", ",", " "]
_MOST_BYTES_SEARCHED = 20_000
_CONTROL_CHARACTER = re.compile(rb"[\x01-\x08\x0e-\x19]")


def read_delimited(content: bytes, request: Request) -> Grid:
    text, guessed_encoding = decode(content, request.encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    text = re.sub(r"\r+\n", "\n", text) if "\r\r" in text else text.replace("\r\n", "\n")
    content = (text.replace("\r", "\n").removesuffix("\n") + "\n").encode(errors="replace")
    if not content.strip():
        raise SwjaxError("The file is empty.")
    if _CONTROL_CHARACTER.search(content[:4096]):
        raise SwjaxError(
            "The file is damaged, or is not CSV, TSV, Excel, Parquet, Stata, SAS, SPSS, R data or zip. Save it as CSV."
        )
    if (null := content.find(b"\x00")) >= 0:
        line = content.count(b"\n", 0, null) + 1
        raise SwjaxError(
            f"Line {line} has a NUL character. The file is damaged, or needs another encoding=, such as utf-16-le."
        )
    if declared := re.match(rb'"?sep=([\t -~])"?[,;]*\n', content, re.IGNORECASE):  # Excel's convention
        separator, content = declared[1].decode(), content[declared.end() - 1 :]
    else:
        separator = _separator(content)

    widths, lines = _measure(content, separator)
    if int(widths.max()) * len(widths) > 20 * len(content) + 10**6:
        raise SwjaxError(f"Line {lines[widths.argmax()]} has {widths.max():,} cells, far more than the others.")
    try:
        cells = pd.read_csv(
            # pandas takes the width from the first line, so one of full width goes in front.
            io.BytesIO(separator.join(map(str, range(max(widths.max(), 1)))).encode() + b"\n" + content),
            sep=separator,
            dtype=object,
            index_col=False,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
        cells.index = pd.Index(lines)
    except ValueError as error:
        raise _quote_error(lines[-1]) from error
    return Grid(cells, widths, separator, guessed_encoding)


def _reader(content: bytes, separator: str, strict: bool = False) -> Any:
    lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="\n")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _separator(content: bytes) -> str:
    head = content[:_MOST_BYTES_SEARCHED].decode(errors="ignore").splitlines(True)[:ROWS_SEARCHED_FOR_HEADER]
    dialect = Detector().detect("".join(head), delimiters=_SEPARATORS)
    return (dialect and dialect.delimiter) or "\t"  # A single column has none.


def _measure(content: bytes, separator: str) -> tuple[np.ndarray, np.ndarray]:
    """The width and first line of each record. pandas would pad a short record without a word."""
    if separator != " " and b'"' not in content:
        characters = np.frombuffer(content, np.uint8)
        cell_ends = characters[(characters == ord(separator)) | (characters == ord("\n"))]
        widths = np.diff(np.flatnonzero(cell_ends == ord("\n")), prepend=-1)
        return widths, np.arange(1, len(widths) + 1)

    reader = _reader(content, separator)
    try:
        widths = np.fromiter(map(len, reader), int)
    except csv.Error as error:
        raise SwjaxError(
            f"A cell that reaches line {reader.line_num} is too long. Look for an unclosed quotation mark."
        ) from error
    if reader.line_num == len(widths):
        return widths, np.arange(1, len(widths) + 1)

    # Some cell spans lines. Strict quoting tells a real one from rows swallowed by a stray quote.
    reader, starts = _reader(content, separator, strict=True), [1]
    try:
        for _ in reader:
            starts.append(reader.line_num + 1)
    except csv.Error as error:
        raise _quote_error(starts[-1]) from error
    return widths, np.array(starts[:-1])


def _quote_error(line: int) -> SwjaxError:
    return SwjaxError(f"Line {line} has a quotation mark that is not properly closed. Close or remove it.")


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
