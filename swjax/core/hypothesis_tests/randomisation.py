"""The randomisation test: the efficient score for the effect, under each allocation of clusters to sequences.

The model is fitted without its treatment columns, so its weights and residuals do not depend on the allocation.
Any treatment column is a combination X of a cluster's *cell columns*, the indicators of its periods. With C_i, u_i
and N_i as in `CellScores`, and O the information on the terms that were fitted,

    S = sum X_i' u_i,    Q = sum X_i' C_i X_i - (sum X_i' N_i) O^-1 (sum X_i' N_i)',    z = c' Q^-1 S / sqrt(c' Q^-1 c).

Each sum takes one entry a cluster from a table of clusters by sequences, so one fit serves every allocation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike

from ..fitting.problem import Estimate, Problem
from ..model.mean import predictors
from ..numerics.lanes import over_rows, pad_axes
from ..numerics.linalg import cholesky, congruence, diagonal, identity, inverse, matmul, matvec, transpose

_CLUSTERS_PER_PASS = 16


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


def scores_with_trend(precision: Array, score: Array, time_basis: Array | None) -> CellScores:
    """For a model without covariates. `time_basis` is (T, m), or None for an effect for each period."""
    if time_basis is None:
        return CellScores(precision, score, precision, precision.sum(axis=0), score.sum(axis=0))
    cross, basis = over_rows(lambda own: matmul(own, time_basis), precision), transpose(time_basis)
    return CellScores(precision, score, cross, matmul(basis, cross.sum(axis=0)), matvec(basis, score.sum(axis=0)))


def cell_scores(problem: Problem, estimate: Estimate) -> CellScores:
    """For a model with any covariates, without lanes. Columns of zeros count as left out."""
    mean, (periods, columns), dtype = problem.mean, problem.mean.columns.shape[2:], estimate.theta.dtype
    by_period = mean._replace(time_basis=None, offset=predictors(mean, estimate.theta))
    own, total, _, score, *_ = problem._replace(mean=by_period).information(
        jnp.zeros(periods + columns, dtype), estimate.gamma
    )
    time = jnp.eye(periods, dtype=dtype) if mean.time_basis is None else mean.time_basis
    fitted = block_diag(time, jnp.eye(columns, dtype=dtype))
    return CellScores(
        own[:, :periods, :periods],
        score[:, :periods],
        over_rows(lambda rows: matmul(rows, fitted), own[:, :periods]),
        congruence(fitted.T, total),
        matvec(fitted.T, score.sum(axis=0)),
    )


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


def tie_tolerance(like: Array) -> float:
    """Statistics this close are equal but for rounding, as under the two mirror images of a parallel trial."""
    return float(jnp.finfo(like.dtype).eps) ** 0.5


def share_as_extreme(observed: Array, statistics: Array, sampled: ArrayLike) -> Array:
    """The two-sided p-value. Sampled allocations are joined by the observed one; a full list holds it already."""
    threshold = jnp.abs(observed) - tie_tolerance(observed) * (1 + jnp.abs(observed))
    extra = jnp.asarray(sampled).astype(observed.dtype)
    extreme = jnp.sum(jnp.abs(statistics) >= threshold).astype(observed.dtype)
    return jnp.where(jnp.isfinite(observed + statistics.sum()), (extreme + extra) / (len(statistics) + extra), jnp.nan)


def randomisation_p_value(
    scores: CellScores, sequences: Array, contrast: Array, observed: Array, allocations: Array, sampled: ArrayLike
) -> Array:
    """The p-value of the `observed` allocation (I,), or NaN where the scores are not finite.

    `scores` may carry lanes, and then `observed` may too. The other arguments never do: all lanes share them.
    """
    if scores.score.ndim == 2:
        rows = jnp.concatenate([observed[None].astype(allocations.dtype), allocations])
        statistics = score_statistics(scores, sequences, contrast, rows)
        return share_as_extreme(statistics[0], statistics[1:], sampled)

    # Lane by lane, the allocations are the long axis, and one lane's sums stay in the cache.
    def in_lane(lane: Array) -> Array:
        own, allocated = jax.tree.map(lambda array: jnp.take(array, lane, axis=-1, mode="clip"), laned)
        return randomisation_p_value(own, sequences, contrast, allocated, allocations, sampled)

    laned = scores, pad_axes(observed, 2)
    return jax.lax.map(in_lane, jnp.arange(max(array.shape[-1] for array in jax.tree.leaves(laned))))
