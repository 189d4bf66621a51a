"""The least power over ranges of the inputs."""

from dataclasses import dataclass
from typing import Any

from ..model.assumptions import Ranges
from ..planning.planned_trial import plan_trial
from ..planning.ranges import least_favourable, over_ranges
from ..planning.varied_inputs import at_point
from ..planning.wording import range_lines, range_lists
from ..planning.workload import planning_verb
from ..support.errors import SwjaxError
from ..support.report import Block, assignments, labelled
from ..trial.analysis import Analysis, Dof, TestName
from ..trial.correlations import StructureLike
from ..trial.trial import Trial
from .power import SEARCHED_BY_FORMULA, Power, power_lines, power_of


@dataclass(frozen=True, repr=False)
class WorstCase(Power):
    """The `Power` at the least favourable inputs, as `worst_case` returns it.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> round(sw.worst_case(trial, rho=(0, 1)).inputs["rho"], 3)
        0.127
    """

    inputs: dict[str, float]
    """Where the power is least. `trial` has these values."""
    _ranges: Ranges

    def _blocks(self) -> list[Block]:
        title = f"Worst-case power {self.power:.1%}, at {assignments(self.inputs)}"
        return [
            labelled(title, [*range_lines(self._ranges), SEARCHED_BY_FORMULA, *power_lines(self), *self._caution_lines])
        ]

    def _values(self) -> dict[str, Any]:
        return super()._values() | {"inputs": self.inputs, "ranges": range_lists(self._ranges)}


@planning_verb
def worst_case(
    trial: Trial,
    *,
    analysis: Analysis | None = None,
    alpha: float | None = None,
    test: TestName | None = None,
    dof: Dof = None,
    both_tails: bool = False,
    working: StructureLike | None = None,
    simulate: bool | None = None,
    **ranges: tuple[float, float],
) -> WorstCase:
    """The least power over ranges of the inputs.

    Args:
        trial: The design, the true correlation and the outcome.
        analysis: How the trial will be analysed.
        alpha, test, dof, both_tails, working: As in `power`.
        simulate: As in `power`, for the trial that is returned. The search uses the formula.
        **ranges: A pair (low, high) for each uncertain input of `Trial.replace`.

    Returns:
        A `WorstCase`.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> round(sw.worst_case(trial, tau=(0.03, 0.06), rho=(0, 1)).power, 3)
        0.658
    """
    planned = plan_trial(trial, analysis, both_tails, alpha=alpha, test=test, dof=dof, working=working)
    planned = over_ranges(planned, ranges)
    if not ranges:
        raise SwjaxError("worst_case needs at least one range, such as rho=(0, 0.9).")
    worst, _ = least_favourable(planned)
    return WorstCase(**vars(power_of(at_point(planned, worst), simulate)), inputs=worst, _ranges=planned.varied)
