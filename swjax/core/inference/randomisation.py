"""The randomisation test: the efficient score for the effect, under each allocation of clusters to sequences.

The model is fitted without its treatment columns, so its weights and residuals do not depend on the allocation.
Any treatment column is a combination X of a cluster's *cell columns*, the indicators of its periods. With C_i, u_i
and N_i as in `CellScores`, and O the information on the terms that were fitted,

    S = sum X_i' u_i,    Q = sum X_i' C_i X_i - (sum X_i' N_i) O^-1 (sum X_i' N_i)',    z = c' Q^-1 S / sqrt(c' Q^-1 c).

Each sum takes one entry a cluster from a table of clusters by sequences, so one fit serves every allocation.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..means.mean_model import MeanModel, predictors
from ..numerics.lanes import over_rows, pad_axes
from ..numerics.linalg import cholesky, diagonal, identity, inverse, matvec, transpose
from ..numerics.random import Stream
from ..solvers.problem import Estimate, Problem, State, Status
from ..solvers.replicates import map_replicates, replicate_tolerance, solve_replicates
from .wald import towards

_CLUSTERS_PER_PASS = 16
_VARYING = "effect_sd", "effect_correlation"
_ALLOCATION_BRANCH = 2  # The generators use the first two.


class CellScores(NamedTuple):
    """The fit without treatment, as the test needs it. A cluster that is left out has zeros."""

    precision: Array
    """C_i = D' V^-1 D for the cell columns, (I, T, T): the precision of the period means, on the link's scale."""
    score: Array
    """u_i = D' V^-1 (y - mu) for the cell columns, (I, T)."""
    cross: Array
    """N_i, (I, T, m): the information between the cell columns and the m terms that were fitted."""
    fitted_information: Array
    """O, (m, m)."""
    fitted_score: Array
    """(m,). It is 0 but for the tolerance of the fit, and is projected out so that ties stay ties."""


def _with_trend(own: Array, score: Array, mean: MeanModel) -> CellScores:
    """From each cluster's information and score for its cell columns, and then for the mean's own columns."""
    periods, basis = mean.columns.shape[2], mean.time_basis

    def fitted(rows: Array) -> Array:
        """From a first axis of those columns to one of the terms that were fitted."""
        if basis is None:
            return rows
        time = jnp.sum(jnp.expand_dims(basis, range(2, rows.ndim - basis.ndim + 3)) * rows[:periods, None], axis=0)
        return jnp.concatenate([time, rows[periods:]])

    cross = over_rows(lambda rows: transpose(fitted(transpose(rows))), own)
    totals = fitted(cross.sum(axis=0)), fitted(score.sum(axis=0))
    return CellScores(own[:, :periods, :periods], score[:, :periods], cross[:, :periods], *totals)


def cell_scores(problem: Problem, estimate: Estimate, rows: Array | None = None) -> CellScores:
    """Columns of zeros count as left out. With `rows` (I, lanes), each cluster's scores are in that row of the data."""
    mean, (periods, columns) = problem.mean, problem.mean.columns.shape[2:4]
    by_period = problem._replace(mean=mean._replace(time_basis=None, offset=predictors(mean, estimate.theta)))
    theta = jnp.zeros((periods + columns, *estimate.theta.shape[1:]), estimate.theta.dtype)
    own, _, _, score, weight, _ = by_period.information_at(estimate._replace(theta=theta))
    own, score = own * weight[:, None, None], score * weight[:, None]
    if rows is not None:
        own, score = jnp.take_along_axis(own, rows[:, None, None], 0), jnp.take_along_axis(score, rows[:, None], 0)
    return _with_trend(own, score, mean)


def without_varying_effect(problem: Problem) -> Problem:
    """The fit without treatment must not know the allocation, which a random effect of the treatment would tell it."""
    structure, fixed = problem.estimator.structure, problem.estimator.fixed
    kept = [k for k, name in enumerate(structure.parameters) if name not in _VARYING]
    if len(kept) == len(structure.parameters):
        return problem
    terms, fixed = structure.without(_VARYING), None if fixed is None else fixed[np.array(kept, int)]
    return problem._replace(estimator=replace(problem.estimator, structure=terms, fixed=fixed))


def _table(scores: CellScores, sequences: Array) -> Array:
    """X' times (u, C X, N O^-1/2) for each cluster in each sequence: (I, S, k, 1 + k + m), without lanes."""
    information = scores.fitted_information
    _, whiten = cholesky(information + jnp.diag(diagonal(information) == 0).astype(information.dtype))
    cross = jnp.einsum("ilm,nm->iln", scores.cross, whiten, precision="highest")
    efficient = scores.score - jnp.sum(cross * matvec(whiten, scores.fitted_score)[None, None], axis=2)
    parts = [
        jnp.einsum("slk,il->isk", sequences, efficient, precision="highest")[..., None],
        jnp.einsum("slk,ilt,stj->iskj", sequences, scores.precision, sequences, precision="highest"),
        jnp.einsum("slk,ilm->iskm", sequences, cross, precision="highest"),
    ]
    return jnp.concatenate(parts, axis=3)


def _statistic(sums: Array, contrast: Array) -> Array:
    """z from the table's sums over clusters, (k, 1 + k + m) and then lanes."""
    columns, number = len(contrast), jnp.finfo(sums.dtype)
    score, own, cross = sums[:, 0], sums[:, 1 : 1 + columns], sums[:, 1 + columns :]
    # The ridge gives z = 0 to an allocation under which missing cells leave the effect unidentified.
    ridge = number.eps**0.75 * diagonal(own).sum(axis=0) + number.tiny**0.25
    information = own - jnp.sum(cross[:, None] * cross[None], axis=2) + identity(own) * ridge[None, None]
    contrast = pad_axes(contrast, score.ndim)
    solved = contrast / information[0] if columns == 1 else matvec(inverse(information), contrast)
    return jnp.sum(solved * score, axis=0) * jax.lax.rsqrt(jnp.abs(jnp.sum(solved * contrast, axis=0)))


def score_statistics(scores: CellScores, sequences: Array, contrast: Array, allocations: Array) -> Array:
    """z for each row of `allocations` (P, I), which gives each cluster's sequence. There are no lanes here.

    `sequences` (S, T, k) holds each sequence's treatment columns, and `contrast` (k,) their weights in the effect.
    """
    table = _table(scores, sequences)
    entries = table.reshape(*table.shape[:2], -1)

    def add(sums: Array, cluster: tuple[Array, Array]) -> tuple[Array, None]:
        by_sequence, allocated = cluster
        return sums + by_sequence.at[allocated].get(mode="promise_in_bounds"), None

    zeros = jnp.zeros((len(allocations), entries.shape[2]), table.dtype)
    sums, _ = jax.lax.scan(add, zeros, (entries, allocations.T), unroll=_CLUSTERS_PER_PASS)
    return _statistic(sums.T.reshape(*table.shape[2:], -1), contrast)


def tie_tolerance(statistics: Any) -> Any:
    """Statistics this close are equal but for rounding, as under the two mirror images of a parallel trial."""
    return float(jnp.finfo(statistics.dtype).eps) ** 0.5 * abs(statistics).max()


def share_as_extreme(side: ArrayLike, observed: Array, statistics: Array, sampled: ArrayLike) -> Array:
    """The p-value. Sampled allocations are joined by the observed one; a full list holds it already."""
    threshold = towards(side, observed) - tie_tolerance(statistics)
    extra = jnp.asarray(sampled).astype(observed.dtype)
    extreme = jnp.sum(towards(side, statistics) >= threshold).astype(observed.dtype)
    return jnp.where(jnp.isfinite(observed + statistics.sum()), (extreme + extra) / (len(statistics) + extra), jnp.nan)


class Rerandomisation(NamedTuple):
    """The third step of a simulation. Each replicate takes one of P allocations as its own, so any list is exact."""

    allocations: Any
    """(P, I): each cluster's sequence."""
    clusters: Any
    """(P, I): the cluster that each row of the schedule is dealt."""
    rows: Any
    """(P, I): each cluster's row of the schedule."""
    sequences: Any
    """(S, T, k): each sequence's treatment columns."""
    weights: Any
    """(k,): their weights in the effect."""
    offsets: Any
    """(2, I, T): what the margin adds to the predictor, and what the true effect adds."""
    sides: Any
    """(2,): those of the tests of these two effects."""
    observed: Any = None
    """For data that are given: the number of their allocation, in place of a random one."""

    def _own(self, stream: Stream) -> Array:
        if self.observed is not None:
            return jnp.full(stream.replicates.shape, self.observed)
        return stream.branch(_ALLOCATION_BRANCH).bits(())[0] % jnp.uint32(len(self.allocations))

    def order(self, stream: Stream) -> Array:
        """The cluster that each row is dealt in each replicate."""
        return self.clusters[self._own(stream)].T

    def shares(self, scores: CellScores, own: Array, at_once: bool) -> Array:
        """(2, lanes): the p-value on each side, where each lane's allocation is the one numbered `own`."""

        # A CPU goes lane by lane: the allocations are then the long axis, and one lane's sums stay in the cache.
        def in_lane(lane: Array) -> Array:
            part = jax.tree.map(lambda array: jnp.take(array, lane, axis=-1, mode="clip"), scores)
            statistics = score_statistics(part, self.sequences, self.weights, self.allocations)
            return jax.vmap(lambda side: share_as_extreme(side, statistics[own[lane]], statistics, False))(self.sides)

        return (jax.vmap(in_lane) if at_once else partial(jax.lax.map, in_lane))(jnp.arange(len(own))).T

    def p_values(self, stream: Stream, problem: Problem, lanes: int, count: Array | None) -> Array:
        """(2, replicates): of the margin, and of the true effect. NaN where the fit without treatment fails."""
        problem = jax.lax.stop_gradient(problem)  # A share of allocations moves in steps.
        mean, dtype = problem.mean, self.offsets.dtype
        covariates = mean.columns[:, :, :, len(self.weights) :]
        untreated = mean._replace(columns=covariates, contrast=mean.contrast[len(self.weights) :])

        def tested(part: Problem, state: State, own: Array) -> Array:
            found = self.shares(cell_scores(part, state.estimate, self.rows[own].T), own, stream.accelerated)
            return jnp.where((state.status <= int(Status.BOUNDARY))[None], found, jnp.nan)

        def test_at(which: Array, p_values: Array) -> Array:
            offset = self.offsets[which][problem.groups.cluster][:, None, :, None]
            offset = offset if mean.offset is None else offset + mean.offset
            null = without_varying_effect(problem)._replace(mean=untreated._replace(offset=offset))
            state = solve_replicates(null, tolerance=replicate_tolerance(dtype), lanes=lanes, count=count)
            found = map_replicates(tested, null, state, lanes, count, self._own(stream))
            return jnp.where(jnp.arange(2)[:, None] >= which, found, p_values)

        # Where the true effect is the margin, one fit serves both tests.
        fits = 1 + jnp.any(self.offsets[0] != self.offsets[1])
        return jax.lax.fori_loop(0, fits, test_at, jnp.zeros((2, len(stream.replicates)), dtype))
