"""Numbering clusters, people and categories, whatever the order of the rows."""

import re
import unicodedata
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ...support.errors import SwjaxError, warn
from ..tables.cells import natural_key, plain_labels
from ..tables.table import Levels, Table
from ..tables.vocabulary import summary_label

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


def check_not_totals(table: Table, column: Hashable, levels: Levels, needed: Sequence[Hashable] = ()) -> None:
    """A row of totals that is blank in a `needed` column does no harm, since it will be dropped."""
    if label := summary_label(levels.labels):
        rows = levels.codes == levels.labels.index(label)
        for other in needed:
            rows &= table.levels(other).codes >= 0
        table.reject(column, rows, "which looks like a summary of other rows. Delete such rows, or else rename it.")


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
