"""Ranges of the inputs, and the point in them at which the formula's power is least."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.covariance.structures import PROPORTIONAL_DECAY
from ..messages.errors import SwjaxError, as_floats
from ..messages.report import Block, assignments, labelled
from ..model.assumptions import Ranges
from ..trial.analysis import Analysis, Dof, TestName
from ..trial.correlations import StructureLike
from ..trial.planned_trial import PlannedTrial, plan_trial, planning_verb, range_lines, range_lists
from ..trial.trial import Trial, input_range
from .power import SEARCHED_BY_FORMULA, Power, power_lines, power_of
from .varied_inputs import at_point, crossed, forecasts_at, power_ranks, subset, varying

_FIRST_POINTS = 4096
_LATER_POINTS = 512
_FEWEST_FIRST_POINTS, _FEWEST_POINTS = 100, 64
_RESOLUTION, _COARSE_RESOLUTION = 1e-7, 2e-3


def over_ranges(planned: PlannedTrial, given: Mapping[str, Any]) -> PlannedTrial:
    """The planned trial, with these (low, high) ranges as its varied inputs."""
    ranges = {}
    for name, value in given.items():
        allowed, ends = input_range(planned.trial, name), as_floats(name, value)
        if ends.shape != (2,) or not ends[0] <= ends[1]:
            raise SwjaxError(f"{name} must be a range (low, high), not {value!r:.60}.")
        if name.endswith(("rho", "cac", "iac")) and not allowed.includes_high:  # "Any decay at all" is rho from 0 to 1.
            ends = np.where(np.abs(ends) == 1, ends * PROPORTIONAL_DECAY.decay_limit, ends)
        (side, margin, _), target = planned.hypothesis, planned.target
        gaps = target.share * (ends - target.null_effect) if target.share else ends - margin
        if name == "effect" and (min(side * gaps) <= 0 if side else gaps[0] * gaps[1] <= 0):
            raise SwjaxError(
                f"The range of effect includes {target.null_effect:g}, or values on the wrong side of it, where no "
                "trial has power. Keep it to the side of the margin on which the effect is to be shown."
            )
        ranges[name] = ends
    return varying(planned, ranges)


def spread_over(ranges: Ranges, points: int, least: int) -> dict[str, Any]:
    """A regular grid of about so many points."""
    each = max(least, int(points ** (1 / max(len(ranges), 1)) + 1e-9))
    return {name: np.linspace(low, high, each) for name, (low, high) in ranges.items()}


def least_favourable(planned: PlannedTrial) -> tuple[dict[str, float], float]:
    """The varied inputs at which power is least, and the rank there.

    The minimum is often inside the range of rho, and need not be the only one. So a grid covers the whole box,
    and finer grids then close in on its best point.
    """
    ranges = planned.varied
    if not ranges:
        return {}, power_ranks(planned, planned.forecast).item()
    # Where points are costly, the grids are coarser. Near its minimum power is flat, so little of it is lost.
    points_a_second = planned.formula.affordable
    resolution = _RESOLUTION if points_a_second >= _FIRST_POINTS else _COARSE_RESOLUTION
    window, budget = ranges, np.clip(points_a_second, _FEWEST_FIRST_POINTS, _FIRST_POINTS)
    while True:
        axes = spread_over(window, budget, least=5)
        points = crossed(axes)
        found = power_ranks(planned, forecasts_at(planned, points))
        best = {name: float(value) for name, value in subset(points, found.argmin()).items()}
        reach = {name: 1.5 * (axis[1] - axis[0]) for name, axis in axes.items()}
        # A corner that a finer grid confirms is so near the minimum that no more costly points are spent on it.
        is_corner = window is not ranges and all(best[name] in ends for name, ends in ranges.items())
        if (is_corner and resolution == _COARSE_RESOLUTION) or all(
            reach[name] <= resolution * (high - low) + 1e-14 * abs(high) for name, (low, high) in ranges.items()
        ):
            return best, float(found.min())
        window = {
            name: (max(low, best[name] - reach[name]), min(high, best[name] + reach[name]))
            for name, (low, high) in ranges.items()
        }
        budget = np.clip(points_a_second // 8, _FEWEST_POINTS, _LATER_POINTS)


def at_worst(planned: PlannedTrial) -> PlannedTrial:
    return at_point(planned, least_favourable(planned)[0]) if planned.varied else planned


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
