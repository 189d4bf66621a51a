"""What the formula predicts for the analysis that a simulation really runs."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from ..planning.assumptions import unfitted_input
from ..planning.planned_trial import PlannedTrial
from ..support.errors import SwjaxError
from ..trial.analysis import Analysis
from ..trial.correlations import Correlation
from ..trial.trial import Trial

_GAP_WORTH_A_WARNING = 0.01


class Predicted(NamedTuple):
    planned: PlannedTrial
    rejection_rate: float
    """Where the true effect is 0 this counts both tails. If the estimate tends to 0, it is alpha."""
    effect: float
    """The value that the estimate tends to."""
    note: str = ""
    """How the simulated analysis differs from the one that `power` assumes, if it does."""
    caution: str = ""


def _difference(fitted: PlannedTrial) -> str:
    trial, differences = fitted.trial, []
    if unfitted := unfitted_input(trial, {}):
        differences.append(f"has no parameter for {unfitted}")
    if fitted.forecast_options.followed:
        differences.append("knows who stays in the open cohort")
    return " and ".join(differences)


def _note(fitted: PlannedTrial, formula: PlannedTrial) -> str:
    if not (difference := _difference(fitted)):
        return ""
    note = f"is for the simulated analysis, which {difference}"
    with suppress(SwjaxError):  # The usual formula does not cover every analysis.
        if round(usual := formula.prediction.power, 3) != round(fitted.prediction.power, 3):
            note += f"; the usual formula of power gives {usual:.1%}"
    return note


def predict(trial: Trial, analysis: Analysis) -> Predicted:
    fitted = PlannedTrial(trial, analysis, as_fitted=True)
    if fitted.share is not None and fitted.share * trial.outcome.effect == 0:
        _ = fitted.inputs  # This checks any fixed values, and needs no variance to be compiled.
        return Predicted(fitted, analysis.alpha, 0.0)
    if fitted.true_share * trial.outcome.effect == 0:
        fitted = replace(fitted, both_tails=True)
    found, formula = fitted.prediction, PlannedTrial(trial, analysis, fitted.both_tails)
    if not (isinstance(analysis.working, Correlation) and analysis.working.parameters):
        return Predicted(fitted, found.power, found.expected_effect, _note(fitted, formula))
    given, caution = formula.prediction.power, ""
    if abs(found.power - given) > _GAP_WORTH_A_WARNING:
        caution = (
            f"The prediction, {given:.1%}, fixes the working correlation as given, but the simulated analysis "
            f"estimates it. To predict that analysis ({found.power:.1%}), pass working={fitted.analysis.working!r}. "
            "To simulate an analysis that holds the values, give them as fixed=."
        )
    return Predicted(fitted, given, found.expected_effect, caution=caution)
