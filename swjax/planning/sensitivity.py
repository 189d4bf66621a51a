"""The slopes of power, by the formula or by simulation."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..messages.errors import POSITIVE, Floats, SwjaxError, check_choice, check_number, warn
from ..messages.report import Block, Lines, Reported, labelled, table
from ..model.differences import plausible_change
from ..model.truth import MEMBERSHIP
from ..trial.analysis import Analysis, Dof, TestName
from ..trial.cautions import cautions
from ..trial.correlations import StructureLike
from ..trial.design import mean_size
from ..trial.fields import input_name
from ..trial.outcomes import Continuous
from ..trial.planned_trial import PlannedTrial, assumption_lines, assumption_values, plan_trial, planning_verb
from ..trial.trial import Trial
from .power import opinion_on

_OTHER_INPUTS = (
    "effect",
    "sd",
    "effect_sd",
    "effect_correlation",
    "control_mean",
    "dispersion",
    "overdispersion",
    "person_time",
    *MEMBERSHIP,
)


class Simulated(NamedTuple):
    replicates: int
    seed: int
    power_mc_error: float
    assumptions: Lines


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Reported):
    """The derivatives of power, as `sensitivity` returns them.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> list(sw.sensitivity(trial).gradient)
        ['tau', 'rho', 'effect', 'sd', 'size', 'dropout']
    """

    power: float
    """As `power` gives it: simulated where the formula is in doubt."""
    gradient: dict[str, float]
    """The derivative of power in each input. `size` and `control_mean` move in all clusters or periods at once.

    With several treatments, `effect` is the contrast that is tested.
    """
    size_by_cluster: Floats | None
    """The derivative in each cluster's size. Like the next, it is None for simulated slopes."""
    control_mean_by_period: Floats | None
    changes: dict[str, float]
    """The error in each input by which they are ranked."""
    _inputs: dict[str, float]
    _planned: PlannedTrial
    mc_error: dict[str, float] | None = None
    """The Monte Carlo error of each simulated slope. The formula's slopes have None."""
    _simulated: Simulated | None = None
    _source: Lines = field(default_factory=list)
    """Says so, if the power is simulated and the slopes are not."""

    @property
    def formula(self) -> float:
        """The power by the formula."""
        return self._planned.power

    def to_frame(self) -> pd.DataFrame:
        """One row an input, the most influential first."""
        frame = pd.DataFrame({"value": self._inputs, "derivative": self.gradient, "change": self.changes})
        frame["power_change"] = frame["derivative"] * frame["change"]
        if self.mc_error is not None:
            frame["mc_error"] = pd.Series(self.mc_error)
        ranked = frame.sort_values("power_change", key=np.abs, ascending=False, kind="stable")
        return ranked.rename_axis("input").reset_index()

    def _blocks(self) -> list[Block]:
        rows = self.to_frame().to_numpy().tolist()
        name, _, _, change, shift, *_ = rows[0]
        verdict = (
            f"{'Simulated power' if self._simulated else 'Power'} is {self.power:.1%}. It depends most on {name}, the "
            f"{input_name(name)}: if that is {change:.3g} higher, power {'rises' if shift > 0 else 'falls'} by about "
            f"{abs(100 * shift):.1f} points."
        )
        cells = [
            [n, f"{v:.4g}", f"{d:+.4g}" + "".join(f" ({e:.2g})" for e in error), f"{c:.3g}", f"{100 * s:+.1f}"]
            for n, v, d, c, s, *error in rows
        ]
        derivative = "derivative" + " (Monte Carlo error)" * bool(self._simulated)
        slopes = table("", [["input", "value", derivative, "if higher by", "points of power"], *cells])
        whose = "simulated" if self._simulated else "the formula's"
        title = f"These are {whose} slopes at the trial below; worst_case covers whole ranges."
        lines = self._simulated.assumptions if self._simulated else self._source + assumption_lines(self._planned)
        return [Block(verdict), slopes, labelled(title, lines + self._caution_lines)]

    def _values(self) -> dict[str, Any]:
        split = {
            name: np.asarray(getattr(self, name)).tolist() for name in ("size_by_cluster", "control_mean_by_period")
        }
        found = {
            "power": self.power,
            "formula": self.formula,
            "gradient": self.gradient,
            **split,
            "changes": self.changes,
        }
        if self._simulated:
            found |= {"mc_error": self.mc_error, **dict(zip(Simulated._fields, self._simulated[:-1], strict=False))}
        return found | assumption_values(self._planned)


def inputs_of(planned: PlannedTrial) -> dict[str, float]:
    """The inputs that have a slope, with their values. A list stands as its mean."""
    trial, values = planned.trial, {name: float(value.mean()) for name, value in planned.truth.parameters.items()}
    values |= {"size": mean_size(trial.design), "effect": planned.target.effect} | (
        {"dropout": trial.design.dropout} if trial.correlation.structure.cohort else {}
    )
    if isinstance(trial.outcome, Continuous):
        del values["control_mean"]
    return {name: values[name] for name in (*trial.correlation.inputs, *_OTHER_INPUTS) if name in values}


def ranking_changes(planned: PlannedTrial, changes: Any) -> dict[str, float]:
    steps = {name: plausible_change(name, value) for name, value in inputs_of(planned).items()}
    steps["effect"] = abs(planned.target.effect - (planned.target.share and planned.target.null_effect)) / 10
    if not isinstance(changes, Mapping | None):
        raise SwjaxError(f"changes must map names to errors, such as {{'tau': 0.02}}, not {changes!r:.60}.")
    for name, change in (changes or {}).items():
        check_choice("Each name in changes", name, steps)
        steps[name] = check_number(f"changes[{name!r}]", change, POSITIVE)
    return steps


def formula_sensitivity(planned: PlannedTrial, changes: dict[str, float]) -> Sensitivity:
    power, values, (_, counts, which) = planned.power, inputs_of(planned), planned.truth.kinds
    warn(*cautions(planned))
    slopes = planned.slopes()
    slopes["effect"] = slopes["effect"] * (planned.target.effects_at(1) - planned.target.effects_at(0))
    gradient, by_kind = {name: float(slopes[name].sum()) for name in values}, slopes["size"].sum(axis=1) / counts
    return Sensitivity(power, gradient, by_kind[which], slopes["control_mean"], changes, values, planned)


@planning_verb
def sensitivity(
    trial: Trial,
    *,
    changes: Mapping[str, float] | None = None,
    analysis: Analysis | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    alpha: float | None = None,
    test: TestName | None = None,
    dof: Dof = None,
    both_tails: bool = False,
    working: StructureLike | None = None,
    simulate: bool | None = None,
) -> Sensitivity:
    """The derivative of power in every continuous input.

    At the margin of a two-sided test, the derivative in the effect is the one towards larger effects.

    Args:
        trial: The trial at which the derivatives are taken.
        changes: A plausible error in some inputs. The report ranks the inputs by what such an error would do. The
            defaults are half of an ICC or an overdispersion (at least 0.01), 0.1 in other correlations, 0.05 in
            dropout, a tenth of the
            effect's distance from the margin, and a tenth of the rest.
        analysis: How the trial will be analysed.
        replicates: With this, the power and its slopes are simulated, and have Monte Carlo errors. The slopes come
            from autodiff where that is valid, and otherwise from differences under common random numbers.
        seed: The seed of that simulation. The default is 0.
        alpha, test, dof, both_tails, working: As in `power`.
        simulate: As in `power`, for the power alone. Without `replicates`, the slopes are those of the formula.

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
    steps = ranking_changes(planned, changes)
    if replicates is None:
        if seed is not None:
            raise SwjaxError("seed= is for simulated slopes. Add replicates=, or leave it out.")
        slopes, opinion = formula_sensitivity(planned, steps), opinion_on(planned, simulate)
        warn(*opinion.cautions)
        return replace(slopes, power=opinion.power, _source=opinion.lines)
    if simulate is not None and not simulate:
        raise SwjaxError("replicates= asks for a simulation, and simulate=False for none. Leave out one of them.")
    from ..simulation.result import assumptions
    from .simulated_slopes import simulated_slopes

    result, found = simulated_slopes(trial, planned.analysis, inputs_of(planned), replicates, seed or 0)
    gradient, errors = ({name: float(pair[k]) for name, pair in found.items()} for k in (0, 1))
    simulated = Simulated(result.replicates, seed or 0, result.mc_error, assumptions(result))
    return Sensitivity(
        result.power, gradient, None, None, steps, inputs_of(planned), result._predicted.planned, errors, simulated
    )
