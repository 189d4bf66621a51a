"""A list of random terms on the expected groups of a planned trial.

For a binary or count outcome, the model is linearised about its means. The effects then reach a cell through the slope
of its mean, and the residual's variance is known.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..fitting.equations import observations
from ..fitting.precision import Precision
from ..model.groups import Groups
from ..model.random_terms import RandomTerms
from ..numerics.lanes import Composed, over_rows, weighted_sum
from ..numerics.linalg import diagonal, identity, log_pivots, outer
from .cluster_means import (
    Covariance,
    form_between_subclusters,
    form_within,
    paired,
    pooled,
    pooled_precision,
    sampling_covariance,
    with_shared,
)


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


def _log_determinants(groups: Groups, sampling: Array, added: Array | int = 0) -> Array:
    seen = jax.vmap(diagonal)(sampling) > 0
    return weighted_sum(groups.weight, over_rows(log_pivots, sampling + added, seen).sum(axis=1))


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
        shared = parts.cluster_block(lags)[None]
        if self.terms.has("effect_sd"):
            shared = shared + parts.treatment_blocks(self.treatment)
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

    def precision(self, covariance: Covariance) -> Precision:
        patterns, sampling = pooled(self.groups, covariance.individual)
        return Precision(patterns, with_shared(sampling, covariance.shared), None)

    def _own_log_determinant(self, individual: Array, sampling: Array) -> Array:
        if not self.terms.cohort:
            return jnp.zeros_like(sampling[0, 0, 0])
        groups = self.groups
        pivots = over_rows(log_pivots, groups.per_bundle(individual), groups.masks)
        own = weighted_sum(groups.bundle_weight, jnp.sum(groups.counts[:, 0] * pivots, axis=1))
        return own - _log_determinants(groups, sampling)

    def _shared_log_determinant(self, covariance: Covariance, sampling: Array) -> Array:
        total = _log_determinants(self.groups, sampling, covariance.shared)
        if covariance.subcluster is None or covariance.contrasts is None:
            return total
        apart = _log_determinants(self.groups, sampling, covariance.subcluster)
        return total + covariance.contrasts * (apart - _log_determinants(self.groups, sampling))

    def log_determinant(self, covariance: Covariance) -> Array:
        """sum log|V|, up to a constant."""
        sampling = pooled(self.groups, covariance.individual)[1]
        own = self._own_log_determinant(covariance.individual, sampling)
        return own + self._shared_log_determinant(covariance, sampling)

    def _people(self, individual: Array, truth: Covariance) -> _People:
        groups, (patterns, sampling) = self.groups, pooled(self.groups, individual)
        true_sampling = sampling_covariance(groups, patterns, truth.individual)
        form = form_within(groups, patterns, truth.individual, true_sampling)
        form += form_between_subclusters(groups, patterns, truth)
        precision = pooled_precision(groups, patterns) if self.terms.has_subclusters else None
        return _People(sampling, true_sampling, precision, form)

    def _form(self, covariance: Covariance, truth: Covariance, people: _People) -> Array:
        groups, means = self.groups, with_shared(people.sampling, covariance.shared)
        form = people.form + paired(groups, means, people.true_sampling + truth.shared)
        if covariance.subcluster is None or covariance.contrasts is None:
            return form
        assert people.precision is not None
        change = with_shared(people.sampling, covariance.subcluster) - people.precision
        of_contrast = people.true_sampling + (0 if truth.subcluster is None else truth.subcluster)
        return form + covariance.contrasts * paired(groups, change, of_contrast)

    def form(self, covariance: Covariance, truth: Covariance) -> Array:
        """The expectation of sum r' V^-1 r."""
        return self._form(covariance, truth, self._people(covariance.individual, truth))

    def deviance(self, truth: Covariance) -> Composed:
        """Its expectation. A continuous outcome's residual variance is profiled out.

        Nearly all the work is in people's own blocks, which depend on one parameter at most.
        """

        def person(gamma: Array) -> Array:
            return self.terms.components(gamma).individual[None] if self.terms.cohort else gamma[:0]

        def of_people(variance: Array) -> tuple[_People, Array]:
            people = self._people(individual := self._individual(variance.sum(axis=0)), truth)
            return people, self._own_log_determinant(individual, people.sampling)

        def whole(gamma: Array, own: tuple[_People, Array]) -> Array:
            covariance, (people, determinant) = self.covariance(gamma), own
            form = self._form(covariance, truth, people)
            determinant += self._shared_log_determinant(covariance, people.sampling)
            return determinant + (form if self.linearised else observations(self.groups) * jnp.log(form))

        return Composed(person, of_people, whole)
