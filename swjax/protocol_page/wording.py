"""Numbers and lists as they read in a sentence."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..trial.fields import input_name


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def listed(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def numbers(values: ArrayLike) -> str:
    return listed(map(number, np.atleast_1d(values).tolist()))


def named_values(values: Mapping[str, float]) -> str:
    return listed(f"the {input_name(name)} is {number(value)}" for name, value in values.items())
