"""Any structure on any groups, with T x T matrices alone, at a cost of T^3 a bundle.

P is the inverse of A on a pattern's periods, and M = sum n P over a cluster. The cluster's best estimate of its
period means has covariance M^-1 + B, whose inverse is W. With K = M^-1 - M^-1 W M^-1, Woodbury gives

    u' R^-1 v = sum n u' P v - (sum n P u)' K (sum n P v).

When a cluster is one group, M^-1 = A / n and this is u' W v: cheaper, and exact however large n is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...covariance.levels import Level, next_level
from ...covariance.structures import Blocks, Structure
from ...data.groups import Groups, accumulate_by_cluster
from ...means.families import Family
from ...means.mean_model import MeanModel, bundle_rows
from ...numerics.lanes import derivatives, over_rows, stored, weighted_sum
from ...numerics.linalg import congruence, diagonal, inner, log_pivots, masked_inverse, matmul, matvec, outer, transpose
from ..equations import ClusterInformation, bundle_mean, from_matrices, inverse_sd, standardised
from .interface import ResidualSums


class Precision(NamedTuple):
    patterns: Array
    """P, (K, T, T)."""
    means: Array
    """W, (I, T, T), or one row when all clusters are alike."""
    correction: Array | None
    """K, (I, T, T). None when each cluster is one group."""


def _per_person(count: Array) -> Array:
    """1 / n for each pair of periods, and 0 where nobody is seen."""
    root = jnp.where(count > 0, 1 / jnp.sqrt(jnp.where(count > 0, count, 1)), 0)
    return outer(root, root)


def mean_covariance(blocks: Blocks, count: Array) -> Array:
    """A / n + B: the covariance of one group's period means."""
    return blocks.individual * _per_person(count) + blocks.shared


def counted_patterns(groups: Groups, patterns: Array) -> Array:
    """n P for each bundle."""
    return groups.counts.sum(axis=1)[:, :, None] * groups.of_pattern(patterns)


def pooled_precision(groups: Groups, patterns: Array) -> Array:
    """M."""
    return groups.sum_by_cluster(counted_patterns(groups, patterns))


def _cluster_level(groups: Groups, patterns: Array, shared: Array) -> Level:
    return next_level(pooled_precision(groups, patterns), shared[None])


def invert(groups: Groups, blocks: Blocks) -> Precision:
    individual, shared = blocks
    patterns = over_rows(lambda mask: masked_inverse(individual, mask), groups.masks)
    if groups.one_per_cluster:
        means = over_rows(lambda n: masked_inverse(mean_covariance(blocks, n), n > 0), groups.counts[:, 0])
        return Precision(patterns, means, None)
    level = _cluster_level(groups, patterns, shared)
    return Precision(patterns, level.means, level.gain)


def log_determinant(groups: Groups, blocks: Blocks) -> Array:
    """sum log|R|. A cluster's is sum n log|A| + log|M| + log|M^-1 + B|."""
    pivots = groups.of_pattern(over_rows(lambda mask: log_pivots(blocks.individual, mask), groups.masks))
    counts = groups.counts.sum(axis=1)
    if groups.one_per_cluster:
        own = jnp.where(counts > 0, (counts - 1) * pivots + jnp.log(jnp.where(counts > 0, counts, 1)), 0).sum(axis=1)
        shared = over_rows(lambda n: log_pivots(mean_covariance(blocks, n), n > 0).sum(axis=0), counts)
    else:
        patterns = over_rows(lambda mask: masked_inverse(blocks.individual, mask), groups.masks)
        own = groups.sum_by_cluster(jnp.sum(counts * pivots, axis=1))
        shared = _cluster_level(groups, patterns, blocks.shared).log_determinant
    return weighted_sum(groups.weight, own + shared)


def _apply_patterns(vectors: Array, pattern: Array) -> Array:
    """P v for vectors (m, G, T)."""
    flat = matmul(vectors.reshape(-1, *vectors.shape[2:]), pattern)
    return flat.reshape(vectors.shape[:2] + flat.shape[1:])


def _products(left: Array, right: Array) -> Array:
    """The (m, m) inner products of two sets of vectors (m, G, T)."""
    left, right = (side.reshape(len(side), -1, *side.shape[3:]) for side in (left, right))
    return matmul(left, transpose(right))


def gram_matrices(
    groups: Groups, precision: Precision, vectors: Callable[..., Array], how_many: int, *more: Array
) -> Array:
    """u' R^-1 v in each cluster for every pair of m vectors, (I, m, m).

    `vectors(count, mean, *more)` gives a bundle's vectors, (m, G, T), from its rows. They are made on demand,
    since for a large trial they would not fit in memory together.
    """
    bundles = [groups.counts, groups.mean, *more]
    if precision.correction is None:
        return over_rows(lambda means, *rows: congruence(vectors(*rows)[:, 0], means), precision.means, *bundles)

    def sums(pattern: Array, count: Array, *rows: Array) -> tuple[Array, Array]:
        own = vectors(count, *rows)
        weighted = count[None] * _apply_patterns(own, pattern)
        return _products(own, weighted), weighted.sum(axis=1)

    size = how_many * (groups.mean[0].size + how_many)
    within, totals = accumulate_by_cluster(groups, sums, [groups.of_pattern(precision.patterns), *bundles], size)
    return within - over_rows(congruence, totals, precision.correction)


def residual_form(
    groups: Groups, residual: Array, adjusted: Array, scatter: Array | None
) -> Callable[[Precision], Array]:
    """sum r' R^-1 r~ as a function of R^-1. Whatever does not depend on R is summed here, once.

    The residuals (B, G, T) are of group means, and `scatter` (B, T, T) is the spread about them.
    """
    weight = groups.bundle_weight[:, None, None]
    if groups.one_per_cluster:
        between = weight * over_rows(outer, residual[:, 0], adjusted[:, 0])
        if len(groups.counts) == 1:
            between = stored(stored(between).sum(axis=0, keepdims=True))
        within = groups.sum_by_pattern(weight * (jnp.zeros_like(between) if scatter is None else scatter))
        return lambda precision: (
            over_rows(inner, precision.patterns, within).sum(axis=0)
            + over_rows(inner, precision.means, between).sum(axis=0)
        )

    counted = groups.counts * residual
    products = over_rows(lambda left, right: matmul(transpose(left), right), counted, adjusted)
    within = groups.sum_by_pattern(weight * (products if scatter is None else products + scatter))
    sums = counted.sum(axis=1), jnp.sum(groups.counts * adjusted, axis=1)

    def form(precision: Precision) -> Array:
        assert precision.correction is not None
        patterns = groups.of_pattern(precision.patterns)
        left, right = (groups.sum_by_cluster(over_rows(matvec, patterns, total)) for total in sums)
        between = jnp.sum(left * over_rows(matvec, precision.correction, right), axis=1)
        return over_rows(inner, precision.patterns, within).sum(axis=0) - weighted_sum(groups.weight, between)

    return form


def trace_coefficients(groups: Groups, precision: Precision) -> Blocks:
    """sum tr(R^-1 R*) is linear in the blocks of R*. These are the coefficients; see `trace`."""
    if precision.correction is None:
        count = groups.counts[:, 0]
        spare = groups.sum_by_pattern(groups.weight[:, None] * jnp.where(count > 0, count - 1, 0))
        within = jnp.sum(spare[:, :, None] * precision.patterns, axis=0)
        weight = groups.weight.sum(axis=0, keepdims=True) if len(count) == 1 else groups.weight
        between = weighted_sum(weight, precision.means * over_rows(_per_person, count))
        return Blocks(within + between, weighted_sum(weight, precision.means))

    counted = counted_patterns(groups, precision.patterns)
    corrected = over_rows(
        lambda left, middle, right: left - matmul(matmul(left, middle), right),
        counted,
        groups.per_bundle(precision.correction),
        groups.of_pattern(precision.patterns),
    )
    return Blocks(weighted_sum(groups.bundle_weight, corrected), weighted_sum(groups.weight, precision.means))


def trace(coefficients: Blocks, blocks: Blocks) -> Array:
    return inner(coefficients.individual, blocks.individual) + inner(coefficients.shared, blocks.shared)


class GroupInverse(NamedTuple):
    structure: Structure
    groups: Groups

    def precision(self, parameters: Array) -> Precision:
        return invert(self.groups, self.structure.blocks(parameters, self.groups.lags))

    def information(self, family: Family, mean: MeanModel, theta: Array, parameters: Array) -> ClusterInformation:
        gram = gram_matrices(
            self.groups,
            self.precision(parameters),
            lambda *rows: standardised(family, mean.time_basis, theta, *rows),
            len(theta) + 1,
            *bundle_rows(mean),
        )
        return from_matrices(gram[:, :-1, :-1], gram[:, :-1, -1], self.groups.weight)

    def residual_sums(self, family: Family, mean: MeanModel, theta: Array, shifts: Array) -> ResidualSums:
        groups = self.groups

        def residuals(shift: Array, count: Array, outcome: Array, *rows: Array) -> tuple[Array, Array, Array]:
            fitted, moved = jax.jvp(
                lambda at: bundle_mean(family, mean.time_basis, at, count, *rows), (theta,), (shift,)
            )
            scale = inverse_sd(family, fitted, count)
            return (outcome - fitted) * scale, (outcome - fitted + moved) * scale, scale

        residual, adjusted, scale = over_rows(
            residuals, groups.per_bundle(shifts), groups.counts, groups.mean, *bundle_rows(mean)
        )
        squares, scatter = jnp.sum(groups.counts * residual * adjusted, axis=(1, 2)), None
        if groups.scatter is not None:
            scatter = jnp.sum(groups.scatter * jax.vmap(jax.vmap(outer))(scale, scale), axis=1)
            squares += jax.vmap(diagonal)(scatter).sum(axis=1)
        form = residual_form(groups, residual, adjusted, scatter)
        return ResidualSums(lambda at: form(self.precision(at)), weighted_sum(groups.bundle_weight, squares))

    def log_determinant(self, parameters: Array) -> Array:
        return log_determinant(self.groups, self.structure.blocks(parameters, self.groups.lags))

    def trace_slopes(self, parameters: Array) -> Blocks:
        return derivatives(lambda at: trace_coefficients(self.groups, self.precision(at)), parameters)[1]

    def trace(self, coefficients: Blocks, parameters: Array) -> Array:
        return trace(coefficients, self.structure.blocks(parameters, self.groups.lags))
