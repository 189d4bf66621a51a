"""How many clusters to give each sequence."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..model.assumptions import Ranges
from ..planning.allocation_search import best_shares, climb, rounded
from ..planning.planned_trial import plan_trial
from ..planning.ranges import at_worst, least_favourable, over_ranges, spread_over
from ..planning.varied_inputs import crossed
from ..planning.wording import range_lines, range_lists
from ..planning.workload import planning_verb
from ..support.checks import check_whole
from ..support.errors import SwjaxError
from ..support.report import Block, Result, labelled
from ..trial.analysis import Analysis, Dof, TestName
from ..trial.correlations import StructureLike
from ..trial.default_test import holding_one_test
from ..trial.design import stratum_codes, with_rows
from ..trial.trial import Trial, truth_of
from .power import SEARCHED_BY_FORMULA, Analysed, Power, check_side, power_lines, power_of
from .second_opinion import opinion_on

_MOST_ROUNDS = 20


def _pattern(sequence: Any) -> str:
    return " ".join("." if np.isnan(cell) else f"{cell:g}" for cell in sequence)


@dataclass(frozen=True, repr=False)
class Allocation(Analysed, Result):
    """The best numbers of clusters for the sequences, as `optimal_allocation` returns them.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> found = sw.optimal_allocation(trial)
        >>> found.power > found.starting_power
        True
    """

    clusters_per_sequence: tuple[int, ...]
    """In the order of the starting design's `sequences`."""
    shares: tuple[float, ...]
    """The best shares if clusters could be divided, in a trial with many clusters."""
    trial: Trial
    analysed: Power
    """At the worst inputs, if ranges were given."""
    starting_power: float
    _ranges: Ranges

    def _blocks(self) -> list[Block]:
        counts = ", ".join(map(str, self.clusters_per_sequence))
        title = f"Clusters per sequence {counts} give power {self.power:.1%} (from {self.starting_power:.1%})"
        shares = ("best shares", ", ".join(f"{share:.3f}" for share in self.shares))
        design, by_stratum = self.trial.design, []
        for label in dict.fromkeys(design.strata or ()):
            kinds = zip(*truth_of(self.trial).kinds[:2], strict=True)
            rows = [
                f"{count} x {_pattern(design.schedule[row])}" for row, count in kinds if design.strata[row] == label
            ]
            by_stratum.append((f"stratum {label}", "; ".join(rows)))
        lines = [shares, *by_stratum, *range_lines(self._ranges), SEARCHED_BY_FORMULA, *power_lines(self.analysed)]
        return [labelled(title, lines + self._caution_lines)]

    def _values(self) -> dict[str, Any]:
        found = {"clusters_per_sequence": list(self.clusters_per_sequence), "shares": list(self.shares)}
        asked = {"starting_power": self.starting_power, "ranges": range_lists(self._ranges)}
        return found | self.analysed._values() | asked | {"trial": self.trial.to_dict()}


@planning_verb
@holding_one_test
def optimal_allocation(
    trial: Trial,
    *,
    minimum: int = 0,
    analysis: Analysis | None = None,
    alpha: float | None = None,
    test: TestName | None = None,
    dof: Dof = None,
    both_tails: bool = False,
    working: StructureLike | None = None,
    simulate: bool | None = None,
    **ranges: tuple[float, float],
) -> Allocation:
    """Share the trial's clusters among its sequences for the most power.

    Up to 10,000 possible allocations, counted without regard to strata, are all tried, unless each is costly, as in a
    long design. Otherwise the gradient leads to the best shares, they are rounded, and clusters are moved while that
    helps. The result is never worse than the start. Only sequences that have a cluster now are used, and a stratum
    keeps its clusters and its sequences.

    Args:
        trial: The trial, with one size for all clusters.
        minimum: The fewest clusters that a sequence may have, in each stratum that has it.
        analysis: How the trial will be analysed.
        alpha, test, dof, both_tails, working: As in `power`.
        simulate: As in `power`, for the trial that is returned. The search uses the formula.
        **ranges: Ranges of inputs, as in `worst_case`. It is then the worst power that is raised.

    Returns:
        An `Allocation`.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> sorted(sw.optimal_allocation(trial, minimum=1).clusters_per_sequence)
        [3, 6, 6]
    """
    planned = plan_trial(trial, analysis, both_tails, alpha=alpha, test=test, dof=dof, working=working)
    planned = over_ranges(planned, ranges)
    check_side(planned)
    design, (first, start, _) = planned.trial.design, planned.truth.kinds
    strata = stratum_codes(design)[first]
    if np.ndim(design.size):
        raise SwjaxError("optimal_allocation needs one size for all clusters. Give the mean size, with size_cv=.")
    minimum = check_whole("minimum", minimum, 0, int(min(np.bincount(strata, start) // np.bincount(strata))))

    scenarios = crossed(spread_over(planned.varied, 25, least=2))
    shares = best_shares(planned, scenarios, strata, minimum / design.clusters)
    starts = np.array([start] * int(start.min() >= minimum) + [rounded(shares * design.clusters, strata)])
    for _ in range(_MOST_ROUNDS):
        counts, rank = climb(planned, starts, scenarios, strata, minimum)
        allocated = with_rows(design, np.repeat(first, counts))
        best = planned.with_trial(replace(planned.trial, design=allocated))
        worst, least = least_favourable(best)
        if not ranges or least == 0 or least >= rank * (1 - 1e-8):
            break
        # The winner's true worst case lies between the scenarios: add it, and compare again.
        scenarios = {name: np.append(values, worst[name]) for name, values in scenarios.items()}
    analysed = power_of(at_worst(best), simulate)
    starting_power = opinion_on(at_worst(planned), simulate).power
    clusters, of_sequences = (
        np.bincount(planned.truth.treatments.sequences.which[first], each) for each in (counts, shares)
    )
    found = tuple(clusters.astype(int).tolist()), tuple(of_sequences.tolist())
    return Allocation(*found, best.trial, analysed, starting_power, planned.varied)
