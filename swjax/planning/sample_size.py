"""The smallest, or the cheapest, trial that reaches a power."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support.checks import POSITIVE, SHARE, check_number
from ..support.errors import SwjaxError, check_choice
from ..support.report import Result, labelled
from ..trial.design import mean_size
from ..trial.trial import Trial
from .planned_trial import Question
from .power import Power, check_target
from .resized_designs import LARGEST_SIZE, NearestScaling, Scaling, with_size
from .worst_case import Ranges, ask_over_ranges, range_lines, range_lists, worst_answer

_SCALINGS = {"exact": Scaling, "nearest": NearestScaling}


@dataclass(frozen=True, repr=False, eq=False)
class SizedTrial(Result):
    trial: Trial
    """The trial to recruit, with any allowance for attrition."""

    @property
    def size(self) -> float:
        """People to recruit per cluster-period; the mean, if sizes differ."""
        return mean_size(self.trial.design)

    @property
    def clusters(self) -> int:
        return self.trial.design.clusters


@dataclass(frozen=True, repr=False)
class SampleSize(SizedTrial):
    analysed: Power
    """The power of what is left after attrition, at the worst inputs if ranges were given."""
    target: float
    attrition: float
    _ranges: Ranges
    _step: int
    """The clusters by which the search had to move, if that was more than one a sequence."""
    cost: float | None = None

    @property
    def power(self) -> float:
        return self.analysed.power

    def summary(self) -> str:
        lines = range_lines(self._ranges)
        title = f"{self.clusters:,} clusters of size {self.size:,.6g} give power {self.power:.1%}"
        if self.attrition:
            title += f" after {100 * self.attrition:g}% attrition"
            lines.append(
                ("recruit", f"{self.trial.people:,.0f} people in total; the lines below describe those needed")
            )
        if self.cost is not None:
            lines.append(("cost", f"{self.cost:,.10g}"))
        if self._step:
            finer = "a mean size with size_cv" if np.ndim(self.trial.design.size) else 'proportions "nearest"'
            lines.append(("note", f"exact proportions need multiples of {self._step} clusters; {finer} may need fewer"))
        return labelled(f"{title} (target {100 * self.target:g}%)", [*lines, *self.analysed._lines()])

    def to_dict(self) -> dict[str, Any]:
        found = {"size": self.size, "clusters": self.clusters, "people": self.trial.people}
        asked = {"target": self.target, "attrition": self.attrition, "ranges": range_lists(self._ranges)}
        cost = {} if self.cost is None else {"cost": self.cost}
        return found | self.analysed.to_dict() | asked | cost | {"trial": self.trial.to_dict()}


def start_search(trial: Trial, power: float, proportions: str, keywords: dict[str, Any]) -> tuple[Scaling, float]:
    check_choice("proportions", proportions, _SCALINGS)
    question, ranges = ask_over_ranges(trial, keywords)
    if "size" in ranges:
        raise SwjaxError("size cannot be a range here, since it is being chosen. Set it in the design.")
    if trial.outcome.effect == 0 and "effect" not in ranges:
        raise SwjaxError("The effect is 0, so no trial has more power than alpha. Give the effect to be detected.")
    return _SCALINGS[proportions](question, ranges), check_target(question, power)


def _out_of_reach(scaling: Scaling, target: float) -> SwjaxError:
    largest, clusters = scaling.largest_size, scaling.design.clusters
    limit = (
        "however large they are"
        if largest == LARGEST_SIZE
        else f"at size {largest}, the most that the correlation allows"
    )
    message = (
        f"No size reaches power {100 * target:g}% with {clusters} clusters: the ceiling on power is "
        f"{scaling.power(scaling.copies, largest):.1%}, {limit}."
    )
    fewest, at_this_size = scaling.copies_needed(target, largest), scaling.copies_needed(target, None)
    if fewest is None or at_this_size is None:
        return SwjaxError(f"{message} A million clusters would not do either: check the effect and its scale.")
    message += f" {fewest * scaling.clusters_per_copy} clusters would do, at size {scaling.size_needed(target, fewest)}"
    if (size := mean_size(scaling.design)) > 1:
        message += f"; at size {size:g} it takes {at_this_size * scaling.clusters_per_copy} clusters"
    return SwjaxError(f"{message}.")


def _enough_copies(scaling: Scaling, target: float, size: int | None) -> int:
    copies = scaling.copies_needed(target, size)
    if copies is None:
        raise SwjaxError(f"A million clusters do not reach power {100 * target:g}%. Check the effect and its scale.")
    return copies


def solve(scaling: Scaling, target: float, solve_for: str) -> tuple[int, int | None]:
    """The copies and the size that reach the target, with one of them as it was."""
    check_choice("solve_for", solve_for, ("size", "clusters"))
    if solve_for == "clusters":
        return _enough_copies(scaling, target, None), None
    size = scaling.size_needed(target, scaling.copies)
    if size is None:
        raise _out_of_reach(scaling, target)
    return scaling.copies, size


def _coarse_step(scaling: Scaling) -> int:
    return scaling.clusters_per_copy * (scaling.clusters_per_copy > len(scaling.design.clusters_per_sequence))


def _analysed(scaling: Scaling, question: Question) -> Power:
    return Power(*worst_answer(question, scaling.ranges))


def sample_size(
    trial: Trial,
    *,
    power: float = 0.8,
    solve_for: str = "size",
    attrition: float = 0,
    proportions: str = "exact",
    **options: Any,
) -> SampleSize:
    """The smallest size, or number of clusters, that reaches `power` in the design's own proportions.

    With `proportions="nearest"`, any number of clusters is allowed. What is solved for is then inflated by
    1 / (1 - attrition). The options of `power` apply. Ranges, as in `worst_case`, size for the worst inputs.
    """
    scaling, target = start_search(trial, power, proportions, options)
    attrition = check_number("attrition", attrition, SHARE)
    copies, size = solve(scaling, target, solve_for)
    analysed = _analysed(scaling, scaling.ask(copies, size))

    def inflated(number: int) -> int:
        return math.ceil(round(number / (1 - attrition), 9))

    copies, size = (inflated(copies), None) if size is None else (copies, inflated(size))
    recruited = scaling.ask(copies, size).trial
    return SampleSize(recruited, analysed, target, attrition, scaling.ranges, _coarse_step(scaling) * (size is None))


def cheapest_design(
    trial: Trial,
    *,
    cost_per_cluster: float,
    cost_per_measurement: float,
    power: float = 0.8,
    proportions: str = "exact",
    **options: Any,
) -> SampleSize:
    """The number of clusters and the size that reach `power` at the least cost, in the design's proportions.

    Every scheduled measurement is paid for, whatever the dropout. Options and ranges are as in `sample_size`.
    """
    scaling, target = start_search(trial, power, proportions, options)
    per_cluster = check_number("cost_per_cluster", cost_per_cluster, POSITIVE._replace(includes_low=True))
    per_measurement = check_number("cost_per_measurement", cost_per_measurement, POSITIVE)

    def cost(copies: int, size: int) -> float:
        measurements = float(with_size(scaling.design, size).cell_sizes.sum(axis=1)[scaling.rows(copies)].sum())
        return per_cluster * copies * scaling.clusters_per_copy + per_measurement * measurements

    # Only designs that can lose neither a cluster nor a person can be cheapest: walk along them.
    copies: int | None = _enough_copies(scaling, target, scaling.largest_size)
    size, best = 0, (math.inf, 0, 0)
    while copies is not None and cost(copies, 1) < best[0]:
        size = scaling.size_needed(target, copies, guess=size) or scaling.largest_size
        best = min(best, (cost(copies, size), copies, size))
        copies = scaling.copies_needed(target, size - 1) if size > 1 else None
    question = scaling.ask(*best[1:])
    return SampleSize(
        question.trial, _analysed(scaling, question), target, 0.0, scaling.ranges, _coarse_step(scaling), best[0]
    )
