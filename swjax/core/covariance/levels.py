"""The one elimination of random effects, level by level.

A level sees the period means of what lies below it, with their sampling covariance N = M^-1, and gives them the
precision W = (N + S)^-1. That is the M of the level above. The covariance S of a level's own effects is never inverted,
so a variance of 0 is an ordinary point. Arrays have a row for each of the level's units, or one row for all.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.lanes import over_rows, stored
from ..numerics.linalg import (
    congruence,
    diagonal,
    diagonal_matrix,
    identity,
    masked_inverse,
    matmul,
    matvec,
    observed_inverse,
    observed_log_determinant,
)


class Level(NamedTuple):
    """Of the subclusters, or of the clusters."""

    sampling: Array
    """N, (U, T, T), or its diagonal."""
    block: Array
    """S."""
    means: Array
    """W."""
    weigh: Callable[[Array], Array]
    """W v, for vectors (U, T)."""

    @property
    def _is_diagonal(self) -> bool:
        return self.sampling.ndim < self.means.ndim

    def average(self, sums: Array) -> Array:
        """N v."""
        return stored(self.sampling * sums) if self._is_diagonal else jax.vmap(matvec)(self.sampling, sums)

    def posterior(self, precision: Array) -> Array:
        """The covariance of the period effects down to this level, given its period means' precision under V."""
        if not self._is_diagonal:
            return self.sampling - over_rows(congruence, self.sampling, precision)
        return stored(jax.vmap(lambda n, q: n[None] * (identity(q) - n[:, None] * q))(self.sampling, precision))

    @property
    def gain(self) -> Array:
        """K = (S^-1 + M)^-1: the posterior covariance, if no level lies above."""
        return self.posterior(self.means)

    @property
    def log_determinant(self) -> Array:
        """log|Id + M S|."""

        def of_one(sampling: Array, block: Array) -> Array:
            seen = diagonal(sampling := _as_matrix(sampling, block)) > 0
            whole = jnp.where(seen[:, None] & seen[None], sampling + block, 0)
            return observed_log_determinant(whole) - observed_log_determinant(sampling)

        return over_rows(of_one, self.sampling, self.block)


def _as_matrix(sampling: Array, block: Array) -> Array:
    return diagonal_matrix(sampling) if sampling.ndim < block.ndim else sampling


def reciprocal(values: Array) -> Array:
    return stored(jnp.where(values > 0, 1 / jnp.where(values > 0, values, 1), 0))


def level_above(sampling: Array, blocks: Array) -> Level:
    """From N, which is 0 in the periods that are not measured."""

    def inverted(own: Array, block: Array) -> Array:
        return masked_inverse(_as_matrix(own, block) + block, (own if own.ndim < block.ndim else diagonal(own)) > 0)

    means = over_rows(inverted, sampling, blocks)
    return Level(sampling, blocks, means, partial(over_rows, matvec, means))


def next_level(precision: Array, blocks: Array) -> Level:
    """From M, or its diagonal."""
    return level_above(over_rows(reciprocal if precision.ndim < blocks.ndim else observed_inverse, precision), blocks)


def level_of_two(precision: Array, block: Array) -> tuple[Array, Array]:
    """The gain and the log determinant for one unit with two effects. Neither M nor S need have an inverse."""
    (a, b), (c, d) = identity(precision) + matmul(precision, block)
    determinant = a * d - b * c
    adjugate = jnp.stack([jnp.stack([d, -b]), jnp.stack([-c, a])])
    return matmul(block, adjugate) / determinant[None, None], jnp.log(determinant)
