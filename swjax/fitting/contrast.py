"""An estimate of one combination of coefficients, with its interval and p-value."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..hypothesis_tests.wald import Test
from ..messages.report import Block, Result, labelled
from ..trial.analysis import Analysis, resolve

_SMALLEST_SHOWN = 1e-15


@dataclass(frozen=True, repr=False)
class Contrast(Result):
    """A weighted sum of a fit's coefficients, as `Fit.contrast` returns it.

    Attributes:
        effect: The estimate, on the scale of the link.
        standard_error: Its standard error, by the fit's variance.
        interval: The lower and the upper end of its confidence interval.
        p_value: The two-sided p-value of the hypothesis that it is 0.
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
    _analysis: Analysis
    _test: Test

    @property
    def dof(self) -> float | None:
        return self._test.dof

    def _blocks(self) -> list[Block]:
        return [labelled(f"Contrast {estimate_text(self)}", [inference_line(self, str(self._test))])]

    def _values(self) -> dict[str, Any]:
        return {
            "effect": self.effect,
            "standard_error": self.standard_error,
            "interval": finite_or_none(self.interval),
            "p_value": self.p_value,
            "variance": self._analysis.variance,
            **self._test.to_dict(),
        }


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


def level_text(test: Test) -> str:
    return f"{100 * (1 - test.hypothesis.two_sided_alpha):g}%"


def interval_text(estimate: float, interval: Any, test: Test) -> str:
    return f"{estimate:.4g} ({level_text(test)} interval {interval[0]:.4g} to {interval[1]:.4g})"


def estimate_text(contrast: Contrast) -> str:
    return f"{interval_text(contrast.effect, contrast.interval, contrast._test)}, {p_text(contrast.p_value)}"


def inference_line(contrast: Contrast, test: str) -> tuple[str, str]:
    return "inference", f"{resolve(contrast._analysis).estimator.error_label} {contrast.standard_error:.4g}; {test}"
