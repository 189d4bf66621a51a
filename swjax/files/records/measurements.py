"""Columns of numbers, counts, or yes and no, as checked floats with NaN for missing."""

from collections.abc import Hashable

import numpy as np

from ..tables.cells import YES_OR_NO
from ..tables.table import Table


def finite_numbers(table: Table, column: Hashable) -> np.ndarray:
    return check_finite(table, column, table.numbers(column))


def check_finite(table: Table, column: Hashable, values: np.ndarray) -> np.ndarray:
    table.reject(column, np.isinf(values), "which is not finite. Correct it, or write NA if it is missing.")
    return values


def read_treatment(table: Table, column: Hashable) -> np.ndarray:
    advice = "Code treatment as 0 (control) and 1 (treated), no and yes, or control and intervention."
    values = zero_or_one(table, column, advice)
    table.reject(column, (values < 0) | (values > 1), f"which is not between 0 and 1. {advice}")
    return values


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


def from_words(table: Table, column: Hashable) -> np.ndarray | None:
    if table.series(column).dtype.kind in "biuf":
        return None
    levels = table.levels(column)
    if not all(label.lower() in YES_OR_NO for label in levels.labels):
        return None
    return levels.spread([YES_OR_NO[label.lower()] for label in levels.labels], np.nan)


def zero_or_one(table: Table, column: Hashable, advice: str) -> np.ndarray:
    # Words come first: Stata often stores No and Yes as 1 and 2.
    if (values := from_words(table, column)) is not None:
        return values
    values, is_text = table.numbers_and_text(column)
    if is_text.any():
        levels = table.levels(column)
        words = levels.spread([YES_OR_NO.get(label.lower(), np.nan) for label in levels.labels], np.nan)
        table.reject(column, is_text & np.isnan(words), f"which has no clear meaning. {advice}")
        values = np.where(is_text, words, values)
    return values
