"""The range of every numeric input, and the checks that enforce it."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .errors import SwjaxError

Floats = NDArray[np.float64]
MOST_GIGABYTES = 8


class Range(NamedTuple):
    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = False
    includes_high: bool = False
    meaning: str = ""

    def holds(self, values: Floats) -> NDArray[np.bool_]:
        above = values >= self.low if self.includes_low else values > self.low
        return above & (values <= self.high if self.includes_high else values < self.high)

    def __str__(self) -> str:
        words = []
        if self.low > -math.inf:
            words.append(f"{'at least' if self.includes_low else 'above'} {self.low:g}")
        if self.high < math.inf:
            words.append(f"{'at most' if self.includes_high else 'below'} {self.high:g}")
        return " and ".join(words) or "a finite number"


FINITE = Range()
POSITIVE = Range(0)
STANDARD_DEVIATION = Range(0, 1e100, includes_low=True)
PROBABILITY = Range(0, 1, meaning="Give a proportion, not a percentage.")
SHARE = PROBABILITY._replace(includes_low=True)
CORRELATION = Range(-1, 1, meaning="It is a correlation, not a percentage or a standard deviation.")
CLOSED_CORRELATION = CORRELATION._replace(includes_low=True, includes_high=True)

DESIGN_RANGES = {
    "size": Range(1, 1e9, True, True, "It is the number of people in a cluster-period."),
    "subclusters": Range(1, 10_000, True, True, "It is the number in each cluster."),
    "dropout": SHARE._replace(meaning="It is the chance of leaving in one period, as a proportion."),
    "churn": SHARE._replace(includes_high=True),
    "size_cv": Range(0, 2, True, True, "It is the standard deviation of the sizes over their mean."),
}


def as_floats(name: str, value: Any) -> Floats:
    """A read-only copy as an array. None becomes NaN."""
    try:
        if np.asarray(value).dtype.kind in "USc":
            raise TypeError
        array = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise SwjaxError(f"{name} must be a number or a regular array of numbers, not {value!r:.60}.") from None
    array.flags.writeable = False
    return array


def check_range(name: str, values: Any, allowed: Range) -> Floats:
    array = as_floats(name, values)
    outside = array[~allowed.holds(array)]
    if outside.size:
        raise SwjaxError(f"{name} must be {allowed}, not {outside[0]:g}. {allowed.meaning}".strip())
    return array


def check_number(name: str, value: Any, allowed: Range = FINITE) -> float:
    if value is None or as_floats(name, value).ndim:
        raise SwjaxError(f"{name} must be one number, not {value!r:.60}.")
    return float(check_range(name, value, allowed))


def check_whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    number = check_number(name, value)
    whole = int(value) if isinstance(value, int | np.integer) else int(number)
    if not number.is_integer() or not least <= whole <= most:
        limit = f" and at most {most:,}" if most < math.inf else ""
        raise SwjaxError(f"{name} must be a whole number, at least {least}{limit}, not {value}.")
    return whole


def check_memory(numbers: float) -> None:
    if (gigabytes := 8 * float(numbers) / 1e9) > MOST_GIGABYTES:
        raise SwjaxError(
            f"This fit would need about {gigabytes:,.0f} GB of memory, and the limit is {MOST_GIGABYTES} GB. Check "
            "that period= and cluster= name the right columns, or merge periods."
        )
