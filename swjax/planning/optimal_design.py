"""The cells to measure, and the people in each, that give the most power for a budget."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..messages.errors import POSITIVE, SwjaxError, check_number, check_whole
from ..messages.report import Block, Reported, labelled, table
from ..model.assumptions import Ranges
from ..trial.analysis import Analysis, Dof, TestName
from ..trial.correlations import StructureLike
from ..trial.design import mean_size
from ..trial.lowering import holding_one_test
from ..trial.planned_trial import plan_trial, planning_verb, range_lines, range_lists
from ..trial.trial import Trial, check_trial, size_unit
from .budget_search import BudgetSearch
from .power import SEARCHED_BY_FORMULA, Analysed, Power, check_worth_a_search, power_lines, power_of
from .resized_designs import LARGEST_SIZE, smallest
from .varied_inputs import at_point, crossed, forecasts_at, powers_at
from .worst_case import least_favourable, over_ranges, spread_over

_MOST_ROUNDS = 3
_COST = POSITIVE._replace(includes_low=True)


@dataclass(frozen=True, repr=False, eq=False)
class OptimalDesign(Analysed, Reported):
    """The result of `optimal_design`."""

    trial: Trial
    cost: float
    sizes: Any
    """By sequence of the starting design and by period, with 0 for a cell that is not measured."""
    analysed: Power
    """At the worst inputs, if ranges were given."""
    budget: float
    _ranges: Ranges

    def _blocks(self) -> list[Block]:
        rows = [[f"sequence {k}", *(f"{size or '-'}" for size in row)] for k, row in enumerate(self.sizes.tolist(), 1)]
        left_out = ", ".join(map(str, np.flatnonzero(~self.sizes.any(axis=1)) + 1))
        lines = [("left out", left_out and f"the clusters of sequence {left_out}"), *range_lines(self._ranges)]
        return [
            labelled(
                f"Power {self.power:.1%} at a cost of {self.cost:,.10g} (budget {self.budget:,.10g})",
                [*lines, SEARCHED_BY_FORMULA, *power_lines(self.analysed), *self._caution_lines],
            ),
            table(f"People per {size_unit(self.trial)}", [["period", *map(str, range(1, len(rows[0])))], *rows]),
        ]

    def _values(self) -> dict[str, Any]:
        found = {"cost": self.cost, "budget": self.budget, "sizes": self.sizes.tolist()}
        return found | self.analysed._values() | {"ranges": range_lists(self._ranges), "trial": self.trial.to_dict()}


def _largest_size(trial: Trial, most: int) -> int:
    """Some correlations, such as a negative tau, are impossible in large clusters."""

    def impossible(size: int) -> bool:
        with suppress(SwjaxError):
            return not trial.replace(size=size)
        return True

    return (smallest(impossible, 1, most) or most) - 1 if impossible(most) else most


@planning_verb
@holding_one_test
def optimal_design(
    trial: Trial,
    *,
    budget: float,
    cost_per_measurement: float = 1,
    cost_per_cell: float = 0,
    most: int | None = None,
    analysis: Analysis | None = None,
    alpha: float | None = None,
    test: TestName | None = None,
    dof: Dof = None,
    both_tails: bool = False,
    working: StructureLike | None = None,
    simulate: bool | None = None,
    **ranges: tuple[float, float],
) -> OptimalDesign:
    """The cells to measure, and the people in each, that give the most power for a budget.

    A cross-sectional trial gets a size for each cell, and a cohort gets one for each sequence. The clusters of a
    sequence are alike, and a sequence that is not worth its cost is left out. Adam climbs the gradient of the formula's
    power, with any wrong working correlation held still. A search over the cells follows, and then people are moved
    one at a time. The analysis keeps its model and its estimand, and a design earns nothing from a bias or from a
    standard error that is too small. The variance is within 2% of the least, unless another design has over a point
    more power, by its degrees of freedom.

    Args:
        trial: The trial. Its schedule gives the cells that may be measured, and its sizes are not used.
        budget: The most that the design may cost.
        cost_per_measurement: The cost of one person in one period. It is paid even if the person drops out.
        cost_per_cell: The cost of measuring anybody in one cluster in one period.
        most: The largest size that a cell or a cohort can have.
        analysis: How the trial will be analysed.
        alpha, test, dof, both_tails, working: As in `power`.
        simulate: As in `power`, for the trial that is returned. The search uses the formula.
        **ranges: Ranges of inputs, as in `worst_case`. It is then the worst power that is raised.

    Returns:
        The chosen `trial`, with its `power`, its `cost`, and its `sizes` by sequence and period.

    Examples:
        >>> import swjax as sw
        >>> trial = sw.Trial(sw.stepped_wedge([3] * 4, size=30), sw.ExponentialDecay(0.05, 0.8), sw.Continuous(0.25))
        >>> found = sw.optimal_design(trial, budget=1800, test="t", simulate=False)
        >>> print(f"{found.cost:.0f} {found.analysed.variance:.4f}")
        1800 0.0061
    """
    check_trial(trial)
    costs = check_number("budget", budget, POSITIVE), check_number("cost_per_measurement", cost_per_measurement, _COST)
    per_cell, design = check_number("cost_per_cell", cost_per_cell, _COST), trial.design
    if most is None and not costs[1]:
        raise SwjaxError("With a cost_per_measurement of 0, nothing limits the sizes. Give their limit as most=.")
    most = _largest_size(trial, check_whole("most", LARGEST_SIZE if most is None else most, 1, 10**9))
    if "size" in ranges:
        raise SwjaxError("size cannot be a range here, since it is being chosen. To limit it, give most=.")
    if design.size_cv and trial.correlation.structure.cohort and max(design.clusters_per_sequence) == 1:
        raise SwjaxError(
            "Each sequence has one cohort, whose size cannot be both chosen and left to chance. Leave out size_cv=."
        )
    trial = trial.replace(size=min(most, max(mean_size(design), 2)))
    planned = plan_trial(trial, analysis, both_tails, alpha=alpha, test=test, dof=dof, working=working)
    planned = over_ranges(planned, ranges)
    check_worth_a_search(planned)
    search, scenarios = BudgetSearch(planned, *costs, per_cell, most), crossed(spread_over(planned.varied, 9, least=2))
    if search.least_cost > search.budget:
        raise search.too_small()
    for _ in range(_MOST_ROUNDS):
        sizes = search.best_in(scenarios)
        best = planned.with_trial(search.trial(sizes))
        worst, _ = least_favourable(best)
        if not ranges or at_point(best, worst).power > powers_at(best, forecasts_at(best, scenarios)).min() - 1e-3:
            break
        # The winner's true worst case lies between the scenarios: add it, and search again.
        scenarios = {name: np.append(values, worst[name]) for name, values in scenarios.items()}
    found = best.trial, float(search.cost(sizes)), search.table(sizes).astype(int)
    return OptimalDesign(*found, power_of(at_point(best, worst), simulate), search.budget, planned.varied)
