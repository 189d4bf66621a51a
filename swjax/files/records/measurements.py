"""Columns of numbers, counts, or yes and no, as checked floats with NaN for missing."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ...support.errors import SwjaxError
from ..tables.cells import as_text, listing, loose_key
from ..tables.table import Table
from ..tables.vocabulary import CONDITIONS, MIXED_LETTER, YES_OR_NO, condition, mixed_letter

_NAME_THE_LABELS = " For other labels, give treated= and control= to read_data."
_AROUND_A_WORD = re.compile(r"^\W*\d+\W+(?=[a-z])|[ _](group|arm|period|phase|condition)$")  # "1. Control group"


def finite_numbers(table: Table, column: Hashable, values: np.ndarray | None = None) -> np.ndarray:
    """`values` are the column's numbers, if they have been read already."""
    values = table.numbers(column) if values is None else values
    table.reject(column, np.isinf(values), "which is not finite. Correct it, or write NA if it is missing.")
    return values


def read_treatment(table: Table, column: Hashable, other_labels: str = _NAME_THE_LABELS) -> np.ndarray:
    advice = f"Code treatment as 0 (control) and 1 (treated), no and yes, or control and intervention.{other_labels}"
    values = zero_or_one(table, column, advice, CONDITIONS)
    table.reject(column, (values < 0) | (values > 1), f"which is not between 0 and 1. {advice}")
    return values


def read_labelled_treatment(
    table: Table, columns: list[Hashable], treated: list[Any], control: list[Any]
) -> list[np.ndarray]:
    """If the labels of only one condition are given, the one label that is left is the other's."""
    if not (treated or control):
        return [read_treatment(table, column) for column in columns]
    levels = {column: table.levels(column) for column in columns}
    labels = list(dict.fromkeys(label for each in levels.values() for label in each.labels))
    beneath = {label: number for column in columns for label, number in table.beneath(column).items()}
    coding: dict[str, float] = {}
    for option, value, given in (("control", 0.0, control), ("treated", 1.0, treated)):
        for key, entry in ((loose_key(as_text(entry)), entry) for entry in given):
            matches = [label for label in labels if key in (loose_key(label), beneath.get(label))]
            if not matches:
                raise SwjaxError(f"{option}= has {entry!r}, but column {columns[0]!r} has only {listing(labels)}.")
            if any(coding.setdefault(label, value) != value for label in matches):
                raise SwjaxError(f"{entry!r} is in both treated= and control=.")
    rest = [label for label in labels if label not in coding]
    if not (treated and control) and len(set(map(loose_key, rest))) == 1:
        coding |= dict.fromkeys(rest, 0.0 if treated else 1.0)
    problem = f"which is in neither treated= nor control=. Name each of {listing(rest)} in one of them, or in missing=."
    for column, each in levels.items():
        table.reject(column, each.spread([label not in coding for label in each.labels], False), problem)
    return [each.spread([coding[label] for label in each.labels], np.nan) for each in levels.values()]


def treatment_coding(table: Table, column: Hashable, values: np.ndarray) -> dict[str, float]:
    """Each label in the column, with the number that it was read as."""
    levels = table.levels(column)
    numbers = np.full(len(levels.labels) + 1, np.nan)
    numbers[levels.codes] = values
    return {levels.labels[i]: float(numbers[i]) for i in np.argsort(numbers[:-1])}


def read_counts(table: Table, column: Hashable, advice: str = "") -> np.ndarray:
    values = finite_numbers(table, column)
    table.reject(column, (values < 0) | (values % 1 > 0), f"but a count is a whole number, 0 or more. {advice}".strip())
    return values


def zero_or_one(table: Table, column: Hashable, advice: str, words: Mapping[str, float] = YES_OR_NO) -> np.ndarray:
    """A label means what it says, whether it is the text of a cell or a value label over a number."""
    if table.series(column).dtype.kind in "biuf":
        return table.numbers(column)
    levels, beneath = table.levels(column), table.beneath(column)
    if letter := mixed_letter(levels.labels):
        table.reject(column, levels.codes == levels.labels.index(letter), MIXED_LETTER)
    meanings = np.array([condition(label, words) for label in levels.labels])
    # Known words come first, since Stata often stores No and Yes as 1 and 2. Otherwise no word may be contradicted.
    if beneath and (np.isnan(meanings).any() or any(label == as_text(beneath[label]) for label in levels.labels)):
        meanings = np.array([beneath[label] for label in levels.labels])
        for code, label in enumerate(levels.labels):
            if words.get(_AROUND_A_WORD.sub("", label.lower()), meanings[code]) != meanings[code]:
                problem = f"which labels the number {meanings[code]:g}, so the column has no clear meaning. {advice}"
                table.reject(column, levels.codes == code, problem)
    table.reject(column, levels.spread(np.isnan(meanings), False), f"which has no clear meaning. {advice}")
    return levels.spread(meanings, np.nan)
