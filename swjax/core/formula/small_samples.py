"""The mean and the degrees of freedom of the sandwich variances, which need no data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.lanes import in_blocks, weighted_sum
from ..numerics.linalg import inner, matvec, observed_inverse, outer, transpose
from ..solvers.equations import ClusterInformation, from_matrices
from ..solvers.leverage import exact_powers
from ..solvers.sandwich import DEFAULT_ZETA, Moments, moments, score_weights


class Sandwiches(NamedTuple):
    """BC0 to BC3, on the first axis."""

    weights: Array
    """The a_i, (4, I, p)."""
    moments: Moments


def planned_sandwiches(information: ClusterInformation, contrast: Array) -> Sandwiches:
    weights = score_weights(information, contrast, exact_powers(information, contrast[None]), DEFAULT_ZETA)
    return Sandwiches(weights, jax.vmap(lambda a: moments(information, a))(weights))


def mean_under_truth(information: ClusterInformation, meats: Array, weights: Array) -> Array:
    """The mean of sum (a_i' U_i)^2 at the fit, when the scores at the true coefficients have the covariances `meats`.

    Fitting takes b_i' sum U_j from each term, where b_i = O^-1 O_i a_i.
    """
    taken, weight = information.solve(information.times(weights)), information.weight
    own = jnp.sum(jax.vmap(matvec)(meats, weights) * (weights - 2 * taken), axis=1)
    pooled = jnp.sum(jax.vmap(matvec, (None, 0))(weighted_sum(weight, meats), taken) * taken, axis=1)
    return weighted_sum(weight, own + pooled)


def sandwiches_over_sizes(information: ClusterInformation, contrast: Array, kinds: int) -> Sandwiches:
    """When the rows are the possible sizes of a few kinds of cluster, the moments are averages over those sizes.

    A cluster's leverage is the one that it has when all other clusters bring their average information. This also
    holds for a kind with less than one cluster.
    """

    def by_kind(rows: Array) -> Array:
        return rows.reshape(kinds, -1, *rows.shape[1:])

    clusters = by_kind(information.weight).sum(axis=1)
    chances = by_kind(information.weight) / jnp.where(clusters > 0, clusters, 1)[:, None]

    def average(rows: Array) -> Array:
        return jax.vmap(weighted_sum)(chances, by_kind(rows))

    def among(own: Array, others: Array, contrast: Array) -> tuple[Array, Array]:
        alone = from_matrices(own[None], jnp.zeros_like(own[:1]), jnp.ones_like(own[0, :1]))
        found = planned_sandwiches(alone._replace(total=others + own, bread=observed_inverse(others + own)), contrast)
        return found.weights[:, 0], found.moments.trace

    others = information.total[None] - jnp.minimum(clusters, 1)[:, None, None] * average(information.own)
    sizes, lanes = len(information.weight) // kinds, others.shape[3:]

    # The rows become lanes. Under `vmap`, each root would take its most iterations.
    def as_lanes(rows: Array, axes: int) -> Array:
        whole = jnp.broadcast_to(rows, (kinds * sizes, *rows.shape[1 : 1 + axes], *lanes))
        return jnp.moveaxis(whole, 0, -1).reshape(*rows.shape[1 : 1 + axes], -1)

    def as_rows(laned: Array) -> Array:
        return jnp.moveaxis(laned.reshape(*laned.shape[:-1], *lanes, -1), -1, 1)

    given = as_lanes(information.own, 2), as_lanes(jnp.repeat(others, sizes, axis=0), 2), as_lanes(contrast[None], 1)
    weights, diagonals = map(as_rows, in_blocks(among, given, sizes))

    def averaged_moments(a: Array, diagonal: Array) -> Moments:
        pulled = information.times(a)
        each = average(jax.vmap(outer)(information.solve(pulled), pulled))
        pooled = weighted_sum(clusters, each)
        with_itself = weighted_sum(clusters, jax.vmap(lambda matrix: inner(matrix, transpose(matrix)))(each))
        off_diagonal = jnp.maximum(inner(pooled, transpose(pooled)) - with_itself, 0)
        weight = information.weight
        return Moments(weighted_sum(weight, diagonal), weighted_sum(weight, diagonal**2) + off_diagonal)

    return Sandwiches(weights, jax.vmap(averaged_moments)(weights, diagonals))
