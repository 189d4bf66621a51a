"""Columns of numbers, counts, or yes and no, as checked floats: the outcome, and how many or how long it counts."""

import re
from collections.abc import Collection, Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ...messages.errors import SwjaxError, check_choice
from ..tables.cells import as_text, listing, loose_key
from ..tables.table import Table
from ..tables.vocabulary import CONDITIONS, MIXED_LETTER, YES_OR_NO, condition, mixed_letter

_NAME_THE_LABELS = " For other labels, give treated= and control= to read_data."
_AROUND_A_WORD = re.compile(r"^\W*\d+\W+(?=[a-z])|[ _](group|arm|period|phase|condition)$")  # "1. Control group"
_MEANS = "If each row is a mean of several people, name the column of their number with people=."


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
