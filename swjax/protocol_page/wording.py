"""Numbers and lists as they read in a sentence."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

_INPUTS = {
    "tau": "within-period intracluster correlation",
    "rho": "autocorrelation from one period to the next",
    "individual_rho": "individual autocorrelation from one period to the next",
    "between_period": "between-period intracluster correlation",
    "within_individual": "correlation between one person's outcomes",
    "size": "cluster size",
    "size_cv": "coefficient of variation of the cluster sizes",
    "sd": "standard deviation",
    "effect_sd": "standard deviation of the effect",
    "effect_correlation": "correlation of the effect with the cluster's intercept",
}


def input_name(name: str) -> str:
    return _INPUTS.get(name, name.replace("_", " "))


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def listed(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def numbers(values: ArrayLike) -> str:
    return listed(map(number, np.atleast_1d(values).tolist()))


def named_values(values: Mapping[str, float]) -> str:
    return listed(f"the {input_name(name)} is {number(value)}" for name, value in values.items())
