"""The outcome, and the columns that say how many people, or how much time, stand behind it."""

from collections.abc import Collection, Hashable, Mapping
from functools import partial

import numpy as np

from ...support.errors import SwjaxError, check_choice
from ..tables.table import Table
from ..tables.vocabulary import YES_OR_NO
from .measurements import finite_numbers, read_counts, zero_or_one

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
    read["outcome"] = outcome = _read_outcome(table, columns["outcome"], family, read)
    if "outcome_sd" in columns:
        sds, reject = finite_numbers(table, columns["outcome_sd"]), partial(table.reject, columns["outcome_sd"])
        reject(sds < 0, "but an SD is 0 or more.")
        reject((sds > 0) & (read["people"] == 1), "but that row has one person, who has no SD. Leave it blank.")
        reject(
            np.isnan(sds) & (read["people"] > 1) & ~np.isnan(outcome),
            "but a mean of two or more people needs its SD. Fill it in, or use the means alone, without outcome_sd=.",
        )
        read["outcome_sd"] = np.nan_to_num(sds)
    if "person_time" in columns:
        times, reject = finite_numbers(table, columns["person_time"]), partial(table.reject, columns["person_time"])
        reject(times < 0, "but person-time cannot be negative. Correct it, or write NA if it is missing.")
        reject((times == 0) & (outcome > 0), "but that row has events, so its person-time must be above 0.")
        read["person_time"] = times
    return read


def _read_outcome(table: Table, column: Hashable, family: str, sizes: Mapping[str, np.ndarray]) -> np.ndarray:
    reject = partial(table.reject, column)
    if "trials" in sizes:
        values = read_counts(table, column, "If it is a mean or a proportion, give people= instead of trials=.")
        excess = values > sizes["trials"]
        reject(excess, f"which is more events than the {sizes['trials'][excess.argmax()]:.0f} trials in that row.")
    elif "people" in sizes:
        values = finite_numbers(table, column)
        reject((values < 0) & (family == "poisson"), "but a mean count is 0 or more.")
        reject(
            ((values < 0) | (values > 1)) & (family == "binomial"),
            "but with people= a binary outcome is a proportion from 0 to 1. For a number of events, give trials= "
            "instead of people=. For a percentage, divide it by 100.",
        )
    elif family == "binomial":
        values = zero_or_one(table, column, "Code a binary outcome as 0 and 1, no and yes, or FALSE and TRUE.")
        reject(
            (values != 0) & (values != 1) & ~np.isnan(values),
            "but a binary outcome is 0 or 1. For events out of n, name the column of n with trials=, and for a "
            "proportion of n, with people=. For counts, use family='poisson'.",
        )
    elif family == "poisson":
        values = read_counts(
            table, column, f"{_MEANS} If it is a rate, give the count, and its time with person_time=."
        )
    else:
        values = numbers_or_words(table, column)
    return values


def numbers_or_words(table: Table, column: Hashable, percentages: bool = False) -> np.ndarray:
    """Numbers, or a binary outcome in words, which a linear model can fit too."""
    values, is_text = table.numbers_and_text(column)
    if is_text.any() or column in table.stored_numbers:
        labels = table.levels(column).labels
        if all(x.lower() in YES_OR_NO or (percentages and is_text.any() and x.endswith("%")) for x in labels):
            return zero_or_one(table, column, "Correct it. If it stands for a missing value, name it in missing=.")
    return finite_numbers(table, column, None if is_text.any() else values)
