"""Splitting a text file into cells."""

import csv
import io
import re
from typing import Any

import numpy as np
import pandas as pd
from clevercsv import Detector

from ...support.errors import SwjaxError
from .choosing import ROWS_SEARCHED_FOR_HEADER, Request
from .decoding import decode
from .grid import Grid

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
