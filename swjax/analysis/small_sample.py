"""Noticing when the default test is far too sure of itself."""

from typing import Any

import numpy as np

from ..trial.analysis import ESTIMATED_DOF, Analysis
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
    if not estimates.without_negatives.converged:
        return None
    weights = estimates.terms.contrast
    default = estimates.contrast(weights, Analysis(alpha=analysis.alpha))
    careful = estimates.without_negatives.contrast(weights, Analysis.small_sample(alpha=analysis.alpha))
    return (
        careful
        if is_too_narrow(max(np.ptp(default.interval), np.ptp(chosen.interval)), np.ptp(careful.interval))
        else None
    )


def narrow_interval_warning(alternative: Contrast) -> str:
    return (
        "The interval is probably much too narrow, and the p-value too small, as happens when clusters are few or "
        f"of very unequal size. The small-sample analysis gives an effect of {estimate_text(alternative)}. To run "
        "it, use Analysis.small_sample()."
    )
