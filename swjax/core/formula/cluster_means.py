"""The estimating equations on each cluster's period means.

Everybody in a planned cluster-period has the same mean, so O_i = D_i' W_i D_i, where D_i has a row for each period.
Each bundle of a plan has a pattern of its own, so here the blocks may differ from cluster to cluster.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..covariance.levels import level_above
from ..covariance.structures import Blocks
from ..data.groups import Groups
from ..numerics.lanes import over_rows, weighted_sum
from ..numerics.linalg import congruence, inner, masked_inverse, observed_inverse, outer
from ..solvers.precision import (
    Precision,
    counted_patterns,
    invert,
    mean_covariance,
    pooled_precision,
    trace_coefficients,
)


class Covariance(NamedTuple):
    """Of a cluster's standardised outcomes. The blocks are (I, T, T), or one row for all clusters."""

    individual: Array
    shared: Array
    """With the share of its subclusters' effects that stays in a cluster's means."""
    subcluster: Array | None = None
    """That share. Each contrast between its subclusters has it too."""
    contrasts: Array | None = None
    """How many of those there are."""

    def with_subclusters(self, blocks: Array, subclusters: Array | None) -> "Covariance":
        """Whose people share these blocks."""
        if subclusters is None:
            return self._replace(shared=self.shared + blocks)
        share = blocks / subclusters[None, None, None]
        return Covariance(self.individual, self.shared + share, share, subclusters - 1)

    def with_rows(self, change: Callable[[Array], Array]) -> "Covariance":
        return Covariance._make([*jax.tree.map(change, self[:3]), self.contrasts])


def pooled(groups: Groups, individual: Array) -> tuple[Array, Array]:
    """Each bundle's P, and the covariance M^-1 that these blocks give a cluster's best estimate of its means."""
    patterns = over_rows(masked_inverse, groups.per_bundle(individual), groups.masks)
    if groups.one_per_cluster:
        return patterns, sampling_covariance(groups, patterns, individual)
    return patterns, over_rows(observed_inverse, pooled_precision(groups, patterns))


def precision_of(groups: Groups, covariance: Covariance) -> Precision:
    if len(covariance.individual) == len(covariance.shared) == 1:
        return invert(groups, Blocks(covariance.individual[0], covariance.shared[0]))
    patterns, sampling = pooled(groups, covariance.individual)
    return Precision(patterns, level_above(sampling, covariance.shared).means, None)


def sampling_covariance(groups: Groups, patterns: Array, individual: Array) -> Array:
    """What people's own blocks add to the period means, M^-1 sum n P y, that these patterns pool."""
    count = groups.counts[:, 0]
    if groups.one_per_cluster:
        return over_rows(lambda block, n: mean_covariance(Blocks(block, jnp.zeros_like(block)), n), individual, count)
    spread = over_rows(congruence, groups.of_pattern(patterns), groups.per_bundle(individual))
    return over_rows(
        congruence,
        over_rows(observed_inverse, pooled_precision(groups, patterns)),
        groups.sum_by_cluster(count[:, :, None] * spread),
    )


def covariance_of_means(groups: Groups, precision: Precision, truth: Covariance, scale: Array | None = None) -> Array:
    """The true covariance of each cluster's period means, as the working precision pools them: (I, T, T).

    `scale`, (I, T), is the true SD of each cell divided by the SD that the analysis assumes.
    """
    individual, shared = truth[:2] if scale is None else (block * jax.vmap(outer)(scale, scale) for block in truth[:2])
    return shared + sampling_covariance(groups, precision.patterns, individual)


def paired(groups: Groups, left: Array, right: Array) -> Array:
    """sum tr(left right) over the clusters."""
    return weighted_sum(groups.weight, over_rows(inner, left, right))


def form_within(groups: Groups, patterns: Array, individual: Array, sampling: Array) -> Array:
    """The expectation of the part of sum r' R^-1 r that is about the period means, given their sampling covariance."""
    counted = counted_patterns(groups, patterns)
    whole = weighted_sum(groups.bundle_weight, over_rows(inner, counted, groups.per_bundle(individual)))
    return whole - paired(groups, groups.sum_by_cluster(counted), sampling)


def form_between_subclusters(groups: Groups, patterns: Array, truth: Covariance) -> Array | int:
    """What their effects add to `form_within`."""
    if truth.subcluster is None or truth.contrasts is None:
        return 0
    return truth.contrasts * paired(groups, pooled_precision(groups, patterns), truth.subcluster)


def expected_form(groups: Groups, precision: Precision, truth: Covariance) -> Array:
    """The expectation of sum r' R^-1 r."""
    form = paired(groups, precision.means, truth.shared) + form_between_subclusters(groups, precision.patterns, truth)
    if len(truth.individual) == 1:
        return form + inner(trace_coefficients(groups, precision).individual, truth.individual[0])
    sampling = sampling_covariance(groups, precision.patterns, truth.individual)
    within = form_within(groups, precision.patterns, truth.individual, sampling)
    return form + within + paired(groups, precision.means, sampling)
