"""The outcome, and the columns that say how many people, or how much time, stand behind it."""

from collections.abc import Collection, Hashable, Mapping

import numpy as np

from ...support.errors import SwjaxError, check_choice
from ..tables.cells import MISSING, as_text
from ..tables.table import Table
from ..tables.vocabulary import YES_OR_NO
from .measurements import finite_numbers, from_words, read_counts, zero_or_one

_ROWS_SEARCHED_FOR_WORDS = 1000
_MEANS = "If each row is a mean of several people, name the column of their number with people=."


def check_roles(roles: Collection[str], family: str) -> None:
    """Refuse optional columns that do not suit the family, or each other."""
    check_choice("family", family, ("gaussian", "binomial", "poisson"))
    if "trials" in roles and "people" in roles:
        raise SwjaxError("Give trials= if the outcome is a number of events, or people= if it is a mean, but not both.")
    if "trials" in roles and family != "binomial":
        raise SwjaxError(f"trials= is the denominator of a number of events, so it needs family='binomial'. {_MEANS}")
    if "person_time" in roles and family != "poisson":
        raise SwjaxError("person_time= is the time over which a count was observed, so it needs family='poisson'.")
    if "outcome_sd" in roles and "people" not in roles:
        raise SwjaxError(f"outcome_sd= is the SD of the people behind a mean, so it needs people=. {_MEANS}")
    if "outcome_sd" in roles and family != "gaussian":
        raise SwjaxError(f"outcome_sd= is for a continuous outcome. With family={family!r}, give people= alone.")


def read_outcomes(table: Table, columns: Mapping[str, Hashable], family: str) -> dict[str, np.ndarray]:
    """The outcome and whichever of trials, people, outcome_sd and person_time have a column."""
    read = {role: read_counts(table, columns[role]) for role in ("trials", "people") if role in columns}
    if "trials" in read:
        read["outcome"] = _read_events(table, columns["outcome"], read["trials"])
    elif "people" in read:
        read["outcome"] = _read_means(table, columns["outcome"], family)
    else:
        read["outcome"] = _OWN_OUTCOME[family](table, columns["outcome"])
    if "outcome_sd" in columns:
        read["outcome_sd"] = _read_sds(table, columns["outcome_sd"], read["people"], read["outcome"])
    if "person_time" in columns:
        read["person_time"] = _read_person_time(table, columns["person_time"], read["outcome"])
    return read


def _read_events(table: Table, column: Hashable, trials: np.ndarray) -> np.ndarray:
    events = read_counts(table, column, "If it is a mean or a proportion, give people= instead of trials=.")
    if (excess := events > trials).any():
        table.reject(column, excess, f"which is more events than the {trials[excess.argmax()]:.0f} trials in that row.")
    return events


def _read_means(table: Table, column: Hashable, family: str) -> np.ndarray:
    means = finite_numbers(table, column)
    if family == "binomial":
        table.reject(
            column,
            (means < 0) | (means > 1),
            "but with people= a binary outcome is a proportion from 0 to 1. For a number of events, give trials= "
            "instead of people=. For a percentage, divide it by 100.",
        )
    if family == "poisson":
        table.reject(column, means < 0, "but a mean count is 0 or more.")
    return means


def _read_sds(table: Table, column: Hashable, people: np.ndarray, means: np.ndarray) -> np.ndarray:
    sds = finite_numbers(table, column)
    table.reject(column, sds < 0, "but an SD is 0 or more.")
    table.reject(column, (sds > 0) & (people == 1), "but that row has one person, who has no SD. Leave it blank.")
    table.reject(
        column,
        np.isnan(sds) & (people > 1) & ~np.isnan(means),
        "but a mean of two or more people needs its SD. Fill it in, or leave out outcome_sd= to use the means alone.",
    )
    return np.nan_to_num(sds)


def _read_person_time(table: Table, column: Hashable, counts: np.ndarray) -> np.ndarray:
    times = finite_numbers(table, column)
    table.reject(column, times < 0, "but person-time cannot be negative. Correct it, or write NA if it is missing.")
    table.reject(column, (times == 0) & (counts > 0), "but that row has events, so its person-time must be above 0.")
    return times


def _read_continuous(table: Table, column: Hashable) -> np.ndarray:
    """Numbers, or nothing but yes and no: a linear model of a binary outcome."""
    start = {as_text(cell).lower() for cell in table.series(column).dropna().head(_ROWS_SEARCHED_FOR_WORDS)}
    words = start - MISSING
    if words and words <= YES_OR_NO.keys() - {"0", "1"} and (values := from_words(table, column)) is not None:
        return values
    return finite_numbers(table, column)


def read_any_outcome(table: Table, column: Hashable) -> np.ndarray:
    """Before the family is known: numbers, or a binary outcome in words."""
    if column in table.stored_numbers:
        return _read_continuous(table, column)
    values, is_text = table.numbers_and_text(column)
    if is_text.any() and np.isin(values[~np.isnan(values)], (0, 1)).all():
        return zero_or_one(table, column, "Correct it. If it stands for a missing value, name it in missing=.")
    return _read_continuous(table, column)


def _read_binary(table: Table, column: Hashable) -> np.ndarray:
    values = zero_or_one(table, column, "Code a binary outcome as 0 and 1, no and yes, or FALSE and TRUE.")
    table.reject(
        column,
        (values != 0) & (values != 1) & ~np.isnan(values),
        "but a binary outcome is 0 or 1. For events out of n, name the column of n with trials=, and for a "
        "proportion of n, with people=. For counts, use family='poisson'.",
    )
    return values


def _read_count(table: Table, column: Hashable) -> np.ndarray:
    return read_counts(table, column, f"{_MEANS} If it is a rate, give the count, and its time with person_time=.")


_OWN_OUTCOME = {"gaussian": _read_continuous, "binomial": _read_binary, "poisson": _read_count}
