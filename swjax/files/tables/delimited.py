"""Splitting a text file into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ...support.errors import SwjaxError
from .choosing import ROWS_SEARCHED_FOR_HEADER, Request, names_found
from .decoding import decode
from .grid import Grid

# In order of preference: a comma beside any of the first three is a decimal mark or part of a list.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_CONTROL_CHARACTER = re.compile(rb"[\x01-\x08\x0e-\x19]")


def read_delimited(content: bytes, request: Request) -> Grid:
    text, guessed_encoding = decode(content, request.encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    text = re.sub(r"\r+\n", "\n", text) if "\r\r" in text else text.replace("\r\n", "\n")
    content = (text.replace("\r", "\n").removesuffix("\n") + "\n").encode(errors="replace")
    if not content.strip():
        raise SwjaxError("The file is empty.")
    if (null := content.find(b"\x00")) > 0 and not _CONTROL_CHARACTER.search(content[:4096]):
        line = content.count(b"\n", 0, null) + 1
        raise SwjaxError(f"Line {line} has a NUL character. The file is damaged, or needs another encoding=.")
    if null >= 0 or _CONTROL_CHARACTER.search(content[:4096]):
        raise SwjaxError(
            "The file is damaged, or is not CSV, TSV, Excel, Parquet, Stata, SAS, SPSS, R data or zip. Save it as CSV."
        )
    if declared := re.match(rb'"?sep=([\t -~])"?[,;]*\n', content, re.IGNORECASE):  # Excel's convention
        separator, content = declared[1].decode(), content[declared.end() - 1 :]
    else:
        separator = max(_SEPARATORS, key=lambda candidate: _fitness(content, candidate, request.expected))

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


def _fitness(content: bytes, separator: str, expected: Sequence[Any]) -> tuple[int, bool, float]:
    """Ranks a separator by the column names that it reveals, then by how evenly it splits the lines."""
    try:
        rows = list(islice(filter(None, _reader(content, separator)), ROWS_SEARCHED_FOR_HEADER))
    except csv.Error:
        return -1, False, 0.0
    found = max((names_found(row, expected) for row in rows), default=0)
    counts = Counter(len(row) for row in rows if len(row) > 1)
    share = max(counts.values()) / len(rows) if counts else 0.0
    # Titles and labels hold spaces too, so a space wins only where nothing else fits.
    return found, separator != " " and share >= 0.5, share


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
