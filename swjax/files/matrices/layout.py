"""The cells of a schedule or sizes file, parted into header, labels and values."""

import re
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...messages.errors import SwjaxError
from ..records.chronology import readings
from ..records.labels import one_value_each, read_labels, read_periods, without_totals
from ..records.periods import natural_order, unevenness
from ..tables.cells import NO_VALUE, as_text, is_missing, is_number, parse_number
from ..tables.grid import Grid, blank_rows, ragged_error, table_from_grid
from ..tables.reading import ROWS_SEARCHED_FOR_HEADER, Request, doubt
from ..tables.sources import read_file
from ..tables.table import Table
from ..tables.vocabulary import LABEL_HEADER, PERIOD_HEADER, condition, names_a_time, summary_labels
from ..writing import FilePath

NO_COLUMN = re.compile("(?!)")
Reader = Callable[[Table, Hashable], np.ndarray]
_NOTE = re.compile(r"=|^\*|^(notes?|key|legend|source) ?:", re.IGNORECASE)


class Matrix(NamedTuple):
    values: np.ndarray  # clusters x periods, with NaN where a cell is not measured
    labels: list[list[str]]  # each column that names the clusters
    periods: list[str]  # empty without a header
    strata: list[str] | None = None


@dataclass(frozen=True)
class MatrixLayout:
    header: list[str] | None
    body: list[list[str]]
    row_word: str
    numbers: list[int]  # of the lines or rows of the body

    def name(self, column: int) -> str:
        return self.header[column] if self.header else ""

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.body]

    def without(self, column: int) -> "MatrixLayout":
        header, *body = (row[:column] + row[column + 1 :] for row in [self.header or [], *self.body])
        return replace(self, header=header, body=body)

    def split(self, is_labels: Callable[["MatrixLayout", list[int]], bool]) -> tuple[list[int], list[int]]:
        """The columns of labels and of values. `is_labels` judges the first of the columns that are left."""
        used = [i for i in range(len(self.body[0])) if self.name(i) or any(self.cells(i))]
        labels, columns = [], list(range(used[0], used[-1] + 1))
        while columns and (is_labels(self, columns) or self._has_labels(columns)):
            labels.append(columns.pop(0))
        labels += [i for i in columns if LABEL_HEADER.fullmatch(self.name(i))]
        filled = {i: [cell for cell in self.cells(i) if not is_missing(cell)] for i in self.strangers(columns) or ()}
        remarks = [i for i, cells in filled.items() if any(x[1:] for x in cells) and not any(map(is_value, cells))]
        columns = [i for i in columns if i not in labels + remarks]
        for column in labels:
            if totals := summary_labels(self.cells(column)):
                raise SwjaxError(f"The row {totals[0]!r} is not a cluster. Delete it.")
        if len(columns) > 1 and (totals := summary_labels([self.name(i) for i in columns])):
            raise SwjaxError(f"The column {totals[0]!r} is not a period. Delete it.")
        return labels, columns

    def _has_labels(self, columns: list[int]) -> bool:
        cells, names = self.cells(columns[0]), [self.name(i) for i in columns]
        # R and pandas give no name to their column of row names.
        is_unnamed = self.header is not None and not names[0] and all(names[1:]) and len(set(cells)) == len(cells)
        return len(columns) > 1 and bool(LABEL_HEADER.fullmatch(names[0]) or is_unnamed or is_names(cells))

    def strangers(self, columns: list[int]) -> list[int] | None:
        """The columns whose names are unlike the periods' names, or None if the header does not show periods."""
        wordings = [re.sub(r"\d+", "#", self.name(i).casefold()) for i in columns]
        counts = Counter(wordings)
        timed = [
            names_a_time(self.name(i)) or is_number(self.name(i)) or ("#" in wording and counts[wording] > 1)
            for i, wording in zip(columns, wordings, strict=True)
        ]
        if sum(timed) < 2:
            return None
        return [i for i, is_time in zip(columns, timed, strict=True) if self.name(i) and not is_time]

    def matrix(self, labels: list[int], columns: list[int], read: Reader, subject: str) -> Matrix:
        """The cells are read as one column of a trial's data would be."""
        places = [f"{number}, column {i + 1}" for number in self.numbers for i in columns]
        cells = pd.DataFrame({"cells": [row[i] for row in self.body for i in columns]}, dtype=object)
        values = read(Table(cells, pd.Index(places), self.row_word, separator=";", subject=subject), "cells")
        names = [self.cells(i) for i in labels if self.name(i) or not is_counting(self.cells(i))]
        periods = [self.name(i) for i in columns] if self.header else []
        return Matrix(values.reshape(len(self.body), -1), names, periods)


def read_grid(path: FilePath) -> Grid:
    content = read_file(path, Request())
    if isinstance(content, Grid):
        return content
    # Stand-in names, since stored ones such as 0 and 1 would look like a row of values.
    frame = content.frame.astype(object)
    names = [f"column {name}" if is_value(str(name)) else str(name) for name in frame.columns]
    cells = pd.DataFrame([names, *frame.where(frame.notna(), "NA").values.tolist()], dtype=object)
    return Grid(cells, np.full(len(cells), len(names)))


def find_layout(grid: Grid, first_row: Callable[[list[list[str]]], int], if_empty: str) -> MatrixLayout:
    rows = np.flatnonzero(~blank_rows(grid.cells))
    cells = [[as_text(cell) for cell in row] for row in grid.cells.iloc[rows].values]
    for place, row in zip(grid.cells.index[rows], cells, strict=True):
        for mark in NO_VALUE.keys() & row:
            raise SwjaxError(f"Row {place}, column {row.index(mark) + 1} of the file has {mark!r}, {NO_VALUE[mark]}")
    while cells[1:] and _NOTE.search(next(filter(None, cells[-1]), "")) and not any(map(is_value, cells[-1])):
        rows, cells = rows[:-1], cells[:-1]
    start = first_row(cells)
    if start == len(cells):
        raise SwjaxError(if_empty)
    _check_widths(grid, rows[start:])
    header = _header(grid, cells[start - 1], rows[start - 1], cells[start:], rows[start]) if start else None
    return MatrixLayout(header, cells[start:], grid.row_word, list(grid.cells.index[rows[start:]]))


def is_value(cell: str) -> bool:
    return not np.isnan(condition(cell)) or is_number(cell)


def is_counting(cells: list[str]) -> bool:
    """0, 1, 2, ... or 1, 2, 3, ..."""
    return any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def is_numbering(cells: list[str]) -> bool:
    """Increasing whole numbers that no schedule could hold."""
    numbers = [parse_number(cell, ".") for cell in cells]
    return (
        all(number.is_integer() for number in numbers)
        and all(earlier < later for earlier, later in pairwise(numbers))
        and any(not 0 <= number <= 1 for number in numbers)
    )


def is_names(cells: list[str]) -> bool:
    """Mostly words, and no 0 or 1: a period with a mistake in it is not a column of labels."""
    words = sum(not is_value(cell) and not is_missing(cell) for cell in cells)
    return 2 * words >= len(cells) and not any(parse_number(cell, ".") in (0, 1) for cell in cells)


def _check_widths(grid: Grid, rows: np.ndarray) -> None:
    # Spaces at the end of a line are not cells.
    spaced = grid.separator == " "
    widths = (grid.cells.iloc[rows] != "").sum(axis=1).to_numpy() if spaced else grid.widths[rows]
    if (widths != widths[0]).any():
        usual = np.bincount(widths).argmax()
        raise ragged_error(grid, rows[(widths != usual).argmax()], rows[(widths == usual).argmax()])


def _header(grid: Grid, heading: list[str], row: int, body: list[list[str]], first_row: int) -> list[str] | None:
    """The last heading row aligned with the columns, or None if it is only a title."""
    surplus = grid.widths[first_row] - grid.widths[row]
    first_column = [cells[0] for cells in body]
    # R's write.table gives its row names no header.
    if surplus == 1 and (is_numbering(first_column) or is_names(first_column)):
        return ["", *heading[:-1]]
    is_title = sum(map(bool, heading)) < min(2, sum(map(bool, body[0])) - (not heading[0]))
    return None if surplus > 0 or is_title else heading


def read_long(
    subject: str, grid: Grid, value_header: re.Pattern[str], read: Reader, strata: re.Pattern[str] = NO_COLUMN
) -> Matrix | None:
    """None unless the file has columns for the cluster, the period and the value."""
    head = grid.cells.head(ROWS_SEARCHED_FOR_HEADER).values
    names = next(filter(None, (_roles(row, value_header, strata) for row in head)), None)
    if names is None:
        return None
    table = without_totals(table_from_grid(grid, names), names[:2])
    clusters, periods = read_labels(table, names[0]), read_periods(table, names[1])
    for name, levels in zip(names, (clusters, periods), strict=False):
        table.reject(name, levels.codes < 0, "but each row needs its cluster and its period.")
    values = read(table, names[2])
    matrix = np.full((len(clusters.labels), len(periods.labels)), np.nan)
    matrix[clusters.codes, periods.codes] = values
    differs = ~np.isclose(matrix[clusters.codes, periods.codes], values, rtol=0, equal_nan=True)
    table.reject(names[2], differs, "but a later row gives another value for that cluster and period. Keep one.")
    candidates = readings(periods.labels, None)
    order = natural_order(names[1], periods.labels, candidates, "Number them.")
    labels = [periods.labels[i] for i in order]
    if finding := unevenness(names[1], labels, candidates):
        doubt(subject, finding, "For a period in which no cluster is measured, add a row with NA.")
    column = next((name for name in table.frame.columns if strata.fullmatch(str(name))), None)
    stratum = None if column is None else one_value_each(table, column, clusters, "cluster", read_labels(table, column))
    return Matrix(matrix[:, order], [clusters.labels], labels, stratum and stratum.spread(stratum.labels, "").tolist())


def _roles(row: np.ndarray, value_header: re.Pattern[str], strata: re.Pattern[str]) -> list[str] | None:
    names = [name for name in map(as_text, row) if name and not strata.fullmatch(name)]
    clusters, periods = list(filter(LABEL_HEADER.fullmatch, names)), list(filter(PERIOD_HEADER.fullmatch, names))
    others = [name for name in names if name not in clusters + periods]
    values = list(filter(value_header.fullmatch, others)) or others
    if not (clusters and periods and len(values) == 1) or names_a_time(values[0]):
        return None
    # A sequence or an arm holds several clusters.
    cluster = min(clusters, key=lambda name: bool(re.match("seq|step|wave|group|arm|row|index|unn", name.lower())))
    return [cluster, periods[0], values[0]]
