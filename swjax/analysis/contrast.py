"""An estimate of one combination of coefficients, with its interval and p-value."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..support.report import Result, labelled
from ..trial.inference import WaldTest

_TINY = float(np.finfo(float).tiny)
_SMALLEST_SHOWN = 1e-15


@dataclass(frozen=True, repr=False)
class Contrast(Result):
    """A weighted sum of a fit's coefficients, as `Fit.contrast` returns it.

    Attributes:
        effect: The estimate, on the scale of the link.
        standard_error: Its standard error, by the fit's variance.
        interval: The lower and the upper end of its confidence interval.
        p_value: The two-sided p-value.
        dof: The degrees of freedom of the t test, or None for the z test.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> sw.fit(sw.simulate(trial, seed=1)).contrast({4: 1, 1: -1}).dof
        13
    """

    effect: float
    standard_error: float
    interval: tuple[float, float]
    p_value: float
    _variance: str
    _test: WaldTest

    @property
    def dof(self) -> float | None:
        return self._test.dof

    def summary(self) -> str:
        """The estimate with its interval and p-value, and how they were found."""
        return labelled(f"Contrast {estimate_text(self)}", [("inference", f"{error_text(self)}; {self._test}")])

    def to_dict(self) -> dict[str, Any]:
        """Plain Python values, ready for JSON. An end of the interval that is infinite is None."""
        return {
            "effect": self.effect,
            "standard_error": self.standard_error,
            "interval": finite_or_none(self.interval),
            "p_value": self.p_value,
            "variance": self._variance,
            **self._test.to_dict(),
        }


def wald_contrast(effect: float, error: float, variance: str, test: WaldTest) -> Contrast:
    half, statistic = test.critical * error, -abs(effect) / max(error, _TINY**0.25)
    tail = special.ndtr(statistic) if test.dof is None else special.stdtr(test.dof, statistic)
    return Contrast(effect, error, (effect - half, effect + half), above_zero(2 * tail), variance, test)


def above_zero(p_value: float) -> float:
    """A p-value can underflow, but it is never 0."""
    return max(float(p_value), _TINY)


def finite_or_none(values: Any) -> list[float | None]:
    return [float(value) if np.isfinite(value) else None for value in values]


def contrast_row(contrast: Contrast) -> dict[str, float]:
    """For a table."""
    lower, upper = contrast.interval
    errors = {"standard_error": contrast.standard_error, "lower": lower, "upper": upper}
    return {"effect": contrast.effect, **errors, "p_value": contrast.p_value}


def p_number(p_value: float) -> str:
    return f"< {_SMALLEST_SHOWN:g}" if p_value < _SMALLEST_SHOWN else f"{p_value:.3g}"


def p_text(p_value: float) -> str:
    return f"p {'' if p_value < _SMALLEST_SHOWN else '= '}{p_number(p_value)}"


def interval_text(estimate: float, interval: Any, alpha: float) -> str:
    return f"{estimate:.4g} ({100 * (1 - alpha):g}% interval {interval[0]:.4g} to {interval[1]:.4g})"


def estimate_text(contrast: Contrast) -> str:
    return f"{interval_text(contrast.effect, contrast.interval, contrast._test.alpha)}, {p_text(contrast.p_value)}"


def error_text(contrast: Contrast) -> str:
    name = "average of BC1 and BC2" if contrast._variance == "average" else contrast._variance.upper()
    name += " (adjusted)" * (contrast._test.rule.lower() == "kenward-roger")
    return f"{name} standard error {contrast.standard_error:.4g}"
