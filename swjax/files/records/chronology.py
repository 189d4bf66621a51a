"""The places in time that period labels can stand for, and people's own dates grouped into periods."""

import re
from collections.abc import Callable, Hashable, Iterable
from datetime import UTC, datetime, timedelta
from itertools import permutations
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ...messages.errors import SwjaxError
from ...messages.report import counted
from ..tables.cells import as_text, parse_numbers
from ..tables.table import Levels, Table
from .columns import as_list

_LAYOUTS = ["%Y %m", "%m %Y", "%Y m %m"] + [
    layout.replace("%Y", year).replace("%m", month)
    for layout in ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%m %Y", "%Y %m")
    for year in ("%Y", "%y")
    for month in ("%m", "%b", "%B")
    if "%d" in layout or month != "%m"
]
_WITHOUT_A_YEAR = ["%b %d %Y", "%B %d %Y", "%d %b %Y", "%d %B %Y"]
_MONTH_DOT_YEAR = re.compile(r"\d\d?\.(19|20)\d\d")
_DIGITS_OF_A_DATE = re.compile(r"(19|20)\d{4}(\d\d)?")  # 202401 or 20240115
_TIME_OF_DAY = re.compile(r"[ T:]\d\d?:\d\d.*")
_EPOCH = datetime(1970, 1, 1)
PeriodBins = Literal["week", "month", "quarter", "year"] | Iterable[Any] | None

_CALENDAR = {"week": "W", "month": "M", "quarter": "Q", "year": "Y"}


class Reading(NamedTuple):
    kind: str  # "number", "date" (in days), "label" (the number in P3) or "rank" (an order alone)
    positions: np.ndarray

    def is_uneven(self) -> bool:
        gaps = np.diff(np.sort(self.positions))
        # Calendar months differ in length, and so do months of four or five whole weeks.
        tolerance = 1.25 if self.kind == "date" else 1 + 1e-6
        return bool(gaps.size and gaps.max() > tolerance * gaps.min())

    def days_of_month(self, shift: int = 0) -> set[int]:
        days = (self.positions + shift).astype("M8[D]")
        return set((days - days.astype("M8[M]")).astype(int) + 1)

    def are_month_ends(self) -> bool:
        return self.kind == "date" and self.days_of_month(1) == {1}

    def is_unbroken(self) -> bool:
        """Whether no two neighbouring dates are more than half a year apart."""
        return bool((np.diff(np.sort(self.positions)) < 190).all())

    def has_ties(self) -> bool:
        return len(np.unique(self.positions)) < len(self.positions)

    def steps(self) -> np.ndarray:
        """Each gap in units of one period, or ones if some gap is not a whole number of them."""
        gaps = np.diff(self.positions)
        if not self.is_uneven():
            return np.ones(len(gaps), int)
        multiples = gaps / gaps[gaps <= gaps.min() * (1.25 if self.kind == "date" else 1)].mean()
        whole = np.allclose(multiples, multiples.round(), rtol=0, atol=0.25 if self.kind == "date" else 1e-6)
        return multiples.round().astype(int) if whole else np.ones(len(gaps), int)


def readings(labels: list[str], decimal: str | None) -> list[Reading]:
    """Every plausible way to place the labels in time. Words have none, and 01/02/2024 has two."""
    if all(map(_DIGITS_OF_A_DATE.fullmatch, labels)) and (
        days := _days([(label + "01")[:8] for label in labels], datetime.fromisoformat)
    ):
        return [days]
    if not all(map(_MONTH_DOT_YEAR.fullmatch, labels)):
        marks = [decimal] if decimal else [".", ","]
        numbers = [parse_numbers(labels, mark) for mark in marks]
        if found := [Reading("number", values) for values in numbers if np.isfinite(values).all()]:
            return found
    return _as_dates(labels) or _as_numbered_labels(labels)


def whole_days(values: Iterable[Any]) -> list[str]:
    return [_TIME_OF_DAY.sub("", as_text(value)) for value in values]


def as_date(days: float) -> str:
    return as_text(_EPOCH + timedelta(days))


def _as_dates(labels: list[str]) -> list[Reading]:
    if days := _days(labels, datetime.fromisoformat) or _days(labels, _quarter_start):
        return [days]
    fields = [_date_fields(label) for label in labels]

    def read(layouts: list[str], year: str = "") -> list[Reading]:
        return list(filter(None, (_days([text + year for text in fields], datetime.strptime, x) for x in layouts)))

    found = read(_LAYOUTS)
    monthly = [r for r in found if r.is_unbroken() and (len(r.days_of_month()) == 1 or r.are_month_ends())]
    if monthly and len(set(labels)) > 1:
        # 01/12/2023 and 01/01/2024 are successive months, and not days in two Januaries. So are Dec-23 and Jan-24.
        return [reading for reading in found if reading.is_unbroken()]
    return found + read(_WITHOUT_A_YEAR, " 2000")  # a leap year, so that 29 February exists


def _date_fields(label: str) -> str:
    label = re.sub(r"[ t](0?0:00(:00)?|12:00(:00)? ?am)$", "", label.lower())
    label = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", label).replace("sept ", "sep ")
    return " ".join(re.findall(r"\d+|[^\W\d_]+", label))


def _quarter_start(label: str) -> datetime:
    match = re.fullmatch(r"(\d{4}) q ([1-4])|q ([1-4]) (\d{4})", _date_fields(label))
    if not match:
        raise ValueError(label)
    return datetime(int(match[1] or match[4]), 3 * int(match[2] or match[3]) - 2, 1)


def _days(labels: list[str], parse: Callable[..., datetime], *layout: str) -> Reading | None:
    try:
        dates = [parse(label, *layout) for label in labels]
        dates = [date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date for date in dates]
    except (ValueError, OverflowError):
        return None
    return Reading("date", np.array([(date - _EPOCH).total_seconds() / 86_400 for date in dates]))


def _as_numbered_labels(labels: list[str]) -> list[Reading]:
    """P1 to P10, or "3 months": the same words around different numbers."""
    # A hyphen is a minus sign only after a space: "week -1", but "P-1".
    parts = [re.split(r"((?:(?<![^ ])-)?[0-9]{1,15})", label.casefold()) for label in labels]
    wordings = {tuple(word.strip(" _").removesuffix("s") or word.strip() for word in p[::2]) for p in parts}
    if len(wordings) > 1 or not 1 < len(parts[0]) < 14:
        return []
    if "." in parts[0][2:-1:2] or "," in parts[0][2:-1:2]:
        return []  # V1.10 is before V1.9 as a decimal, and after it as a version
    numbers = np.array([[int(number) for number in p[1::2]] for p in parts], dtype=float)
    fields = [column for column in numbers.T if np.ptp(column) > 0]
    if len(fields) == 1:
        return [Reading("label", fields[0])]
    if not 1 < len(fields) < 4:
        return []
    years = [i for i, column in enumerate(fields) if ((column >= 1900) & (column < 2100)).all()]
    return [
        Reading("rank", np.unique(np.column_stack([fields[i] for i in order]), axis=0, return_inverse=True)[1])
        for order in permutations(range(len(fields)))
        if not years or order[0] in years
    ]


def evident_order(labels: list[str], candidates: list[Reading]) -> np.ndarray | None:
    """The order on which all readings agree."""
    if len(labels) == 1:
        return np.zeros(1, int)
    orders = {tuple(np.argsort(reading.positions)) for reading in candidates}
    return np.array(orders.pop()) if len(orders) == 1 and not any(r.has_ties() for r in candidates) else None


def calendar(spacings: list[Reading], count: int) -> np.ndarray:
    """Whole numbers from 0 that leave room for absent periods, if every gap is a multiple of the shortest."""
    found = [reading.steps() for reading in spacings]
    if not found or any(not np.array_equal(steps, found[0]) for steps in found):
        return np.arange(count)
    return np.append(0, np.cumsum(found[0]))


def group_into_periods(table: Table, column: Hashable, levels: Levels, bins: PeriodBins) -> Levels:
    """Each period is labelled by its start."""
    entries = whole_days(bins.split(",") if isinstance(bins, str) else as_list(bins))
    unit = _CALENDAR.get(entries[0].lower()) if len(entries) == 1 else None
    kind = "date" if unit else _edges(entries).kind
    kinds = ("date",) if kind == "date" else ("number", "label")
    candidates = [at for found, at in readings(whole_days(levels.labels), table.decimal) if found in kinds]
    if not candidates:
        raise _unreadable(table, column, levels, kind)

    edges = _calendar(np.concatenate(candidates), unit) if unit else _edges(entries).positions
    names = [as_date(edge) if kind == "date" else as_text(edge) for edge in edges]
    places = np.searchsorted(edges, np.array(candidates), "right") - 1
    table.reject(
        column,
        levels.spread(np.ptp(places, axis=0) > 0, False),
        "which could be read in several ways. Write dates as 2024-02-01, or for numbers give decimal=.",
    )
    table.reject(
        column,
        levels.spread(places[0] < 0, False),
        f"which is before {names[0]}, where period_bins= starts. Add an earlier start, or delete such rows.",
    )
    used, codes = np.unique(places[0], return_inverse=True)
    if not unit and (late := levels.spread(places[0] == len(edges) - 1, False)).any():
        raise SwjaxError(
            f"Column {column!r} has {counted(late.sum(), 'row')} from {names[-1]} on, where period_bins= ends. If "
            "they form one more period, add its end to period_bins=. If not, delete those rows."
        )
    return Levels(levels.spread(codes, -1), [names[place] for place in used])


def _edges(entries: list[str]) -> Reading:
    found = [r for r in readings(entries, ".") if r.kind in ("number", "date") and (np.diff(r.positions) > 0).all()]
    if len(entries) < 2 or not found or any((other.positions != found[0].positions).any() for other in found):
        raise SwjaxError(
            "period_bins= takes week, month, quarter or year, or the start of each period and then the day after "
            f"the last one ends, as increasing numbers or dates such as 2024-02-01. It was given {entries}."
        )
    return found[0]


def _calendar(days: np.ndarray, unit: str) -> np.ndarray:
    spans = pd.period_range(*pd.to_datetime([days.min(), days.max()], unit="D"), freq=unit)
    return spans.start_time.to_numpy().astype("datetime64[D]").astype(float)


def _unreadable(table: Table, column: Hashable, levels: Levels, kind: str) -> SwjaxError:
    labels = whole_days(levels.labels)
    odd = (i for i, label in enumerate(labels) if all(r.kind != kind for r in readings([labels[0], label], None)))
    hint = ", such as 2024-02-01 (in a spreadsheet, format the column as dates)" if kind == "date" else ""
    row = (levels.codes == next(odd, 0)).argmax()
    return table.cell_error(column, row, f"but this period_bins= needs {kind}s that are all written alike{hint}.")
