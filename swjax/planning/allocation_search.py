"""The search behind `optimal_allocation`: descent over shares, and then moves of whole clusters."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.optimize import LinearConstraint, minimize

from ..core.planning.forecast import forecast
from ..model.formula import Formula
from ..support.bridge import numpy_kernel
from ..support.checks import Floats
from ..support.errors import warn
from .planned_trial import PlannedTrial
from .varied_inputs import Points, point_count, power_ranks, reduced_forecasts, subset

Counts = NDArray[np.int64]

_MOST_STEPS = 600
_LEAST_PART = 1e-6  # Without a sequence, the effect may not be identified.
_SHARPNESS = 300.0
_MOST_CANDIDATES = 10_000
_OPERATIONS_PER_ROUND = 2e9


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

    found, identified = reduced_forecasts(len(candidates) * each, block)
    side, margin, _ = planned.hypothesis
    effect: Any = np.where(found.effect == margin, margin + (side or 1), found.effect)
    with np.errstate(all="ignore"):
        ranks = power_ranks(planned, found._replace(effect=effect))
    worst = np.where(identified & np.isfinite(ranks), ranks, -np.inf).reshape(-1, each).min(axis=1)
    if planned.analysis.estimand != "average":
        return worst
    # The average must stay one over the same exposure times.
    longest = planned.truth.treatments.exposure[planned.truth.kinds.first, :, 0].max(axis=1)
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
    costly = variances * planned.formula.operations > _OPERATIONS_PER_ROUND
    while True:
        guess = costly and best.max() > minimum
        rivals = _promising_rivals(best, strata, minimum, judge) if guess else _rivals(best, strata, minimum)
        rivals = rivals[~((rivals - best) @ (strata[:, None] == np.unique(strata))).any(axis=1)]
        found = judge(rivals)
        if not found.max() > rank * (1 + 1e-12 * np.sign(rank)):
            return best, float(rank)
        best, rank = rivals[found.argmax()], found.max()
