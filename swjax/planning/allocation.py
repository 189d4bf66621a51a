"""How many clusters to give each sequence: by descent over shares, and then by moves of whole clusters."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.optimize import LinearConstraint, minimize

from ..core.formula.forecast import forecast
from ..messages.errors import Floats, SwjaxError, check_whole, warn
from ..messages.report import Block, Reported, labelled
from ..model.assumptions import Ranges
from ..model.formula import Formula
from ..runtime.bridge import numpy_kernel
from ..schedules.terms import pivot_of
from ..schedules.treatments import Treatments
from ..trial.analysis import Analysis, Dof, TestName
from ..trial.correlations import StructureLike
from ..trial.design import stratum_codes, treatments_of, with_rows
from ..trial.lowering import holding_one_test
from ..trial.planned_trial import PlannedTrial, plan_trial, planning_verb, range_lines, range_lists
from ..trial.trial import Trial, truth_of
from .power import SEARCHED_BY_FORMULA, Analysed, Power, check_side, opinion_on, power_lines, power_of
from .varied_inputs import Points, crossed, point_count, power_ranks, reduced_forecasts, subset
from .worst_case import at_worst, least_favourable, over_ranges, spread_over

Counts = NDArray[np.int64]

_MOST_STEPS = 600
_LEAST_PART = 1e-6  # Without a sequence, the effect may not be identified.
_SHARPNESS = 300.0
_MOST_CANDIDATES = 10_000
_PASSES_TO_A_LIMIT = 20
"""Where the analysis estimates a wrong structure, each variance takes about so many."""
_OPERATIONS_PER_ROUND = 2e9
_MOST_ROUNDS = 20


def _loss_and_slopes(formula: Formula, margin: Array, shares: Array) -> tuple[Array, Array]:
    """A smooth maximum over the scenarios of log(variance / distance^2), and its gradient in the shares."""

    def loss(shares: Array) -> Array:
        found = forecast(*formula.weighted(shares[:, None]).arguments)
        distances = jnp.where(found.effect == margin, 1, found.effect - margin)
        return jax.nn.logsumexp(_SHARPNESS * jnp.log(found.variance / distances**2)) / _SHARPNESS

    return jax.value_and_grad(loss)(shares)


_judge_shares = numpy_kernel(_loss_and_slopes, work="lanes")


def best_shares(planned: PlannedTrial, scenarios: Points, strata: Counts, floor: float) -> Floats:
    """Each share is `floor`, and a part of what its stratum has to spare."""
    formula = planned.at_points(scenarios)
    # A gradient costs about three values. Most steps go unused, which leaves room to estimate a working correlation.
    formula.with_options(working=None).check_work(3 * _MOST_STEPS * point_count(scenarios))
    formula, members = formula.with_options(error=None), 1.0 * (np.unique(strata)[:, None] == strata)
    weight = formula.rows.weight[:, 0]
    spare = members @ (weight / weight.sum() - floor) @ members

    def loss(parts: Floats) -> tuple[float, Floats]:
        value, slopes = _judge_shares(formula, planned.hypothesis.margin, floor + spare * parts)
        return (value, spare * slopes) if np.isfinite([value, *slopes]).all() else (np.inf, np.zeros_like(parts))

    found = minimize(
        loss,
        1 / (members.sum(axis=1) @ members),
        jac=True,
        method="SLSQP",
        bounds=[(_LEAST_PART, 1)] * len(strata),
        constraints=LinearConstraint(members, 1, 1),
        options={"maxiter": _MOST_STEPS, "ftol": 1e-10},
    )
    if not found.success:
        warn(
            "The search for the best shares stopped before it converged, so `shares` may not be the best. "
            "Use `clusters_per_sequence`, which comes from comparing allocations of whole clusters."
        )
    return floor + spare * found.x / (members @ found.x @ members)


def rounded(clusters: Floats, strata: Counts) -> Counts:
    """By largest remainder, in each stratum."""
    counts = np.floor(clusters + 1e-9).astype(int)
    for rows in (np.flatnonzero(strata == stratum) for stratum in np.unique(strata)):
        left = (clusters - counts)[rows]
        counts[rows[np.argsort(-left)[: round(left.sum())]]] += 1
    return counts


def _rivals(counts: Counts, strata: Counts, minimum: int) -> Counts:
    """Every allocation, if they are few. Otherwise those reached by moving one cluster, or two."""
    sequences = len(counts)
    places = counts.sum() - minimum * sequences + sequences - 1
    if math.comb(places, sequences - 1) <= _MOST_CANDIDATES:
        bars = np.array(list(itertools.combinations(range(places), sequences - 1)))
        return np.diff(bars, prepend=-1, append=places) - 1 + minimum
    unit = np.eye(sequences, dtype=int)
    moves = (unit[:, None] - unit[None])[strata[:, None] == strata]
    if len(moves) ** 2 / 4 <= _MOST_CANDIDATES:
        moves = (moves[:, None] + moves[None]).reshape(-1, sequences)
    rivals = counts + np.unique(moves, axis=0)
    return rivals[rivals.min(axis=1) >= minimum]


def _promising_rivals(counts: Counts, strata: Counts, minimum: int, judge: Callable[[Counts], Floats]) -> Counts:
    """Where rivals are costly: move clusters from the sequences that miss one least to those that gain most."""
    unit = np.eye(len(counts), dtype=int)
    all_givers = np.flatnonzero(counts > minimum)
    all_givers, all_takers = (
        all_givers[np.argsort(-judge(counts - unit[all_givers]))],
        np.argsort(-judge(counts + unit)),
    )
    rivals = [counts]
    for stratum in np.unique(strata):
        givers, takers = (rows[strata[rows] == stratum] for rows in (all_givers, all_takers))
        single = (unit[takers[:4], None] - unit[None, givers[:4]]).reshape(-1, len(counts))
        several = np.cumsum(unit[takers[: len(givers)]] - unit[givers], axis=0)[: len(takers) // 2]
        rivals += [counts + single, counts + several]
    return np.vstack(rivals)


def _worst_ranks(planned: PlannedTrial, candidates: Counts, scenarios: Points) -> Floats:
    each = point_count(scenarios)

    def block(at: Any) -> Formula:
        return planned.at_points(subset(scenarios, at % each)).weighted(candidates[at // each].T * 1.0)

    terms = planned.terms
    treatments = [terms._replace(weights=own).contrast() for own in terms.by_treatment.values()]
    found, identified = reduced_forecasts(len(candidates) * each, block, treatments)
    side, margin, _ = planned.hypothesis
    effect: Any = np.where(found.effect == margin, margin + (side or 1), found.effect)
    with np.errstate(all="ignore"):
        ranks = power_ranks(planned, found._replace(effect=effect))
    worst = np.where(identified & np.isfinite(ranks), ranks, -np.inf).reshape(-1, each).min(axis=1)
    if planned.analysis.estimand != "average":
        return worst
    # The average must stay one over the same exposure times.
    longest = planned.truth.treatments.exposure[planned.truth.kinds.first, :, pivot_of(planned.target.weights)].max(
        axis=1
    )
    return np.where(candidates[:, longest == longest.max()].any(axis=1), worst, -np.inf)


def climb(
    planned: PlannedTrial, starts: Counts, scenarios: Points, strata: Counts, minimum: int
) -> tuple[Counts, float]:
    """The best allocation that moves from the best start reach, and its rank in the worst scenario."""

    def judge(candidates: Counts) -> Floats:
        return _worst_ranks(planned, candidates, scenarios)

    found = judge(starts)
    best, rank = starts[found.argmax()], found.max()
    variances = len(best) ** 2 * point_count(scenarios)
    if planned.formula.iterates:
        variances *= _PASSES_TO_A_LIMIT
    costly = variances * planned.formula.operations > _OPERATIONS_PER_ROUND
    while True:
        guess = costly and best.max() > minimum
        rivals = _promising_rivals(best, strata, minimum, judge) if guess else _rivals(best, strata, minimum)
        rivals = rivals[~((rivals - best) @ (strata[:, None] == np.unique(strata))).any(axis=1)]
        found = judge(rivals)
        if not found.max() > rank * (1 + 1e-12 * np.sign(rank)):
            return best, float(rank)
        best, rank = rivals[found.argmax()], found.max()


def _pattern(treatments: Treatments, row: int) -> str:
    if treatments.several:
        return " ".join(cell or "." for cell in treatments.cells[row])
    return " ".join("." if np.isnan(cell) else f"{cell:g}" for cell in treatments.any[row])


@dataclass(frozen=True, repr=False)
class Allocation(Analysed, Reported):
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
                f"{count} x {_pattern(treatments_of(design), row)}"
                for row, count in kinds
                if design.strata[row] == label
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
