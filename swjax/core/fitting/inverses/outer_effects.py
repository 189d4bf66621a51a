"""Any list of random terms, for a Gaussian outcome.

The innermost level is a structure like any other. Where there is more, each cluster has further effects u with a
covariance G, which enter its periods through a frame F. With M = F' Z' V^-1 Z F from the inner inverse, Woodbury's
formula takes (Z' V^-1 a)' F K F' (Z' V^-1 b) from each product a' V^-1 b, where K = (G^-1 + M)^-1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...model.cells import Cells
from ...model.families import GAUSSIAN, Family
from ...model.groups import Groups
from ...model.mean import MeanModel, predictors
from ...model.random_terms import Components, Nesting, RandomTerms, innermost_level
from ...model.structures import Structure
from ...numerics.lanes import near, over_rows, weighted_sum
from ...numerics.linalg import congruence, diagonal, identity, log_pivots, masked_inverse, matmul, matvec, transpose
from ..information import ClusterInformation, from_matrices
from .interface import Inverse, ResidualSums


def by_subcluster(groups: Groups, nesting: Nesting) -> Groups:
    """With the subclusters, if there are any, in the place of the clusters."""
    if nesting.subcluster is None or nesting.parent is None:
        return groups
    return groups._replace(cluster=nesting.subcluster, weight=groups.weight[nesting.parent])


def over_subclusters(values: Array, nesting: Nesting, clusters: int) -> Array:
    if nesting.parent is None:
        return values
    values = jnp.broadcast_to(values, (len(nesting.parent), *values.shape[1:]))
    return jax.ops.segment_sum(values, nesting.parent, clusters, indices_are_sorted=True)


def cluster_blocks(terms: RandomTerms, parts: Components, lags: Array, nesting: Nesting) -> Array:
    """The covariance of each cluster's own effects in its periods. One row may stand for all."""
    block = parts.cluster_block(lags)[None]
    if not terms.has("effect_sd"):
        return block
    assert nesting.treatment is not None
    return block + parts.treatment_blocks(nesting.treatment)


def _gain_of_periods(own: Array, block: Array) -> tuple[Array, Array]:
    """K and log|Id + M G|, without G^-1, which may not exist."""
    seen = diagonal(own) > 0
    sampling = masked_inverse(own, seen)
    gain = sampling - congruence(sampling, masked_inverse(sampling + block, seen))
    return gain, jnp.sum(log_pivots(own, seen) + log_pivots(sampling + block, seen), axis=0)


def _gain_of_two(own: Array, block: Array) -> tuple[Array, Array]:
    """The same for two effects. Neither matrix need have an inverse."""
    (a, b), (c, d) = identity(own) + matmul(own, block)
    determinant = a * d - b * c
    adjugate = jnp.stack([jnp.stack([d, -b]), jnp.stack([-c, a])])
    return matmul(block, adjugate) / determinant[None, None], jnp.log(determinant)


class _Absorbed(NamedTuple):
    own: Array
    """(I, T + q, T + q): the information on the periods and the mean's columns."""
    score: Array
    squares: Array
    """(I,): what the outer effects take from r' V^-1 r."""
    log_determinant: Array
    """(I,): what they add to log|V|."""


class OuterEffectsInverse(NamedTuple):
    terms: RandomTerms
    data: Groups | Cells
    groups: Groups
    """The counts and means, by cluster."""
    nesting: Nesting
    inverse_for: Callable[[Structure, Groups | Cells], Inverse]

    @property
    def _has_outer(self) -> bool:
        return self.terms.has_subclusters or self.terms.has("effect_sd")

    def _level(self, gamma: Array) -> tuple[Structure, Array]:
        return innermost_level(self.terms, self.terms.components(gamma), self.terms.cohort)

    @property
    def _inner(self) -> Inverse:
        data = by_subcluster(self.data, self.nesting) if isinstance(self.data, Groups) else self.data
        return self.inverse_for(self._level(jnp.zeros(len(self.terms.parameters)))[0], data)

    def _absorbed(self, mean: MeanModel, theta: Array, gamma: Array) -> _Absorbed:
        (periods, columns), parts = mean.columns.shape[2:4], self.terms.components(gamma)
        by_period = mean._replace(time_basis=None, offset=predictors(mean, theta))
        zeros = jnp.zeros((periods + columns, *theta.shape[1:]), theta.dtype)
        inner = self._inner.information(GAUSSIAN, by_period, zeros, self._level(gamma)[1])
        own, score = (over_subclusters(part, self.nesting, len(self.groups.weight)) for part in (inner.own, inner.score))
        cross, pulled = own[:, :periods], score[:, :periods]
        if self.terms.has_subclusters:
            blocks = cluster_blocks(self.terms, parts, self.groups.lags, self.nesting)
            gain, growth = over_rows(_gain_of_periods, cross[:, :, :periods], blocks)
        else:  # The inner inverse has the intercept's own variance.
            assert self.nesting.treatment is not None
            frame = jnp.stack([jnp.ones_like(self.nesting.treatment), self.nesting.treatment], axis=1)
            cross, pulled = over_rows(matmul, frame, cross), over_rows(matvec, frame, pulled)
            first = jnp.stack([jnp.zeros_like(parts.covariance), parts.covariance])
            block = jnp.stack([first, jnp.stack([parts.covariance, parts.cluster_treatment])])
            framed = over_rows(lambda c, f: matmul(c[:, :periods], transpose(f)), cross, frame)
            gain, growth = over_rows(_gain_of_two, framed, block[None])
        effects, cross = over_rows(matvec, gain, pulled), over_rows(transpose, cross)
        own, score = own - over_rows(congruence, cross, gain), score - over_rows(matvec, cross, effects)
        return _Absorbed(own, score, jnp.sum(pulled * effects, axis=1), growth)

    def information(self, family: Family, mean: MeanModel, theta: Array, parameters: Array) -> ClusterInformation:
        if not self._has_outer:
            return self._inner.information(family, mean, theta, self._level(parameters)[1])
        own, score, *_ = self._absorbed(mean, theta, parameters)
        if (basis := mean.time_basis) is not None:

            def with_trend(rows: Array) -> Array:
                return jnp.concatenate([matmul(transpose(basis), rows[: len(basis)]), rows[len(basis) :]])

            own = over_rows(lambda rows: with_trend(transpose(with_trend(rows))), own)
            score = over_rows(lambda row: with_trend(row[:, None])[:, 0], score)
        return from_matrices(own, score, self.groups.weight)

    def _inner_sums(self, mean: MeanModel, theta: Array) -> ResidualSums:
        units = len(by_subcluster(self.groups, self.nesting).weight)
        return self._inner.residual_sums(GAUSSIAN, mean, theta, jnp.zeros((units, *theta.shape), theta.dtype))

    def deviance_parts(self, mean: MeanModel, theta: Array, at: Array) -> Callable[[Array], Any]:
        """sum log|V| and sum r' V^-1 r, as one function of gamma. It is right to the second order about `at`."""
        functions = [near(each, self._level(at)[1]) for each in (self._inner.log_determinant, self._inner_sums(mean, theta).form)]
        bare = MeanModel(mean.columns[:, :, :, :0], mean.contrast, None, predictors(mean, theta))
        zeros = jnp.zeros((mean.columns.shape[2], *theta.shape[1:]), theta.dtype)

        def parts(gamma: Array) -> tuple[Array, Array]:
            log_determinant, form = (function(self._level(gamma)[1]) for function in functions)
            if not self._has_outer:
                return log_determinant, form
            outer, weight = self._absorbed(bare, zeros, gamma), self.groups.weight
            return log_determinant + weighted_sum(weight, outer.log_determinant), form - weighted_sum(weight, outer.squares)

        return parts
