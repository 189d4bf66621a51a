"""Putting periods in order, and giving them times and lengths. A parallel trial may have no column of them."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...messages.errors import SwjaxError, nearest
from ...trial.design import MOST_PERIODS
from ..tables.cells import as_text, listing, loose_key, natural_key, parse_number, plain_labels
from ..tables.reading import doubt, note
from ..tables.table import Levels, Table
from .chronology import Reading, calendar, evident_order, readings
from .columns import as_list
from .labels import read_labels

PeriodOrder = str | Iterable[Any] | None
PeriodTimes = str | Mapping[Any, Any] | Iterable[Any] | None

_LIST_THEM = "List them in time order with period_order=."
_TIME_HEADER = re.compile(
    r"period|time|visit|wave|round|phase|step|occasion|week|month|quarter|year|date|follow|post|^(t|j|per)$",
    re.IGNORECASE,
)


class Periods(NamedTuple):
    codes: np.ndarray
    labels: list[Any]
    times: np.ndarray | None
    spacings: list[Reading]  # how far apart the labels, or else a list of them, put the periods
    calendar: np.ndarray
    stated: list[str]  # the order that the user gave, if any, with the periods that have no data

    @property
    def are_dates(self) -> bool:
        return bool(self.spacings) and self.spacings[0].kind == "date"


def order_periods(
    table: Table, column: Hashable, levels: Levels, period_order: PeriodOrder, period_times: PeriodTimes
) -> Periods:
    if len(levels.labels) > MOST_PERIODS:
        raise SwjaxError(
            f"Column {column!r} has {len(levels.labels):,} different values, and the limit is {MOST_PERIODS} periods. "
            "Is it an identifier? period= names the column of trial periods. If it holds each person's own date, "
            "group the dates by giving period_bins= to read_data."
        )
    # 1, 01 and 1.0 are one period. 2024.1 and 2024.10 may not be, and 1.000 may be a thousand.
    numbers = [np.nan if ".000" in label else parse_number(label, ".") for label in levels.labels]
    if all(number.is_integer() for number in numbers) and len(set(numbers)) < len(numbers):
        levels = levels.merged(numbers)
    levels = levels.reordered(sorted(range(len(levels.labels)), key=lambda i: natural_key(levels.labels[i])))
    labels, candidates = levels.labels, readings(levels.labels, table.decimal)
    if not candidates and (beneath := table.beneath(column)):
        candidates = [Reading("number", np.array([beneath[label] for label in labels]))]
    listed = None if period_order is None else _as_list(period_order, "period_order")
    given, times = _as_times(period_times), None
    if isinstance(given, dict):
        times = _numbers(list(given.values()))[_locate(labels, list(given), column, "period_times")]

    ranks = times if listed is None else _locate(labels, listed, column, "period_order")
    ranks = _category_ranks(table, column, labels, candidates) if ranks is None else ranks
    order = natural_order(column, labels, candidates) if ranks is None else np.argsort(ranks)
    codes, labels = levels.reordered(order)
    rising = [Reading(kind, at[order]) for kind, at in candidates if (np.diff(at[order]) > 0).all()]
    spacings = rising or ([] if ranks is None or times is not None else [Reading("rank", ranks[order])])
    stated = labels if times is not None or (candidates and not rising) else []
    if listed is not None and ranks is not None:
        found = dict(zip(ranks[order].tolist(), labels, strict=True))
        stated = [found.get(place, as_text(entry)) for place, entry in enumerate(listed)]

    if times is not None:
        times = times[order]
    elif isinstance(given, list):
        times = _numbers(given)[ranks[order] if listed and ranks is not None and len(given) == len(listed) else ...]
    elif given and (times := _own_times(rising)) is None:
        raise SwjaxError(
            f"period_times='values' needs increasing numbers or unambiguous dates, but column {column!r} has "
            f"{listing(labels)}. Give one time a period with period_times=."
        )
    if times is not None:
        _check_times(labels, times)
    # True times say where a period is missing, whatever the labels. Those in days are months of unequal length.
    clock = spacings if times is None else [Reading("date" if np.all(np.diff(times) >= 28) else "number", times)]
    return Periods(codes, plain_labels(labels), times, spacings, calendar(clock, len(order)), stated)


def _as_list(values: Any, option: str) -> list[Any]:
    if isinstance(values, str):
        return values.split(",")
    if isinstance(values, set | frozenset | Mapping) or not np.iterable(values):
        raise SwjaxError(f"{option}= must be a list in time order, not {values!r}.")
    return list(pd.Index(values) if isinstance(values, np.ndarray) and values.ndim == 1 else values)


def _as_times(times: PeriodTimes) -> str | dict[Any, Any] | list[Any] | None:
    if times is None or (isinstance(times, str) and times == "values"):
        return times
    # A Series with the default index is a sequence; with any other, the index holds the labels.
    if isinstance(times, Mapping) or (isinstance(times, pd.Series) and list(times.index) != list(range(len(times)))):
        return dict(times.items())
    entries = _as_list(times, "period_times")
    if entries and all(isinstance(entry, str) and "=" in entry for entry in entries):
        return dict(entry.rsplit("=", 1) for entry in entries)
    return entries


def _locate(labels: list[str], given: list[Any], column: Hashable, option: str) -> np.ndarray:
    """Where each label is among those that the user gave, which may include periods without data."""
    texts = [as_text(label) for label in given]
    places = []
    for label in labels:
        matches = [i for i, text in enumerate(texts) if text == label]
        matches = matches or [i for i, text in enumerate(texts) if loose_key(text) == loose_key(label)]
        if len(matches) != 1 or matches[0] in places:
            raise SwjaxError(
                f"{option}= must name the period {label!r} exactly once. "
                f"The periods in column {column!r} are {listing(labels, 30)}."
            )
        places.append(matches[0])
    return np.array(places)


def _category_ranks(table: Table, column: Hashable, labels: list[str], candidates: list[Reading]) -> np.ndarray | None:
    dtype = table.series(column).dtype
    if not (isinstance(dtype, pd.CategoricalDtype) and dtype.ordered):
        return None
    ranks = _locate(labels, list(dtype.categories), column, "period_order")
    order = np.argsort(ranks)
    if candidates and not any((np.diff(reading.positions[order]) > 0).all() for reading in candidates):
        doubt(
            column,
            f"The categories of column {column!r} put the periods in the order "
            f"{listing([labels[i] for i in order])}, which is not the order of their labels.",
            "If time runs otherwise, give period_order=.",
        )
    return ranks


def natural_order(
    column: Hashable, labels: list[str], candidates: list[Reading], remedy: str = _LIST_THEM
) -> np.ndarray:
    if (order := evident_order(labels, candidates)) is not None:
        return order
    if any(reading.has_ties() for reading in candidates):
        reason = "two of them may be the same period, spelled differently"
    elif candidates and candidates[0].kind == "date":
        reason = "it depends on which part is the day, the month and the year (2024-02-01 is unambiguous)"
    else:
        reason = "they are not all numbers, dates or labels such as P1, P2"
    raise SwjaxError(
        f"The order of the periods in column {column!r} ({listing(labels)}) is not clear: {reason}. {remedy}"
    )


def unevenness(column: Hashable, labels: list[Any], spacings: list[Reading]) -> str | None:
    if not (spacings and all(reading.is_uneven() for reading in spacings)):
        return None
    found = f"The periods with data in column {column!r} ({listing(labels)}) are unevenly spaced"
    return f"{found}, but count as equally spaced."


def check_spacing(column: Hashable, periods: Periods, matters: bool) -> None:
    if finding := unevenness(column, periods.labels, periods.spacings):
        own = "" if _own_times(periods.spacings) is None else ", or period_times='values' to use these"
        doubt(column, finding, f"Give their true times with period_times={own}.", matters=matters)


def _numbers(times: list[Any]) -> np.ndarray:
    numbers = np.array([parse_number(as_text(time), ".") for time in times], dtype=float)
    if not np.isfinite(numbers).all():
        raise SwjaxError(
            "period_times= takes 'values', one number a period, or a mapping from period to number. "
            f"{times[np.isfinite(numbers).argmin()]!r} is not a finite number."
        )
    return numbers


def _own_times(candidates: list[Reading]) -> np.ndarray | None:
    # Dates count from the first period, so that readings that differ only in their origin agree.
    times = [at - at[0] if kind == "date" else at for kind, at in candidates if kind != "rank"]
    return times[0] if times and all(np.array_equal(times[0], other) for other in times) else None


def _check_times(labels: list[str], times: np.ndarray) -> None:
    if len(times) != len(labels):
        raise SwjaxError(
            f"period_times= has {len(times)} times, but {len(labels)} periods have data: {listing(labels, 30)}."
        )
    if (np.diff(times) <= 0).any():
        late = int((np.diff(times) <= 0).argmax()) + 1
        raise SwjaxError(
            f"period_times= must increase, but period {labels[late]!r} has time {times[late]:g} "
            f"and follows {labels[late - 1]!r} at time {times[late - 1]:g}."
        )


def known_lengths(table: Table, given: Any) -> np.ndarray | None:
    """None unless every entry is a number. Columns whose names are those numbers come first."""
    entries = as_list(given)
    lengths = np.array([parse_number(as_text(entry), ".") for entry in entries])
    if not entries or np.isnan(lengths).any() or all(table.find(entry) is not None for entry in entries):
        return None
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        raise SwjaxError(f"The lengths of the periods in person_time= must be above 0, not {listing(entries)}.")
    return lengths


def lengths_by_row(lengths: np.ndarray, periods: Periods, wide_periods: list[str]) -> np.ndarray:
    """The list may hold the periods without data too, if the user named them."""
    if len(lengths) == 1:
        return np.full(len(periods.codes), lengths[0])
    labels = list(map(as_text, periods.labels))
    found = list(map(loose_key, labels))
    for listed in (wide_periods, periods.stated, labels):
        keys = [loose_key(label) for label in listed]
        if len(keys) == len(lengths) and set(found) <= set(keys):
            return lengths[[keys.index(key) for key in found]][periods.codes]
    raise SwjaxError(
        f"person_time= has {len(lengths)} lengths, but {len(found)} periods have data: {listing(periods.labels, 30)}. "
        "Give one length for each, in time order."
    )


def with_one_period(table: Table, roles: Mapping[str, Any], covariates: Sequence[Any]) -> Table:
    """It gains the column if no cluster has both conditions, and no unused column looks like the period."""
    needed = [roles.get(role) for role in ("outcome", "cluster", "arm" if "arm" in roles else "treatment")]
    if roles.get("period") != "period" or table.find("period") is not None:
        return table
    if not all(isinstance(name, str) and table.find(name) is not None for name in needed):
        return table
    used = {table.find(name) for name in (*roles.values(), *covariates) if isinstance(name, str)}
    others = [str(name) for name in table.frame.columns if name not in used]
    if nearest("period", others) or any(map(_TIME_HEADER.search, others)):
        return table
    pairs = np.column_stack([read_labels(table, table.find(name)).codes for name in needed[1:]])
    clusters = np.unique(pairs[(pairs >= 0).all(axis=1)], axis=0)[:, 0]
    if len(clusters) > len(set(clusters)):
        return table
    note("There is no column of periods, and no cluster has both conditions, so the trial has one period.")
    return replace(table, frame=table.frame.assign(period=1))
