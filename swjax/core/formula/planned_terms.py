"""A list of random terms on the expected groups of a planned trial.

For a binary or count outcome, the model is linearised about its means. The effects then reach a cell through the slope
of its mean, and the residual's variance is known.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..covariance.levels import Level, level_above
from ..covariance.random_terms import RandomTerms
from ..data.groups import Groups
from ..numerics.lanes import Composed, over_rows, weighted_sum
from ..numerics.linalg import identity, log_pivots, outer
from ..solvers.equations import observations
from ..solvers.precision import Precision, pooled_precision
from .cluster_means import Covariance, form_between_subclusters, form_within, paired, pooled, sampling_covariance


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
