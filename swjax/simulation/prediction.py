"""What the formula predicts for the analysis that a simulation really runs."""

import math
from dataclasses import replace
from typing import NamedTuple

from ..messages.errors import Caution
from ..messages.report import assignments
from ..trial.analysis import Analysis, as_fitted
from ..trial.correlations import Correlation
from ..trial.planned_trial import PlannedTrial
from ..trial.trial import Trial


class Predicted(NamedTuple):
    planned: PlannedTrial
    rejection_rate: float
    """Under the null hypothesis this counts every rejection. If the estimate tends to the margin, it is alpha."""
    effect: float
    """The value that the estimate tends to."""
    cautions: tuple[Caution, ...] = ()


def unpredictable(trial: Trial, analysis: Analysis) -> Predicted:
    """For a user's own generator or estimator."""
    return Predicted(PlannedTrial(trial, as_fitted(analysis)), math.nan, math.nan)


def predict(trial: Trial, analysis: Analysis) -> Predicted:
    fitted = PlannedTrial(trial, as_fitted(analysis))
    hypothesis = fitted.hypothesis
    sure = fitted.target.value if fitted.share is None else fitted.share * fitted.target.effect
    if fitted.mean_fits and math.isclose(sure, hypothesis.margin):
        _ = fitted.formula  # This checks any fixed values, and needs no variance to be compiled.
        return Predicted(fitted, hypothesis.alpha, hypothesis.margin)
    fitted = replace(fitted, both_tails=not hypothesis.side and hypothesis.holds_at(fitted.target.value))
    given = analysis.working.parameters if isinstance(analysis.working, Correlation) else {}
    unused = {name: value for name, value in given.items() if name not in (analysis.fixed or {})}
    caution = Caution(
        f"A simulation estimates the correlation, as fit does, so the values {assignments(unused)} are not used.",
        f"To hold them, use Analysis(fixed={unused}). To estimate them, give working={fitted.analysis.working!r}.",
    )
    return Predicted(fitted, fitted.power, fitted.expected_effect, (caution,) * bool(unused))
