"""Numbering clusters, people and categories, whatever the order of the rows."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from ...support.errors import SwjaxError, warn
from ..tables.cells import natural_key, plain_labels
from ..tables.table import Levels, Table
from ..tables.vocabulary import summary_labels

_WHOLE_NUMBERS = re.compile(r"(?:(?:0|[1-9][0-9]{0,17})\n)++")
_ROUNDED_BY_A_SPREADSHEET = re.compile(r"^\d[.,]\d+E\+\d\d$", re.MULTILINE)


def sort_levels(levels: Levels) -> Levels:
    keys = [natural_key(label) if isinstance(label, str) else label for label in plain_labels(levels.labels)]
    return levels.reordered(sorted(range(len(keys)), key=keys.__getitem__))


def warn_of_lookalikes(column: Hashable, labels: list[str]) -> None:
    """'Leeds' and 'leeds' may be one site, but 'aa' and 'Aa' are two genotypes, so neither is merged."""
    seen: dict[str, str] = {}
    for label in labels:
        key = "".join(unicodedata.normalize("NFKC", label).casefold().split())
        key = key.rstrip(".,;").removesuffix(".0").lstrip("0")
        if seen.setdefault(key, label) != label:
            warn(
                f"Column {column!r} has both {seen[key]!r} and {label!r}, which count as different. "
                "If they are the same, spell them alike."
            )
            return


def check_identifiers(column: Hashable, labels: list[str]) -> None:
    if rounded := _ROUNDED_BY_A_SPREADSHEET.search("\n".join(labels)):
        raise SwjaxError(
            f"Column {column!r} has the identifier {rounded[0]!r}, which a spreadsheet has rounded, so "
            "different ones may now look the same. Export the column again as text."
        )
    warn_of_lookalikes(column, labels)


def without_totals(table: Table, labelled: Sequence[Hashable], needed: Sequence[Hashable] = ()) -> Table:
    """A row of totals is an error, unless it is blank in a needed column: it is then dropped like any such row."""
    for column in labelled:
        if table.series(column).dtype.kind != "O":
            continue
        levels = table.levels(column)
        if summaries := set(summary_labels(levels.labels)):
            rows = levels.spread([label in summaries for label in levels.labels], False)
            complete = np.all([table.levels(other).codes >= 0 for other in needed], axis=0)
            table.reject(
                column,
                rows & complete,
                "which looks like a summary of other rows. Delete such rows, or else rename it.",
            )
            table = table.blanked(dict.fromkeys(needed, rows))
    return table


def read_individuals(table: Table, column: Hashable) -> Levels:
    """Codes in sorted order, with -1 for missing, and their labels. There can be a million, so numbers stay numbers."""
    series = table.series(column)
    if series.dtype.kind in "iuf":
        return Levels(*cast(Any, pd.factorize(series, sort=True)))
    levels = table.levels(column)
    lines = "\n".join([*levels.labels, ""])
    if lines.count("\n") == len(levels.labels) and _WHOLE_NUMBERS.fullmatch(lines):
        codes, numbers = pd.factorize(np.fromiter(map(int, levels.labels), np.int64), sort=True)
        return Levels(levels.spread(codes, -1), cast(Any, numbers))
    check_identifiers(column, levels.labels)
    without_totals(table, [column])
    return levels.reordered(sorted(range(len(levels.labels)), key=levels.labels.__getitem__))


def first_clash(keys: np.ndarray, values: np.ndarray) -> tuple[int, int] | None:
    """The first row whose value is not that of the earliest row with its key, and that earliest row."""
    codes, distinct = pd.factorize(keys)
    first = np.full(len(distinct), len(codes))
    np.minimum.at(first, codes, np.arange(len(codes)))
    differs = np.flatnonzero(values != values[first[codes]])
    return (differs[0], first[codes[differs[0]]]) if differs.size else None


def one_value_each(table: Table, column: Hashable, groups: Levels, noun: str, levels: Levels | None = None) -> Levels:
    """A column that describes clusters or periods, with one code for each. It need be filled in on one row only."""
    levels = levels or table.levels(column)
    rows = np.flatnonzero((levels.codes >= 0) & (groups.codes >= 0))
    if clash := first_clash(groups.codes[rows], levels.codes[rows]):
        row, other = rows[list(clash)]
        raise table.cell_error(
            column,
            row,
            f"but {table.text(column)[other]!r} in {table.row_name(other)}, and both rows belong to "
            f"{noun} {groups.labels[groups.codes[row]]!r}. This column must have one value for each {noun}.",
        )
    codes = np.full(len(groups.labels), -1)
    codes[groups.codes[rows]] = levels.codes[rows]
    return Levels(codes, levels.labels)
