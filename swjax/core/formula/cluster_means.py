"""The estimating equations on each cluster's period means.

Everybody in a planned cluster-period has the same mean, so O_i = D_i' W_i D_i, where D_i has a row for each period.
Each bundle of a plan has a pattern of its own, so here the blocks may differ from cluster to cluster.

For a binary or count outcome, a list of random terms is linearised about its means. The effects then reach a cell
through the slope of its mean, and the residual's variance is known.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..covariance.levels import Level, level_above
from ..covariance.random_terms import RandomTerms
from ..covariance.structures import Blocks
from ..data.groups import Groups
from ..numerics.lanes import Composed, over_rows, weighted_sum
from ..numerics.linalg import congruence, identity, inner, log_pivots, masked_inverse, observed_inverse, outer
from ..solvers.equations import observations
from ..solvers.inverses.woodbury import (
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


class Linearised(NamedTuple):
    """Both are (I, T), in the units of the true `Covariance`."""

    slope: Array
    noise: Array


class _People(NamedTuple):
    """What people's own blocks give the expected form."""

    sampling: Array
    """The covariance that they give a cluster's means, by the model."""
    true_sampling: Array
    precision: Array | None
    """M, the inverse of `sampling`, where subclusters need it."""
    form: Array
    """The part that is not about those means."""


class PlannedTerms(NamedTuple):
    terms: RandomTerms
    groups: Groups
    treatment: Array
    subclusters: Array | None
    linearised: Linearised | None
    """None for a continuous outcome."""

    @property
    def by_information(self) -> Groups:
        """The groups, with what each cell tells of its predictor in place of its people."""
        assert self.linearised is not None
        each = self.groups.per_bundle(self.linearised.slope**2 / self.linearised.noise)
        return self.groups._replace(counts=self.groups.counts * each[:, None])

    def covariance(self, gamma: Array) -> Covariance:
        parts, lags = self.terms.components(gamma), self.groups.lags
        shared = self.terms.cluster_blocks(parts, lags, self.treatment)
        found = Covariance(self._individual(parts.individual), self._reached(shared))
        if not self.terms.has_subclusters:
            return found
        return found.with_subclusters(self._reached(parts.subcluster_block(lags)[None]), self.subclusters)

    def _reached(self, effects: Array) -> Array:
        return effects if self.linearised is None else effects * jax.vmap(outer)(*[self.linearised.slope] * 2)

    def _individual(self, variance: Array) -> Array:
        noise = identity(self.groups.lags.astype(variance.dtype))[None]
        if self.linearised is not None:
            noise = noise * self.linearised.noise[:, None]
        return noise + self._reached(variance[None, None, None]) if self.terms.cohort else noise

    def _own_log_determinant(self, individual: Array) -> Array:
        if not self.terms.cohort:
            return jnp.zeros_like(individual[0, 0, 0])
        groups = self.groups
        pivots = over_rows(log_pivots, groups.per_bundle(individual), groups.masks)
        return weighted_sum(groups.bundle_weight, jnp.sum(groups.counts[:, 0] * pivots, axis=1))

    def _levels(self, covariance: Covariance, sampling: Array) -> list[tuple[Any, Level]]:
        """Of a cluster's means, and of any contrasts between its subclusters. Each comes with how many there are."""
        blocks = (1, covariance.shared), (covariance.contrasts, covariance.subcluster)
        return [(copies, level_above(sampling, block)) for copies, block in blocks if block is not None]

    def _growth(self, levels: list[tuple[Any, Level]]) -> Any:
        return sum(copies * weighted_sum(self.groups.weight, level.log_determinant) for copies, level in levels)

    def precision(self, covariance: Covariance) -> Precision:
        patterns, sampling = pooled(self.groups, covariance.individual)
        return Precision(patterns, level_above(sampling, covariance.shared).means, None)

    def log_determinant(self, covariance: Covariance) -> Array:
        """sum log|V|, up to a constant."""
        levels = self._levels(covariance, pooled(self.groups, covariance.individual)[1])
        return self._own_log_determinant(covariance.individual) + self._growth(levels)

    def _people(self, individual: Array, truth: Covariance) -> _People:
        groups, (patterns, sampling) = self.groups, pooled(self.groups, individual)
        true_sampling = sampling_covariance(groups, patterns, truth.individual)
        form = form_within(groups, patterns, truth.individual, true_sampling)
        form += form_between_subclusters(groups, patterns, truth)
        precision = pooled_precision(groups, patterns) if self.terms.has_subclusters else None
        return _People(sampling, true_sampling, precision, form)

    def _form(self, levels: list[tuple[Any, Level]], truth: Covariance, people: _People) -> Array:
        form = people.form + paired(self.groups, levels[0][1].means, people.true_sampling + truth.shared)
        for copies, level in levels[1:]:
            assert people.precision is not None
            of_contrast = people.true_sampling + (0 if truth.subcluster is None else truth.subcluster)
            form += copies * paired(self.groups, level.means - people.precision, of_contrast)
        return form

    def form(self, covariance: Covariance, truth: Covariance) -> Array:
        """The expectation of sum r' V^-1 r."""
        people = self._people(covariance.individual, truth)
        return self._form(self._levels(covariance, people.sampling), truth, people)

    def deviance(self, truth: Covariance) -> Composed:
        """Its expectation. A continuous outcome's residual variance is profiled out.

        Nearly all the work is in people's own blocks, which depend on one parameter at most.
        """

        def person(gamma: Array) -> Array:
            return self.terms.components(gamma).individual[None] if self.terms.cohort else gamma[:0]

        def of_people(variance: Array) -> tuple[_People, Array]:
            individual = self._individual(variance.sum(axis=0))
            return self._people(individual, truth), self._own_log_determinant(individual)

        def whole(gamma: Array, own: tuple[_People, Array]) -> Array:
            levels = self._levels(self.covariance(gamma), own[0].sampling)
            form, determinant = self._form(levels, truth, own[0]), own[1] + self._growth(levels)
            return determinant + (form if self.linearised else observations(self.groups) * jnp.log(form))

        return Composed(person, of_people, whole)
