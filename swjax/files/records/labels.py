"""Numbering clusters, people and categories, whatever the order of the rows."""

import re
import unicodedata
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ...support.errors import SwjaxError, warn
from ..tables.cells import natural_key, plain_labels
from ..tables.table import Levels, Table
from ..tables.vocabulary import summary_labels

_WHOLE_NUMBERS = re.compile(r"(?:(?:0|[1-9][0-9]{0,17})\n)++")
_SUMMARY = "which looks like a summary of other rows. Delete such rows, or else rename it."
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


def check_not_totals(table: Table, column: Hashable, levels: Levels) -> None:
    table.reject(column, _summary_rows(levels), _SUMMARY)


def without_totals(table: Table, labelled: Sequence[Hashable], needed: Sequence[Hashable]) -> Table:
    """A row of totals is an error, unless it is blank in a needed column: it is then dropped like any such row."""
    for column in labelled:
        if table.series(column).dtype.kind == "O" and (rows := _summary_rows(table.levels(column))).any():
            complete = np.all([table.levels(other).codes >= 0 for other in needed], axis=0)
            table.reject(column, rows & complete, _SUMMARY)
            table = table.blanked(dict.fromkeys(needed, rows))
    return table


def _summary_rows(levels: Levels) -> np.ndarray:
    summaries = set(summary_labels(levels.labels))
    if not summaries:
        return np.zeros(len(levels.codes), bool)
    return levels.spread([label in summaries for label in levels.labels], False)


def individual_codes(table: Table, column: Hashable) -> np.ndarray:
    """Codes in sorted order, with -1 for missing. There can be a million, so the sort is a plain one."""
    series = table.series(column)
    if series.dtype.kind in "iuf":
        return pd.factorize(series, sort=True)[0]
    levels = table.levels(column)
    lines = "\n".join([*levels.labels, ""])
    if lines.count("\n") == len(levels.labels) and _WHOLE_NUMBERS.fullmatch(lines):
        return levels.spread(pd.factorize(np.fromiter(map(int, levels.labels), np.int64), sort=True)[0], -1)
    check_identifiers(column, levels.labels)
    check_not_totals(table, column, levels)
    return levels.spread(np.argsort(sorted(range(len(levels.labels)), key=levels.labels.__getitem__)), -1)


def one_value_a_cluster(table: Table, column: Hashable, clusters: Levels) -> Levels:
    """A column that describes clusters, with one code a cluster. It need be filled in on one row only."""
    levels = table.levels(column)
    rows = np.flatnonzero((levels.codes >= 0) & (clusters.codes >= 0))
    first = np.full(len(clusters.labels), len(levels.codes))
    np.minimum.at(first, clusters.codes[rows], rows)
    codes = np.append(levels.codes, -1)[first]
    if (differs := levels.codes[rows] != codes[clusters.codes[rows]]).any():
        row = rows[differs.argmax()]
        cluster = clusters.codes[row]
        raise table.cell_error(
            column,
            row,
            f"but {levels.labels[codes[cluster]]!r} in {table.row_name(first[cluster])}, and both rows belong to "
            f"cluster {clusters.labels[cluster]!r}. This column must have one value for each cluster.",
        )
    return Levels(codes, levels.labels)
