"""The treatment, outcome and denominator columns, as checked floats with NaN for missing."""

from collections.abc import Hashable

import numpy as np

from ..tables.cells import MISSING, YES_OR_NO, as_text
from ..tables.table import Table

_ROWS_SEARCHED_FOR_WORDS = 1000


def finite_numbers(table: Table, column: Hashable) -> np.ndarray:
    return check_finite(table, column, table.numbers(column))


def check_finite(table: Table, column: Hashable, values: np.ndarray) -> np.ndarray:
    table.reject(column, np.isinf(values), "which is not finite. Correct it, or write NA if it is missing.")
    return values


def read_treatment(table: Table, column: Hashable) -> np.ndarray:
    advice = "Code treatment as 0 (control) and 1 (treated), no and yes, or control and intervention."
    values = _zero_or_one(table, column, advice)
    table.reject(column, (values < 0) | (values > 1), f"which is not between 0 and 1. {advice}")
    return values


def read_counts(table: Table, column: Hashable) -> np.ndarray:
    values = finite_numbers(table, column)
    table.reject(column, (values < 0) | (values % 1 > 0), "but a count is a whole number, 0 or more.")
    return values


def read_outcome(table: Table, column: Hashable, family: str, trials: np.ndarray | None) -> np.ndarray:
    if trials is not None:
        events = read_counts(table, column)
        if (excess := events > trials).any():
            problem = f"which is more events than the {trials[excess.argmax()]:.0f} trials in that row."
            table.reject(column, excess, problem)
        return events
    if family == "poisson":
        return read_counts(table, column)
    if family == "gaussian":
        return _read_continuous(table, column)
    values = _zero_or_one(table, column, "Code a binary outcome as 0 and 1, no and yes, or FALSE and TRUE.")
    table.reject(
        column,
        (values != 0) & (values != 1) & ~np.isnan(values),
        "but a binary outcome is 0 or 1. For events out of n, name the column of n with trials=. "
        "For counts, use family='poisson'.",
    )
    return values


def _read_continuous(table: Table, column: Hashable) -> np.ndarray:
    """Numbers, or nothing but yes and no: a linear model of a binary outcome."""
    start = {as_text(cell).lower() for cell in table.series(column).dropna().head(_ROWS_SEARCHED_FOR_WORDS)}
    words = start - MISSING
    if words and words <= YES_OR_NO.keys() - {"0", "1"} and (values := _from_words(table, column)) is not None:
        return values
    return finite_numbers(table, column)


def _from_words(table: Table, column: Hashable) -> np.ndarray | None:
    if table.series(column).dtype.kind in "biuf":
        return None
    levels = table.levels(column)
    if not all(label.lower() in YES_OR_NO for label in levels.labels):
        return None
    return levels.spread([YES_OR_NO[label.lower()] for label in levels.labels], np.nan)


def _zero_or_one(table: Table, column: Hashable, advice: str) -> np.ndarray:
    # Words come first: Stata often stores No and Yes as 1 and 2.
    if (values := _from_words(table, column)) is not None:
        return values
    values, is_text = table.numbers_and_text(column)
    if is_text.any():
        levels = table.levels(column)
        words = levels.spread([YES_OR_NO.get(label.lower(), np.nan) for label in levels.labels], np.nan)
        table.reject(column, is_text & np.isnan(words), f"which has no clear meaning. {advice}")
        values = np.where(is_text, words, values)
    return values
