"""Noticing when the default test is far too sure of itself."""

from typing import Any

import numpy as np

from ..trial.analysis import ESTIMATED_DOF, Analysis
from .components import has_negative_variance
from .contrast import Contrast, estimate_text
from .estimates import Estimates

_NARROW_SHARE = 0.8


def is_too_narrow(width: Any, small_sample_width: Any) -> Any:
    """The rule by which `fit` warns. It takes the intervals' widths or half-widths, as numbers or arrays."""
    return width < _NARROW_SHARE * small_sample_width


def small_sample_alternative(estimates: Estimates, analysis: Analysis, chosen: Contrast) -> Contrast | None:
    """The small-sample result, if the default interval and the chosen one are both much narrower than its own."""
    has_own_remedy = analysis.test == "randomisation" or (analysis.variance == "mb" and analysis.dof in ESTIMATED_DOF)
    if has_own_remedy or not estimates.converged or len(estimates.terms.schedule) < 3:
        return None
    weights, small_sample = estimates.terms.contrast, Analysis.small_sample(alpha=analysis.alpha)
    width = max(np.ptp(chosen.interval), np.ptp(estimates.contrast(weights, Analysis(alpha=analysis.alpha)).interval))

    def if_much_wider(fitted: Estimates) -> Contrast | None:
        careful = fitted.contrast(weights, small_sample) if fitted.converged else None
        return careful if careful and is_too_narrow(width, np.ptp(careful.interval)) else None

    # A negative variance gives large clusters too much weight. A negative decay rate does not, and it may be true.
    # So the precision that is lost by holding that rate at 0 is no reason to warn.
    if has_negative_variance(estimates.structure, np.asarray(estimates.solution.correlation)) or if_much_wider(
        estimates
    ):
        return if_much_wider(estimates.without_negatives)
    return None


def narrow_interval_warning(alternative: Contrast) -> str:
    return (
        "The interval is probably much too narrow, and the p-value too small, as happens when clusters are few or "
        f"of very unequal size. The small-sample analysis gives an effect of {estimate_text(alternative)}. To run "
        "it, use Analysis.small_sample()."
    )
