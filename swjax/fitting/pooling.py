"""Rubin's rules for fits of imputed data."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..hypothesis_tests.wald import Test
from ..messages.errors import SwjaxError, warn
from ..messages.report import Block, keeping_warnings, labelled
from .effects import Effect, effects_of, effects_table
from .estimates import Contrast, contrast_row, estimate_text, finite_or_none, inference_line, interval_text
from .inference import effect_ratio
from .result import Fit


def _pooled(parts: Sequence[Contrast]) -> tuple[Contrast, float]:
    """With the share of its variance that is due to the missing data."""
    count, effects = len(parts), [each.effect for each in parts]
    between = (1 + 1 / count) * float(np.var(effects, ddof=1))
    total = between + float(np.mean([each.standard_error**2 for each in parts]))
    share, complete = between / total if total else 0.0, float(np.mean([each.dof or math.inf for each in parts]))
    # Barnard and Rubin (1999), as one over the degrees of freedom.
    inverse = share**2 / (count - 1) + (1 + 2 / (complete + 1)) / (complete * (1 - share))
    test = Test(parts[0]._test.hypothesis, "Barnard-Rubin", dof=1 / inverse if inverse > 1e-9 else None)
    effect, error = float(np.mean(effects)), total**0.5
    p_value, interval, *_ = test.verdict(effect, error)
    return Contrast(effect, error, interval, p_value, parts[0]._analysis, test), share


@dataclass(frozen=True, repr=False)
class Pooled(Contrast):
    """The result of `pool`."""

    missing_share: float
    """The share of the effect's variance that is due to the missing data."""
    _fits: tuple[Fit, ...]

    @property
    def ratio(self) -> dict[str, Any] | None:
        """The odds, risk or rate ratio with its interval, where the link gives one."""
        return effect_ratio(self._fits[0]._estimates, self)

    def effects(self) -> pd.DataFrame:
        """As `Fit.effects`. Each is pooled on the scale on which its interval is symmetric."""
        each = [effects_of(fit._estimates, fit.analysis) for fit in self._fits]
        alike = [name for name in each[0] if len({own[name].scale for own in each}) == 1]
        return effects_table(
            {name: Effect(_pooled([own[name].found for own in each])[0], each[0][name].scale) for name in alike}
        )

    def to_frame(self) -> pd.DataFrame:
        """One row a coefficient, with its interval and its p-value."""
        labels = self._fits[0]._estimates.terms.labels
        rows = [
            contrast_row(
                _pooled([fit._estimates.contrast(fit._estimates.linear(weights), fit.analysis) for fit in self._fits])[
                    0
                ]
            )
            for weights in np.eye(len(labels))
        ]
        return pd.DataFrame(rows, labels).rename(columns={"effect": "estimate"})

    def _blocks(self) -> list[Block]:
        ratio = (
            [(self.ratio["name"], interval_text(self.ratio["estimate"], self.ratio["interval"], self._test))]
            if self.ratio
            else []
        )
        imputed = f"{len(self._fits)} data sets; the missing data give {self.missing_share:.0%} of the variance"
        lines = [*ratio, inference_line(self, str(self._test)), ("imputed", imputed), *self._caution_lines]
        return [labelled(f"Pooled effect {estimate_text(self)}", lines)]

    def _values(self) -> dict[str, Any]:
        ratio = self.ratio and self.ratio | {"interval": finite_or_none(self.ratio["interval"])}
        return super()._values() | {"ratio": ratio, "imputations": len(self._fits), "missing_share": self.missing_share}


@keeping_warnings
def pool(fits: Iterable[Fit]) -> Pooled:
    """Join the fits of several imputed data sets by Rubin's rules, with the degrees of freedom of Barnard and Rubin.

    Args:
        fits: Two or more fits of one model, each to one completed data set. The imputation must allow for the clusters.

    Returns:
        The pooled `effect`, with its `standard_error`, `interval`, `p_value`, `dof` and any `ratio`. `effects()` and
        `to_frame()` pool the absolute effects and the coefficients.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> data = sw.simulate(sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325)), seed=1)
        >>> completed = [data.assign(y=data["y"].mask(data.index < 9, guess)) for guess in (-0.5, 0, 0.5)]
        >>> sw.pool(sw.fit(each) for each in completed).dof < 13
        True
    """
    given = tuple(fits) if isinstance(fits, Iterable) else ()
    if len(given) < 2 or not all(isinstance(each, Fit) for each in given):
        raise SwjaxError("pool needs two or more results of fit: one for each imputed data set.")
    aspects = {
        "analysis": lambda fit: fit.analysis,
        "family": lambda fit: fit._estimates.engine.estimator.family,
        "correlation structure": lambda fit: fit._estimates.structure,
        "set of coefficients": lambda fit: fit._estimates.terms.labels,
        "number of observations": lambda fit: fit.data.observations,
    }
    for number, each in enumerate(given, 1):
        for name in (name for name, of in aspects.items() if of(each) != of(given[0])):
            raise SwjaxError(
                f"Fit {number} has another {name} than the first. Fit the same model to each completed data set."
            )
        if not each.converged:
            raise SwjaxError(f"Fit {number} did not converge, so it cannot be pooled. Use a simpler model for all.")
    if given[0]._inference.test.resamples:
        raise SwjaxError("Rubin's rules need standard errors, which the randomisation test does not use. Use a t test.")
    found, share = _pooled([each._inference.effect for each in given])
    if not share:
        warn("All the fits have the same effect. Check that the imputed data sets differ.")
    warn(*(caution for each in given for caution in each.warnings))
    return Pooled(**vars(found), missing_share=share, _fits=given)
