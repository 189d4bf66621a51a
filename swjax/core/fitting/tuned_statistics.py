"""The data of the tuned path. F^-1 is tridiagonal, so every quadratic form in it is a mix of three sums.

Periods are the first axis.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..numerics.lanes import floating, pad_axes, stored


class LagSums(NamedTuple):
    """The sums of a_t b_t over all periods and over the inner ones, and of a_t b_t+1 + a_t+1 b_t."""

    every: Array
    inner: Array
    adjacent: Array


class CohortStatistics(NamedTuple):
    """All that a fit needs. Clusters of size 0 are padding, and so are rows of zeros after `periods`."""

    schedule: Array
    """(T, I)."""
    size: Array
    """(I,)."""
    means: Array
    """(T, I)."""
    periods: Array
    within: LagSums
    """Of each person's deviations from their cluster's means, added over people."""


def total(terms: Array) -> Array:
    return stored(stored(terms).sum(axis=0))


def dot(a: Array, b: Array) -> Array:
    return stored(jnp.sum(stored(a) * stored(b), axis=0))


def _is_inner(like: Array, periods: Array) -> Array:
    period = pad_axes(jnp.arange(len(like)), like.ndim)
    return stored(((period > 0) & (period < periods - 1)).astype(like.dtype))


def three_sums(a: Array, b: Array, periods: Array) -> LagSums:
    adjacent = jnp.sum(a[:-1] * b[1:] + a[1:] * b[:-1], axis=0)
    return LagSums(jnp.sum(a * b, axis=0), jnp.sum(a * b * _is_inner(a, periods), axis=0), adjacent)


def decay_form(sums: LagSums, rho: Array) -> Array:
    """(1 - rho^2) a' F^-1 b."""
    rho = rho.reshape((1,) * (sums.every.ndim - rho.ndim) + rho.shape)
    return sums.every + rho * (rho * sums.inner - sums.adjacent)


def apply_decay_form(vectors: Array, periods: Array, rho: Array) -> Array:
    """(1 - rho^2) F^-1 v, for vectors (T, I)."""
    padded = stored(jnp.pad(stored(vectors), [(1, 1)] + [(0, 0)] * (vectors.ndim - 1)))
    rho = rho[None, None]
    return padded[1:-1] * (1 + _is_inner(vectors, periods) * rho**2) - rho * (padded[2:] + padded[:-2])


def pooled_sums(deviations: Array, periods: Array) -> LagSums:
    return jax.tree.map(total, three_sums(deviations, deviations, periods))


def cohort_statistics(outcomes: Array, schedule: ArrayLike) -> CohortStatistics:
    """Reduce complete Gaussian cohorts to what `fit_cohorts` needs.

    Args:
        outcomes: (I, N, T), for clusters, people and periods.
        schedule: (I, T), with 0 for control and 1 for treated.

    Returns:
        The cluster-period means, and three sums of the deviations from them.

    Examples:
        >>> import jax.numpy as jnp
        >>> from swjax import core
        >>> core.cohort_statistics(jnp.ones((2, 22, 3)), jnp.array([[0, 1, 1], [0, 0, 1]])).size.tolist()
        [22.0, 22.0]
    """
    outcomes = floating(outcomes)
    chex.assert_rank(outcomes, 3)
    clusters, size, periods = outcomes.shape
    chex.assert_shape(jnp.asarray(schedule), (clusters, periods))
    means = outcomes.mean(axis=1, keepdims=True)
    return CohortStatistics(
        jnp.asarray(schedule, outcomes.dtype).T,
        jnp.full(clusters, size, outcomes.dtype),
        means[:, 0].T,
        jnp.asarray(periods),
        pooled_sums((outcomes - means).reshape(-1, periods).T, jnp.asarray(periods)),
    )
