"""Checking each field of an analysis by itself, and giving it one spelling."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..core.covariance.random_terms import CORRELATED, RANDOM_EFFECTS, TERMS
from ..estimators.estimator import ESTIMATED_DOF
from ..hypothesis_tests.wald import COUNTING_RULES, TESTS
from ..messages.errors import (
    CLOSED_CORRELATION,
    FINITE,
    STANDARD_DEVIATION,
    Range,
    SwjaxError,
    check_choice,
    check_number,
    check_range,
    check_whole,
    warn,
)
from ..schedules.splines import Spline
from .correlations import KNOWN, Correlation, StructureLike, fitted_structure
from .design import MOST_PERIODS

_DOF_RANGE = Range(0, 1e7, includes_high=True, meaning='For infinite degrees of freedom use test="z".')
_DOF_SPELLINGS = {
    **{rule.lower(): rule for rule in (*COUNTING_RULES, *ESTIMATED_DOF)},
    "i-t-1": "I-(T+1)",
    "kenwardroger": "kenward-roger",
}
_PARAMETERS = ("tau", "rho", "between_period", "within_individual")
_HELD_RANGES = dict.fromkeys(_PARAMETERS, CLOSED_CORRELATION) | dict.fromkeys(TERMS.values(), STANDARD_DEVIATION)


class HeldValues(Mapping[str, float]):
    """A mapping that can be hashed and pickled."""

    def __init__(self, values: Mapping[str, float]) -> None:
        self._values = dict(sorted(values.items()))

    def __getitem__(self, name: str) -> float:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(tuple(self._values.items()))

    def __repr__(self) -> str:
        return repr(self._values)


def optional_whole(name: str, value: Any, most: int) -> int | None:
    return None if value is None else check_whole(name, value, 1, most)


def _word_or_whole(name: str, value: Any, words: tuple[str, ...], least: int, number: str) -> Any:
    if isinstance(value, str | bool):
        check_choice(f"Unless it is {number}, {name}", value, words)
        return value
    return check_whole(name, value, least, MOST_PERIODS)


def checked_working(working: StructureLike | None) -> Any:
    is_stated = isinstance(working, Correlation) and working.structure.name != RANDOM_EFFECTS
    is_stated |= isinstance(working, str) and working == KNOWN
    return working if working is None or is_stated else fitted_structure("working", working).name


def checked_random(random: Any) -> tuple[str, ...] | None:
    if random is None:
        return None
    given = [random] if isinstance(random, str) or not np.iterable(random) else list(random)
    for term in given:
        check_choice("Each term in random", term, (*TERMS, CORRELATED))
    if not given:
        raise SwjaxError("random= lists no random effect. For a model without any, use working='independence'.")
    if CORRELATED in given and ("treatment" in given or "cluster" not in given):
        raise SwjaxError(
            "'correlated_treatment' is a random effect of the treatment that is correlated with the cluster's own. "
            "So random= needs 'cluster' beside it, and not 'treatment'."
        )
    return tuple(term for term in (*TERMS, CORRELATED) if term in given)


def checked_fixed(fixed: Any) -> HeldValues | None:
    if not isinstance(fixed, Mapping | None):
        raise SwjaxError(f"fixed must map correlation parameters to values, such as {{'rho': 0.8}}, not {fixed!r:.60}.")
    for name in fixed or ():
        check_choice("Each name in fixed", name, _HELD_RANGES)
    values = {name: check_number(f"The fixed {name}", v, _HELD_RANGES[name]) for name, v in (fixed or {}).items()}
    return HeldValues(values) if values else None


def checked_dof(dof: Any, test: str) -> Any:
    if dof is None:
        return None
    if "dof" not in TESTS[test].options:
        warn(f"The {test} test has no degrees of freedom, so dof= is ignored.")
        return None
    if not isinstance(dof, str):
        number = check_number("dof (the degrees of freedom)", dof, _DOF_RANGE)
        return int(number) if number.is_integer() else number
    rule = _DOF_SPELLINGS.get(dof.replace(" ", "").replace("_", "-").lower())
    if rule is None:
        rules = ", ".join(map(repr, dict.fromkeys(_DOF_SPELLINGS.values())))
        raise SwjaxError(f"dof must be a number, or one of the rules {rules}; not {dof!r}.")
    return rule


def checked_estimand(estimand: Any) -> Any:
    if isinstance(estimand, str) or not np.iterable(estimand):
        return _word_or_whole("estimand", estimand, ("constant", "average"), 1, "an exposure time or a list of weights")
    weights = check_range("Each weight in estimand", estimand, FINITE)
    if weights.ndim != 1 or not weights.any() or min(abs(weights.sum()), abs(weights.sum() - 1)) > 1e-6:
        raise SwjaxError(
            "The weights in estimand must be one list that sums to 1 (an average of the effects) or to 0 (a "
            f"difference between them), but {weights.tolist()!r:.60} sums to {weights.sum():.8g}."
        )
    return tuple(weights.tolist())


def _as_spline(given: Any) -> Any:
    """From text such as "spline(3)". Anything else stays as it is."""
    written = re.fullmatch(r"(?:spline|ns)[\s_:(-]*(?:df\s*=\s*)?(\d+)\s*\)?", str(given).strip(), re.IGNORECASE)
    return Spline(int(written[1])) if written else given


def checked_trend(trend: Any, words: tuple[str, ...]) -> Any:
    if isinstance(spline := _as_spline(trend), Spline):
        return spline
    spelt = trend.replace("-", "_") if isinstance(trend, str) else trend
    return _word_or_whole("trend", spelt, words, 0, "a polynomial's degree or such as 'spline(3)'")


def checked_curve(curve: Any) -> Spline | None:
    if not isinstance(spline := _as_spline(curve), Spline | None):
        raise SwjaxError(f"curve must be a spline, such as curve='spline(2)', not {curve!r:.60}.")
    return spline


def by_treatment(option: str, given: Mapping[Any, Any], allowed: Range = FINITE) -> HeldValues:
    """A number for each of some treatments."""
    if not given or not all(isinstance(name, str) for name in given):
        raise SwjaxError(f"{option} must map the treatments' names to numbers, such as {{'a': 1}}, not {given!r:.60}.")
    return HeldValues({name: check_number(f"The {option} of {name!r}", each, allowed) for name, each in given.items()})


def checked_contrast(contrast: Any) -> HeldValues | None:
    if contrast is None:
        return None
    if not isinstance(contrast, str | Mapping):
        raise SwjaxError(
            f"contrast must be a treatment's name, or weights such as {{'b': 1, 'a': -1}}, not {contrast!r:.60}."
        )
    weights = by_treatment("contrast", {contrast: 1} if isinstance(contrast, str) else contrast)
    if not any(weights.values()):
        raise SwjaxError("contrast needs at least one weight that is not 0.")
    return weights
