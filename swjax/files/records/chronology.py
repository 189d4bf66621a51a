"""The places in time that period labels can stand for."""

import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from ..tables.cells import as_text
from ..tables.numerals import parse_numbers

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
