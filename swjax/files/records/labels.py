"""Numbering clusters, people and categories, whatever the order of the rows."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from ...messages.errors import SwjaxError
from ..tables.cells import is_number, natural_key, plain_labels
from ..tables.reading import doubt, is_confirmed, note
from ..tables.table import Levels, Table
from ..tables.vocabulary import summary_labels

_WHOLE_NUMBERS = re.compile(r"(?:(?:0|[1-9][0-9]{0,17})\n)++")
_ROUNDED_BY_A_SPREADSHEET = re.compile(r"^\d[.,]\d+E\+\d\d$", re.MULTILINE)


def sort_levels(levels: Levels) -> Levels:
    keys = [natural_key(label) if isinstance(label, str) else label for label in plain_labels(levels.labels)]
    return levels.reordered(sorted(range(len(keys)), key=keys.__getitem__))


def _are_one_name(spellings: list[str]) -> bool:
    """'Leeds' and 'leeds' are one site. But 'aa' and 'Aa' may be two genotypes, and '01' and '1' two codes."""
    joined = {re.sub(r"(?<!\d)\s+|\s+(?!\d)", "", unicodedata.normalize("NFKC", each)) for each in spellings}
    if len({each.casefold() for each in joined}) > 1:
        return False
    # Identifiers that a program makes, such as 'aB3x' and 'Ab3X', may differ in case alone.
    words = " ".join(spellings).split()
    usual_case = all(word in (word.lower(), word.upper(), word.capitalize()) or word.isalpha() for word in words)
    return len(joined) == 1 or (usual_case and not re.fullmatch(r"[^\W\d]{1,2}", min(joined)))


def one_spelling(column: Hashable, levels: Levels) -> Levels:
    """Labels that differ only in case or spacing get their commonest spelling. Where that is unsafe, it is a doubt."""
    alike: dict[str, list[int]] = {}
    for place, label in enumerate(levels.labels):
        key = "".join(unicodedata.normalize("NFKC", label).casefold().split())
        alike.setdefault(key.rstrip(".,;").removesuffix(".0").lstrip("0"), []).append(place)
    if len(alike) == len(levels.labels) or is_confirmed(column):
        return levels
    rows, names = np.bincount(levels.codes[levels.codes >= 0], minlength=len(levels.labels)), list(levels.labels)
    merged = []
    for places in (places for places in alike.values() if len(places) > 1):
        usual, *others = spellings = [levels.labels[i] for i in sorted(places, key=lambda i: (-rows[i], names[i]))]
        if not _are_one_name(spellings):
            finding = f"Column {column!r} has both {usual!r} and {others[0]!r}, which would count as different."
            doubt(column, finding, "If they are the same, spell them alike.")
        merged += [f"{other!r} as {usual!r}" for other in others]
        for place in places:
            names[place] = usual
    more = f" and {len(merged) - 5:,} more" * (len(merged) > 5)
    note(f"Column {column!r} was read with {', '.join(merged[:5])}{more}.")
    codes, labels = pd.factorize(np.array(names, object))
    return Levels(levels.spread(codes, -1), labels.tolist())


def in_one_spelling(subject: Hashable, labels: Sequence[str]) -> list[str]:
    codes, distinct = pd.factorize(np.array(labels, object))
    merged = one_spelling(subject, Levels(codes, distinct.tolist()))
    return [merged.labels[code] for code in merged.codes]


def read_labels(table: Table, column: Hashable) -> Levels:
    return one_spelling(column, table.levels(column))


def read_periods(table: Table, column: Hashable) -> Levels:
    """Unlike codes, periods that are numbers go by their values."""
    levels = table.levels(column)
    return levels if all(map(is_number, levels.labels)) else one_spelling(column, levels)


def check_identifiers(column: Hashable, labels: list[str]) -> None:
    if rounded := _ROUNDED_BY_A_SPREADSHEET.search("\n".join(labels)):
        raise SwjaxError(
            f"Column {column!r} has the identifier {rounded[0]!r}, which a spreadsheet has rounded, so "
            "different ones may now look the same. Export the column again as text."
        )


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
    levels = one_spelling(column, levels)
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
