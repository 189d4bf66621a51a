"""The smallest trial, or the cheapest, that reaches a power."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Literal, get_args

import numpy as np
from scipy.special import ndtr, ndtri

from ..messages.errors import POSITIVE, SHARE, Caution, SwjaxError, check_choice, check_number, noting, warn
from ..messages.report import Block, Reported, counted, labelled
from ..model.assumptions import Ranges
from ..trial.analysis import Analysis, Dof, TestName
from ..trial.correlations import StructureLike
from ..trial.design import mean_size
from ..trial.lowering import holding_one_test
from ..trial.planned_trial import PlannedTrial, plan_trial, planning_verb, range_lines, range_lists
from ..trial.trial import Trial
from .power import SEARCHED_BY_FORMULA, Analysed, Power, check_target, check_worth_a_search, power_lines, power_of
from .resized_designs import NearestDesigns, ResizedDesigns, SubclusterDesigns, smallest, with_size
from .worst_case import at_worst, over_ranges

SolveFor = Literal["size", "clusters", "subclusters"]
Proportions = Literal["exact", "nearest"]
Solution = tuple[int, int | None]
"""Copies and a size, as `ResizedDesigns` takes them."""

_FURTHEST_FROM_FORMULA = 8
_DESIGNS = {"exact": ResizedDesigns, "nearest": NearestDesigns}


@dataclass(frozen=True, repr=False, eq=False)
class SizedTrial(Reported):
    trial: Trial
    """The trial to recruit, with any allowance for attrition."""

    @property
    def size(self) -> float:
        """People to recruit per cluster-period; the mean, if sizes differ."""
        return mean_size(self.trial.design)

    @property
    def clusters(self) -> int:
        """Clusters to recruit."""
        return self.trial.design.clusters

    @property
    def subclusters(self) -> int | None:
        """Subclusters in each cluster, if the design has them. `size` is then that of one."""
        return self.trial.design.subclusters

    @property
    def _described(self) -> str:
        within = f"with {counted(self.subclusters, 'subcluster')} " if self.subclusters else ""
        return f"{self.clusters:,} clusters {within}of size {self.size:,.6g}"


@dataclass(frozen=True, repr=False)
class SampleSize(Analysed, SizedTrial):
    """The trial that `sample_size` or `cheapest_design` found.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> found = sw.sample_size(trial, attrition=0.12)
        >>> found.size, found.analysed.trial.design.size
        (25, 22)
    """

    analysed: Power
    """The power of what is left after attrition, at the worst inputs if ranges were given."""
    target: float
    attrition: float
    _ranges: Ranges
    _notes: tuple[str, ...]
    cost: float | None = None

    def _blocks(self) -> list[Block]:
        lines = range_lines(self._ranges)
        title = f"{self._described} give power {self.power:.1%}"
        if self.attrition:
            title += f" after {100 * self.attrition:g}% attrition"
            lines.append(
                ("recruit", f"{self.trial.people:,.0f} people in total; the lines below describe those needed")
            )
        if self.cost is not None:
            lines += [("cost", f"{self.cost:,.10g}"), SEARCHED_BY_FORMULA]
        lines += [("note", note) for note in self._notes] + power_lines(self.analysed) + self._caution_lines
        return [labelled(f"{title} (target {100 * self.target:g}%)", lines)]

    def _values(self) -> dict[str, Any]:
        found = {"size": self.size, "clusters": self.clusters, "people": self.trial.people}
        found |= {"subclusters": self.subclusters} if self.subclusters else {}
        asked = {"target": self.target, "attrition": self.attrition, "ranges": range_lists(self._ranges)}
        cost = {} if self.cost is None else {"cost": self.cost}
        return found | self.analysed._values() | asked | cost | {"trial": self.trial.to_dict()}


def start_search(
    planned: PlannedTrial, power: float, proportions: str, solve_for: str = "size"
) -> tuple[ResizedDesigns, float]:
    """The designs to search, and the checked target."""
    check_choice("proportions", proportions, _DESIGNS)
    for name in planned.varied.keys() & {"size", solve_for}:
        raise SwjaxError(f"{name} cannot be a range here, since it is being chosen. Set it in the design.")
    check_worth_a_search(planned)
    return (SubclusterDesigns if solve_for == "subclusters" else _DESIGNS[proportions])(planned), check_target(
        planned, power
    )


def _out_of_reach(designs: ResizedDesigns, target: float) -> SwjaxError:
    best, clusters = designs.best_size(designs.copies), designs.design.clusters
    noun = designs.noun
    if best < designs.largest_size:
        limit = f"at {noun} {best}. Larger clusters have less power under this analysis"
    elif best < designs.limit:
        limit = f"at {noun} {best}, the most that the correlation allows"
    else:
        limit = "however large they are"
    message = (
        f"No {noun} reaches power {100 * target:g}% with {clusters} clusters: the ceiling on power is "
        f"{designs.power(designs.copies, best):.1%}, {limit}."
    )
    fewest, at_this_size = designs.copies_needed(target, best), designs.copies_needed(target, None)
    if fewest is None or at_this_size is None:
        return SwjaxError(f"{message} A million clusters would not do either: check the effect and its scale.")
    message += (
        f" {fewest * designs.clusters_per_copy} clusters would do, at {noun} {designs.size_needed(target, fewest)}"
    )
    size = (designs.design.subclusters or 1) if isinstance(designs, SubclusterDesigns) else mean_size(designs.design)
    if size > 1:
        message += f"; at {noun} {size:g} it takes {at_this_size * designs.clusters_per_copy} clusters"
    return SwjaxError(f"{message}.")


def enough_copies(designs: ResizedDesigns, target: float, size: int | None) -> int:
    copies = designs.copies_needed(target, size)
    if copies is None:
        raise SwjaxError(f"A million clusters do not reach power {100 * target:g}%. Check the effect and its scale.")
    return copies


def solve(designs: ResizedDesigns, target: float, solve_for: str) -> Solution:
    """The copies and the size that reach the target, with one of them as it was."""
    check_choice("solve_for", solve_for, get_args(SolveFor))
    if solve_for == "clusters":
        return enough_copies(designs, target, None), None
    size = designs.size_needed(target, designs.copies)
    if size is None:
        raise _out_of_reach(designs, target)
    return designs.copies, size


def coarse_step_notes(designs: ResizedDesigns) -> list[str]:
    """For a search that had to move by more than one cluster a sequence."""
    if designs.clusters_per_copy <= len(designs.design.clusters_per_sequence):
        return []
    finer = "a mean size with size_cv=" if np.ndim(designs.design.size) else "proportions='nearest'"
    return [f"exact proportions need multiples of {designs.clusters_per_copy} clusters; {finer} may need fewer"]


def allowing_for(attrition: float, needed: int) -> int:
    return math.ceil(round(needed / (1 - attrition), 9))


def analysed_power(designs: ResizedDesigns, copies: int, size: int | None, simulate: bool | None) -> Power:
    return power_of(at_worst(designs.planned.with_trial(designs.trial(copies, size))), simulate)


def solve_by_simulation(
    designs: ResizedDesigns, target: float, start: Solution, power_at: Callable[[int, int | None], float]
) -> Solution:
    """From the formula's answer to a design that passes while the next smaller one fails."""
    copies, size = start

    def at(number: int) -> Solution:
        return (number, None) if size is None else (copies, number)

    # One person in a cell leaves no correlation to estimate, but one subcluster may do if the formula says so.
    least = min(size or 2, 2) if isinstance(designs, SubclusterDesigns) else 2
    guess, low = (copies, designs.fewest_copies) if size is None else (size, least)
    high = min(_FURTHEST_FROM_FORMULA * guess, designs.most_copies if size is None else designs.largest_size)
    found = smallest(lambda number: power_at(*at(number)) >= target, low, high, guess)
    if found is None:
        last = designs.trial(*at(high)).design
        raise SwjaxError(
            f"Simulated power is only {power_at(*at(high)):.1%} with {last.clusters} clusters of size "
            f"{mean_size(last):g}, far more than the formula asks. Add clusters, or change the analysis."
        )
    return at(found)


def _solve_reliably(
    designs: ResizedDesigns, target: float, solve_for: str, simulate: bool | None
) -> tuple[Solution, Power]:
    """Each design that is tried has the power that `power` would give it."""

    @cache
    def analysed(copies: int, size: int | None) -> Power:
        with noting(quiet=True):
            return analysed_power(designs, copies, size, simulate)

    copies, size = found = solve(designs, target, solve_for)
    first = analysed(copies, 2 if solve_for == "size" and size == 1 and simulate else size)
    if first.mc_error is not None:
        # The gap on the probit scale changes slowly, so the formula can point to the answer.
        wanted, formula, simulated = ndtri(np.clip([target, first.formula, first.power], 1e-4, 1 - 1e-4))
        with suppress(SwjaxError):
            found = solve(designs, float(ndtr(wanted + np.clip(formula - simulated, -0.5, 0.5))), solve_for)
        found = solve_by_simulation(designs, target, found, lambda *tried: analysed(*tried).power)
    warn(*analysed(*found).warnings)
    return found, analysed(*found)


@planning_verb
@holding_one_test
def sample_size(
    trial: Trial,
    *,
    power: float = 0.8,
    solve_for: SolveFor = "size",
    attrition: float = 0,
    proportions: Proportions = "exact",
    analysis: Analysis | None = None,
    alpha: float | None = None,
    test: TestName | None = None,
    dof: Dof = None,
    both_tails: bool = False,
    working: StructureLike | None = None,
    simulate: bool | None = None,
    **ranges: tuple[float, float],
) -> SampleSize:
    """The smallest size, or number of clusters, that reaches a power.

    Args:
        trial: The trial to resize. What is not solved for stays as it is.
        power: The power to reach.
        solve_for: "size" for the people in a cluster-period, "clusters", or the "subclusters" in each cluster.
        attrition: The share of people, clusters or subclusters that will be lost. What is solved for is divided by
            1 - attrition.
        proportions: "exact" keeps the ratios between the sequences' numbers of clusters, and copies clusters of
            different sizes as a set. "nearest" allows any number of clusters.
        analysis: How the trial will be analysed.
        alpha, test, dof, both_tails, working: As in `power`.
        simulate: As in `power`. If the formula's answer is in doubt, the search goes on from there by simulation.
        **ranges: Ranges of inputs, as in `worst_case`. The trial is then sized for the worst values.

    Returns:
        A `SampleSize`.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> sw.sample_size(trial).size
        22
        >>> sw.sample_size(trial, power=0.9, solve_for="clusters").clusters
        21
    """
    planned = plan_trial(trial, analysis, both_tails, alpha=alpha, test=test, dof=dof, working=working)
    planned = over_ranges(planned, ranges)
    designs, target = start_search(planned, power, proportions, solve_for)
    attrition = check_number("attrition", attrition, SHARE)
    (copies, size), analysed = _solve_reliably(designs, target, solve_for, simulate)
    inflated = partial(allowing_for, attrition)
    if size is not None:
        return SampleSize(designs.trial(copies, inflated(size)), analysed, target, attrition, planned.varied, ())
    recruited, needed = designs.trial(inflated(copies), None), analysed.trial.design.clusters
    notes = coarse_step_notes(designs)
    if inflated(needed) < recruited.design.clusters:
        notes.insert(0, f"{inflated(needed)} clusters would leave the {needed} needed, but not in exact proportions")
    return SampleSize(recruited, analysed, target, attrition, planned.varied, tuple(notes))


@planning_verb
@holding_one_test
def cheapest_design(
    trial: Trial,
    *,
    cost_per_cluster: float,
    cost_per_measurement: float,
    power: float = 0.8,
    proportions: Proportions = "exact",
    analysis: Analysis | None = None,
    alpha: float | None = None,
    test: TestName | None = None,
    dof: Dof = None,
    both_tails: bool = False,
    working: StructureLike | None = None,
    simulate: bool | None = None,
    **ranges: tuple[float, float],
) -> SampleSize:
    """The number of clusters and the size that reach a power at the least cost.

    Args:
        trial: The trial to resize.
        cost_per_cluster: The cost of taking one cluster into the trial.
        cost_per_measurement: The cost of one person in one period. It is paid even if the person drops out.
        power: The power to reach.
        proportions: As in `sample_size`.
        analysis: How the trial will be analysed.
        alpha, test, dof, both_tails, working: As in `power`.
        simulate: As in `power`, for the trial that is returned. The search uses the formula.
        **ranges: Ranges of inputs, as in `worst_case`. The trial is then sized for the worst values.

    Returns:
        A `SampleSize` with its `cost`.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> found = sw.cheapest_design(trial, cost_per_cluster=1000, cost_per_measurement=10)
        >>> found.clusters, found.size
        (15, 22)
    """
    planned = plan_trial(trial, analysis, both_tails, alpha=alpha, test=test, dof=dof, working=working)
    planned = over_ranges(planned, ranges)
    designs, target = start_search(planned, power, proportions)
    per_cluster = check_number("cost_per_cluster", cost_per_cluster, POSITIVE._replace(includes_low=True))
    per_measurement = check_number("cost_per_measurement", cost_per_measurement, POSITIVE)

    def cost(copies: int, size: int) -> float:
        measurements = float(with_size(designs.design, size).cell_sizes.sum(axis=1)[designs.rows(copies)].sum())
        return per_cluster * copies * designs.clusters_per_copy + per_measurement * measurements

    # Only designs that can lose neither a cluster nor a person can be cheapest: walk along them.
    size = designs.best_size(max(designs.copies, designs.fewest_copies))
    copies: int | None = enough_copies(designs, target, size)
    while copies and (fewer := designs.copies_needed(target, designs.best_size(copies), copies)) and fewer < copies:
        copies, size = fewer, designs.best_size(copies)  # The best size can depend on the number of clusters.
    best = (math.inf, 0, 0)
    while copies is not None and cost(copies, 1) < best[0]:
        size = designs.size_needed(target, copies, guess=size) or size
        best = min(best, (cost(copies, size), copies, size))
        if size == 1:
            break
        size = designs.best_size(copies, size - 1)
        copies = designs.copies_needed(target, size, guess=copies)
    least, copies, size = best
    notes = tuple(coarse_step_notes(designs))
    analysed = analysed_power(designs, copies, size, simulate)
    if analysed.power < target - 2 * (analysed.mc_error or 1):
        finding = f"The formula chose this design, but its simulated power is only {analysed.power:.1%}."
        warn(Caution(finding, "Give its trial to sample_size, which raises the size until the target is reached."))
    return SampleSize(designs.trial(copies, size), analysed, target, 0.0, planned.varied, notes, least)
