"""The estimating equations on each cluster's period means.

Everybody in a planned cluster-period has the same mean, so O_i = D_i' W_i D_i, where D_i has a row for each period.
"""

from typing import NamedTuple

import jax
from jax import Array

from ..fitting.precision import Precision, mean_covariance, trace, trace_coefficients
from ..model.groups import Groups
from ..model.structures import Blocks
from ..numerics.lanes import over_rows, weighted_sum
from ..numerics.linalg import congruence, diagonal, inner, masked_inverse, outer


class Covariance(NamedTuple):
    """Of a cluster's standardised outcomes."""

    blocks: Blocks
    extra: Array | None = None
    """(I, T, T): what each cluster adds to the shared block."""


def with_extra(precision: Array, extra: Array) -> Array:
    """(W^-1 + extra)^-1 on the periods that are measured, for one cluster."""
    seen = diagonal(precision) > 0
    return masked_inverse(masked_inverse(precision, seen) + extra, seen)


def covariance_of_means(groups: Groups, precision: Precision, truth: Covariance, scale: Array | None = None) -> Array:
    """The true covariance of each cluster's period means, as the working precision pools them: (I, T, T).

    `scale`, (I, T), is the true SD of each cell divided by the SD that the analysis assumes.
    """
    individual, shared = (block[None] for block in truth.blocks)
    if truth.extra is not None:
        shared = shared + truth.extra
    if scale is not None:
        individual, shared = (block * jax.vmap(outer)(scale, scale) for block in (individual, shared))
    count = groups.counts[:, 0]
    if groups.one_per_cluster:
        return over_rows(lambda a, b, n: mean_covariance(Blocks(a, b), n), individual, shared, count)
    # The pooled mean is M^-1 sum n P y.
    patterns = groups.of_pattern(precision.patterns)
    total = groups.sum_by_cluster(count[:, :, None] * patterns)
    spread = groups.sum_by_cluster(count[:, :, None] * over_rows(congruence, patterns, groups.per_bundle(individual)))
    return shared + over_rows(lambda m, s: congruence(masked_inverse(m, diagonal(m) > 0), s), total, spread)


def expected_form(groups: Groups, precision: Precision, truth: Covariance) -> Array:
    """The expectation of sum r' R^-1 r."""
    form = trace(trace_coefficients(groups, precision), truth.blocks)
    if truth.extra is None:
        return form
    return form + weighted_sum(groups.weight, over_rows(inner, precision.means, truth.extra))
