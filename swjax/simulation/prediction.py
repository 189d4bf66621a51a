"""What the formula predicts for the analysis that a simulation really runs."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from ..planning.cautions import unfitted_parts
from ..planning.planned_trial import PlannedTrial
from ..support.errors import Caution, SwjaxError
from ..trial.analysis import Analysis, as_fitted
from ..trial.correlations import Correlation
from ..trial.trial import Trial

_GAP_WORTH_A_WARNING = 0.01


class Predicted(NamedTuple):
    planned: PlannedTrial
    rejection_rate: float
    """Under the null hypothesis this counts every rejection. If the estimate tends to the margin, it is alpha."""
    effect: float
    """The value that the estimate tends to."""
    note: str = ""
    """How the simulated analysis differs from the one that `power` assumes, if it does."""
    cautions: tuple[Caution, ...] = ()


def _note(fitted: PlannedTrial, formula: PlannedTrial) -> str:
    if not (difference := unfitted_parts(fitted)):
        return ""
    note = f"is for the simulated analysis, which {difference}"
    with suppress(SwjaxError):  # The usual formula does not cover every analysis.
        if round(usual := formula.power, 3) != round(fitted.power, 3):
            note += f"; the usual formula of power gives {usual:.1%}"
    return note


def unpredictable(trial: Trial, analysis: Analysis) -> Predicted:
    """For a user's own generator or estimator."""
    return Predicted(PlannedTrial(trial, as_fitted(analysis)), math.nan, math.nan)


def predict(trial: Trial, analysis: Analysis) -> Predicted:
    fitted = PlannedTrial(trial, as_fitted(analysis))
    hypothesis = fitted.hypothesis
    sure = fitted.true_effect if fitted.share is None else fitted.share * trial.outcome.effect
    if fitted.mean_fits and math.isclose(sure, hypothesis.margin):
        _ = fitted.inputs  # This checks any fixed values, and needs no variance to be compiled.
        return Predicted(fitted, hypothesis.alpha, hypothesis.margin)
    fitted = replace(fitted, both_tails=not hypothesis.side and hypothesis.holds_at(fitted.true_effect))
    formula = PlannedTrial(trial, analysis, fitted.both_tails)
    if not (isinstance(analysis.working, Correlation) and analysis.working.parameters):
        return Predicted(fitted, fitted.power, fitted.expected_effect, _note(fitted, formula))
    caution = Caution(
        f"The prediction, {formula.power:.1%}, fixes the working correlation as given, but the simulated analysis "
        "estimates it.",
        f"To predict that analysis ({fitted.power:.1%}), pass working={fitted.analysis.working!r}. To simulate an "
        "analysis that holds the values, give them as fixed=.",
    )
    differs = abs(fitted.power - formula.power) > _GAP_WORTH_A_WARNING
    return Predicted(fitted, formula.power, fitted.expected_effect, cautions=(caution,) * differs)
