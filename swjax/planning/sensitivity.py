"""Exact derivatives of power."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..support.checks import POSITIVE, Floats, check_number
from ..support.errors import SwjaxError, check_choice
from ..support.report import Result, labelled, table
from ..trial.arrays import TrialArrays, cluster_kinds
from ..trial.design import mean_size
from ..trial.outcomes import Continuous, Count
from ..trial.trial import Trial
from . import kernels
from .planned_trial import Question, ask, numbers_per_point
from .power import answer

_WORDS = {
    "tau": "the within-period ICC",
    "rho": "the correlation kept from one period to the next",
    "individual_rho": "the correlation that a person keeps from one period to the next",
    "between_period": "the correlation between periods",
    "within_individual": "the correlation within a person",
    "effect": "the size of the effect",
    "sd": "the outcome's standard deviation",
    "dispersion": "the overdispersion",
    "control_mean": "the mean under control",
    "size": "the number of people in each cluster",
    "dropout": "the dropout rate",
    "churn": "the turnover of the cohort",
    "size_cv": "the variation in cluster size",
}


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Result):
    power: float
    gradient: dict[str, float]
    """The derivative of power in each input. `size` and `control_mean` move in all clusters or periods at once."""
    size_by_cluster: Floats
    """The derivative in each cluster's size."""
    control_mean_by_period: Floats
    changes: dict[str, float]
    """The error in each input by which they are ranked."""
    _values: dict[str, float]
    _question: Question

    def to_frame(self) -> pd.DataFrame:
        """One row an input, the most influential first."""
        frame = pd.DataFrame({"value": self._values, "derivative": self.gradient, "change": self.changes})
        frame["power_change"] = frame["derivative"] * frame["change"]
        ranked = frame.sort_values("power_change", key=np.abs, ascending=False, kind="stable")
        return ranked.rename_axis("input").reset_index()

    def summary(self) -> str:
        rows = self.to_frame().to_numpy().tolist()
        name, _, _, change, shift = rows[0]
        verdict = (
            f"Power is {self.power:.1%}. It depends most on {name}, {_WORDS.get(name, name)}: if that is {change:.3g} "
            f"higher, power {'rises' if shift > 0 else 'falls'} by about {abs(100 * shift):.1f} points."
        )
        cells = [[n, f"{v:.4g}", f"{d:+.4g}", f"{c:.3g}", f"{100 * s:+.1f}"] for n, v, d, c, s in rows]
        return "\n\n".join(
            [
                verdict,
                table([["input", "value", "derivative", "if higher by", "points of power"], *cells]),
                labelled(
                    "These are slopes at the trial below; worst_case covers whole ranges.",
                    self._question.describe(),
                ),
            ]
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "power": self.power,
            "gradient": self.gradient,
            "size_by_cluster": self.size_by_cluster.tolist(),
            "control_mean_by_period": self.control_mean_by_period.tolist(),
            "changes": self.changes,
        } | self._question.to_dict()


def _plausible_change(name: str, value: float) -> float:
    if name in ("tau", "between_period"):
        return max(abs(value) / 2, 0.01)
    if name in ("rho", "individual_rho", "within_individual", "churn", "size_cv"):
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
    else:
        named["control_mean"] = float(np.mean(outcome.control_mean)), slopes.control_mean.sum()
    if isinstance(outcome, Count):
        named["dispersion"] = outcome.dispersion, slopes.dispersion
    named["size"] = mean_size(design), np.sum(plan.size, where=trial._arrays.plan.size > 0)
    for name in ("dropout", "churn", "size_cv"):
        if getattr(plan, name) is not None:
            named[name] = getattr(design, name), getattr(plan, name)
    return named


def sensitivity(trial: Trial, *, changes: Mapping[str, float] | None = None, **options: Any) -> Sensitivity:
    """The derivative of power in every continuous input. The options of `power` apply.

    The report ranks inputs by what a plausible error in each would do; `changes` sets those errors. The defaults
    are half of an ICC (at least 0.01), 0.1 in other correlations, 0.05 in dropout, and a tenth of the rest.
    At an effect of 0, its derivative is the one towards positive effects.
    """
    question = ask(trial, options)
    power, inputs, wald = answer(question)[0], question.inputs, question.wald
    if trial.correlation.structure.cohort:
        plan = inputs.trial.plan._replace(dropout=np.asarray(trial.design.dropout))  # type: ignore[arg-type]
        inputs = inputs._replace(trial=inputs.trial._replace(plan=plan))
    numbers_per_point(inputs)
    dof = None if wald.dof is None else float(wald.dof)
    slopes = kernels.power_gradient(question.setting, bool(question.both_tails), inputs, wald.critical, dof).trial

    named = _by_name(trial, slopes)
    steps = {name: _plausible_change(name, value) for name, (value, _) in named.items()}
    if not isinstance(changes, Mapping | None):
        raise SwjaxError(f"changes must map names to errors, such as {{'tau': 0.02}}, not {changes!r:.60}.")
    for name, change in (changes or {}).items():
        check_choice("Each name in changes", name, named)
        steps[name] = check_number(f"changes[{name!r}]", change, POSITIVE)
    _, counts, which = cluster_kinds(trial.design)
    by_kind = np.sum(slopes.plan.size, axis=1, where=inputs.trial.plan.size > 0) / counts
    gradient = {name: float(slope) for name, (_, slope) in named.items()}
    values = {name: value for name, (value, _) in named.items()}
    return Sensitivity(power, gradient, by_kind[which], slopes.control_mean, steps, values, question)
