"""Columns of numbers, counts, or yes and no, as checked floats. A number such as 999 may stand for a missing one."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ...messages.errors import SwjaxError, check_choice
from ..tables.cells import as_text, listing, loose_key, parse_number, parse_numbers
from ..tables.reading import doubt
from ..tables.table import Levels, Table
from ..tables.vocabulary import CONDITIONS, MISSING_CODES, MIXED_LETTER, YES_OR_NO, condition, mixed_letter
from .columns import as_list

_NAME_THE_LABELS = " For other labels, give treated= and control= to read_data."
_AROUND_A_WORD = re.compile(r"^\W*\d+\W+(?=[a-z])|[ _](group|arm|period|phase|condition)$")  # "1. Control group"
_MEANS = "If each row is a mean of several people, name the column of their number with people=."
MissingCodes = float | str | Iterable[float | str] | Mapping[Hashable, Any] | None

_UNKNOWN = re.compile(r"unknown|unk|missing|none|not (known|recorded)|[-?]+", re.IGNORECASE)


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
        raise SwjaxError(
            "person_time= is the time over which a count was observed, so it needs family='poisson' or "
            "'negative_binomial'."
        )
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


def check_codes(table: Table, column: Hashable, values: np.ndarray, rows: np.ndarray, is_size: bool = False) -> None:
    """`values` are those of `rows`. A size of 9 or 88 is ordinary, and so is one that is smaller than the others."""
    codes = _likely_codes(values)
    others = values[~np.isin(values, codes)]
    if codes := [code for code in codes if not is_size or code >= max(99, others.min())]:
        rest = f"while its other values run from {others.min():g} to {others.max():g}"
        _doubt(table, column, list(map(as_text, codes)), rows[np.isin(values, codes)], rest)


def check_coded_labels(
    table: Table, column: Hashable, levels: Levels, rows: np.ndarray, noun: str, real: Collection[Any] = ()
) -> bool:
    """The labels may be an array of numbers. The `real` numbers are above suspicion."""
    rows, labels = rows[levels.codes[rows] >= 0], levels.labels
    codes, is_text = levels.codes[rows], isinstance(labels, list)
    numbers = parse_numbers(labels, ".") if is_text else np.asarray(labels, float)
    used = np.bincount(codes, minlength=len(labels)) > 0
    known = numbers[codes] if noun == "category" else numbers[used]  # few values, so their counts tell
    suspect = np.isin(numbers, _likely_codes(known[~np.isnan(known)]))
    if 2 * np.isnan(numbers).sum() > len(numbers):  # among names, a number stands out whatever its size
        suspect |= np.isin(numbers, MISSING_CODES)
    suspect &= ~np.isin(numbers, list(real)) | (numbers < 0)
    if noun in ("cluster", "person"):
        suspect |= [bool(_UNKNOWN.fullmatch(label)) for label in labels] if is_text else False
        suspect |= (numbers < 0) & (2 * (numbers < 0).sum() < len(numbers) - 1)
    found = np.flatnonzero(suspect & used)
    if shown := [repr(labels[i]) if np.isnan(numbers[i]) else as_text(numbers[i]) for i in found]:
        _doubt(table, column, shown, rows[suspect[codes]], f"which would count as a {noun} of its own")
    return bool(shown)


def _doubt(table: Table, column: Hashable, codes: list[str], rows: np.ndarray, finding: str) -> None:
    where = table.row_name(rows[0]) + (f" and {len(rows) - 1:,} more" if len(rows) > 1 else "")
    remedy = f"If it stands for a missing value, give missing=[{', '.join(codes)}] to read_data."
    doubt(column, f"Column {column!r} has {' and '.join(codes)} in {where}, {finding}.", remedy)


def _likely_codes(values: np.ndarray) -> list[float]:
    """The usual codes that stand apart from the other values, or are far more common than any of them."""
    usual = np.isin(values, MISSING_CODES)
    if not usual.any() or usual.all():
        return []
    others, repeats = np.unique(values[~usual], return_counts=True)
    low, high, codes = others[0], others[-1], []
    for code, count in zip(*np.unique(values[usual], return_counts=True), strict=True):
        gap, striking = max(code - high, low - code), code >= 99 or code <= -9
        far = gap > (high - low) / 2 and (striking or count > 1)
        piled_up = gap > (high - low) / 10 and count > 2
        only_negative = code <= -9 and low >= 0
        spike = striking and len(others) > 20 and count > 3 * repeats[others != 0].max() + 2
        if (gap > 2 and (far or piled_up or only_negative)) or spike:
            codes.append(float(code))
    return codes


def without_codes(table: Table, missing: MissingCodes, numbered: list[Hashable]) -> Table:
    """The table with these codes blank. In the `numbered` columns, 99 beside 98 or 100 is a label like the others."""
    if isinstance(missing, Mapping):
        by_column, numbered = {table.require(name, "missing"): codes for name, codes in missing.items()}, []
    else:
        by_column = dict.fromkeys(table.frame.columns[~table.frame.columns.duplicated(False)], as_list(missing))
    texts = {column: list(map(as_text, as_list(codes))) for column, codes in by_column.items()}
    coded = {column: _coded_rows(table, column, codes, column in numbered) for column, codes in texts.items() if codes}
    return table.blanked({column: rows for column, rows in coded.items() if rows.any()})


def _coded_rows(table: Table, column: Hashable, codes: list[str], numbered: bool) -> np.ndarray:
    series, coded = table.series(column), np.zeros(len(table.frame), bool)
    if series.dtype.kind in "iuf":
        values = series.to_numpy(float, na_value=np.nan)
    else:
        try:
            levels = table.levels(column)
        except SwjaxError:  # a column of lists holds no codes
            return coded
        words = {code.casefold() for code in codes if np.isnan(parse_number(code, "."))}
        coded = levels.spread([label.casefold() in words for label in levels.labels], False).astype(bool)
        mark = table.decimal or ("," if table.separator != "," and "," in "".join(levels.labels) else ".")
        values = table.stored_numbers.get(column, levels.spread(parse_numbers(levels.labels, mark), np.nan))
    numbers = parse_numbers(codes, ".")
    for number in numbers:
        if not (numbered and np.isin(np.setdiff1d([number - 1, number + 1], numbers), values).any()):
            coded |= (values == number) | (values == np.float32(number))
    return coded
