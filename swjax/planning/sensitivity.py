"""Exact derivatives of power."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..support.checks import POSITIVE, Floats, check_number
from ..support.errors import SwjaxError, check_choice, warn
from ..support.report import Result, labelled, table
from ..trial.analysis import Analysis, Dof, TestName
from ..trial.arrays import TrialArrays, cluster_kinds
from ..trial.consistency import has_lasting_intercept
from ..trial.correlations import StructureLike
from ..trial.design import mean_size
from ..trial.fields import input_name
from ..trial.outcomes import Continuous, Count
from ..trial.trial import Trial, trial_arrays
from . import kernels
from .cautions import cautions
from .planned_trial import PlannedTrial, plan_trial
from .varied_inputs import varying
from .wording import assumption_lines, assumption_values
from .workload import numbers_per_point, planning_verb


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Result):
    """The derivatives of power, as `sensitivity` returns them.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> list(sw.sensitivity(trial).gradient)
        ['tau', 'rho', 'effect', 'sd', 'size', 'dropout']
    """

    power: float
    gradient: dict[str, float]
    """The derivative of power in each input. `size` and `control_mean` move in all clusters or periods at once."""
    size_by_cluster: Floats
    """The derivative in each cluster's size."""
    control_mean_by_period: Floats
    changes: dict[str, float]
    """The error in each input by which they are ranked."""
    _inputs: dict[str, float]
    _planned: PlannedTrial

    def to_frame(self) -> pd.DataFrame:
        """One row an input, the most influential first."""
        frame = pd.DataFrame({"value": self._inputs, "derivative": self.gradient, "change": self.changes})
        frame["power_change"] = frame["derivative"] * frame["change"]
        ranked = frame.sort_values("power_change", key=np.abs, ascending=False, kind="stable")
        return ranked.rename_axis("input").reset_index()

    def summary(self) -> str:
        rows = self.to_frame().to_numpy().tolist()
        name, _, _, change, shift = rows[0]
        verdict = (
            f"Power is {self.power:.1%}. It depends most on {name}, the {input_name(name)}: if that is "
            f"{change:.3g} higher, power {'rises' if shift > 0 else 'falls'} by about {abs(100 * shift):.1f} points."
        )
        cells = [[n, f"{v:.4g}", f"{d:+.4g}", f"{c:.3g}", f"{100 * s:+.1f}"] for n, v, d, c, s in rows]
        slopes = table([["input", "value", "derivative", "if higher by", "points of power"], *cells])
        title = "These are slopes at the trial below; worst_case covers whole ranges."
        return "\n\n".join([verdict, slopes, labelled(title, assumption_lines(self._planned) + self._caution_lines)])

    def _values(self) -> dict[str, Any]:
        split = {name: getattr(self, name).tolist() for name in ("size_by_cluster", "control_mean_by_period")}
        found = {"power": self.power, "gradient": self.gradient, **split, "changes": self.changes}
        return found | assumption_values(self._planned)


def _plausible_change(name: str, value: float) -> float:
    if name in ("tau", "between_period"):
        return max(abs(value) / 2, 0.01)
    if name in ("rho", "individual_rho", "within_individual", "churn", "size_cv", "effect_correlation"):
        return 0.1
    return 0.05 if name == "dropout" else abs(value) / 10


def _by_name(trial: Trial, slopes: TrialArrays) -> dict[str, tuple[float, Any]]:
    """Each input's value, and the derivative in it."""
    design, outcome, plan = trial.design, trial.outcome, slopes.plan
    named: dict[str, tuple[float, Any]] = {
        name: (value, slope)
        for (name, value), slope in zip(trial.correlation.parameters.items(), slopes.correlation, strict=True)
    }
    named["effect"] = outcome.effect, slopes.effect
    if isinstance(outcome, Continuous):
        named["sd"] = outcome.sd, 2 * outcome.sd * slopes.dispersion
        if slopes.effect_variation is not None:
            named["effect_sd"] = outcome.effect_sd, slopes.effect_variation[0]
            if has_lasting_intercept(trial.correlation.structure):
                named["effect_correlation"] = outcome.effect_correlation, slopes.effect_variation[1]
    else:
        named["control_mean"] = float(np.mean(outcome.control_mean)), slopes.control_mean.sum()
    if isinstance(outcome, Count):
        named["dispersion"] = outcome.dispersion, slopes.dispersion
    named["size"] = mean_size(design), np.sum(plan.size, where=trial_arrays(trial).plan.size > 0)
    for name in ("dropout", "churn", "size_cv"):
        if getattr(plan, name) is not None:
            named[name] = getattr(design, name), getattr(plan, name)
    return named


@planning_verb
def sensitivity(
    trial: Trial,
    *,
    changes: Mapping[str, float] | None = None,
    analysis: Analysis | None = None,
    alpha: float | None = None,
    test: TestName | None = None,
    dof: Dof = None,
    both_tails: bool = False,
    working: StructureLike | None = None,
) -> Sensitivity:
    """The derivative of power in every continuous input.

    At the margin of a two-sided test, the derivative in the effect is the one towards larger effects.

    Args:
        trial: The trial at which the derivatives are taken.
        changes: A plausible error in some inputs. The report ranks the inputs by what such an error would do. The
            defaults are half of an ICC (at least 0.01), 0.1 in other correlations, 0.05 in dropout, a tenth of the
            effect's distance from the margin, and a tenth of the rest.
        analysis: How the trial will be analysed.
        alpha, test, dof, both_tails, working: As in `power`.

    Returns:
        A `Sensitivity`.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> round(sw.sensitivity(trial).gradient["size"], 3)
        0.011
    """
    planned = plan_trial(trial, analysis, both_tails, alpha=alpha, test=test, dof=dof, working=working)
    power, wald = planned.power, planned.test
    warn(*cautions(planned))
    # A change in one period's mean takes the means off a smooth trend.
    moving = planned
    if planned.analysis.trend != "period":
        moving = varying(planned, {"control_mean": trial.outcome.control_mean})
    inputs = moving.inputs
    if trial.correlation.structure.cohort:
        inputs = inputs.with_plan(dropout=np.asarray(trial.design.dropout))
    numbers_per_point(inputs)
    fixed = None if wald.dof is None else float(wald.dof), wald.critical
    slopes = kernels.power_gradient(moving.forecast_options, both_tails, type(wald), inputs, wald.hypothesis, fixed)
    named = _by_name(trial, slopes)
    steps = {name: _plausible_change(name, value) for name, (value, _) in named.items()}
    steps["effect"] = abs(trial.outcome.effect - (planned.true_share and planned.null_effect)) / 10
    if not isinstance(changes, Mapping | None):
        raise SwjaxError(f"changes must map names to errors, such as {{'tau': 0.02}}, not {changes!r:.60}.")
    for name, change in (changes or {}).items():
        check_choice("Each name in changes", name, named)
        steps[name] = check_number(f"changes[{name!r}]", change, POSITIVE)
    _, counts, which = cluster_kinds(trial.design)
    by_kind = np.sum(slopes.plan.size, axis=1, where=inputs.trial.plan.size > 0) / counts
    gradient = {name: float(slope) for name, (_, slope) in named.items()}
    values = {name: value for name, (value, _) in named.items()}
    return Sensitivity(power, gradient, by_kind[which], slopes.control_mean, steps, values, planned)
