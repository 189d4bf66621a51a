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
from ..numerics.lanes import over_rows, weighted_sum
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


def _log_determinants(groups: Groups, matrices: Array, seen: Array) -> Array:
    return weighted_sum(groups.weight, over_rows(log_pivots, matrices, seen).sum(axis=1))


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
        individual, reach = identity(lags.astype(gamma.dtype))[None], jnp.ones((), gamma.dtype)
        if self.linearised is not None:
            slope, noise = self.linearised
            individual, reach = individual * noise[:, None], jax.vmap(outer)(slope, slope)
        if self.terms.cohort:
            individual = individual + reach * parts.individual[None, None, None]
        found = Covariance(individual, reach * shared)
        if not self.terms.has_subclusters:
            return found
        return found.with_subclusters(reach * parts.subcluster_block(lags)[None], self.subclusters)

    def precision(self, covariance: Covariance) -> Precision:
        patterns, sampling = pooled(self.groups, covariance.individual)
        return Precision(patterns, with_shared(sampling, covariance.shared), None)

    def log_determinant(self, covariance: Covariance) -> Array:
        """sum log|V|, up to a constant."""
        groups, (_, sampling) = self.groups, pooled(self.groups, covariance.individual)
        seen = jax.vmap(diagonal)(sampling) > 0
        total = _log_determinants(groups, sampling + covariance.shared, seen)
        if covariance.subcluster is not None and covariance.contrasts is not None:
            apart = _log_determinants(groups, sampling + covariance.subcluster, seen)
            total += covariance.contrasts * (apart - _log_determinants(groups, sampling, seen))
        if not self.terms.cohort:
            return total
        pivots = over_rows(log_pivots, groups.per_bundle(covariance.individual), groups.masks)
        own = weighted_sum(groups.bundle_weight, jnp.sum(groups.counts[:, 0] * pivots, axis=1))
        return total + own - _log_determinants(groups, sampling, seen)

    def form(self, covariance: Covariance, truth: Covariance) -> Array:
        """The expectation of sum r' V^-1 r."""
        groups, precision = self.groups, self.precision(covariance)
        sampling = sampling_covariance(groups, precision.patterns, truth.individual)
        within = form_within(groups, precision.patterns, truth.individual, sampling)
        form = within + paired(groups, precision.means, sampling + truth.shared)
        form += form_between_subclusters(groups, precision.patterns, truth)
        if covariance.subcluster is None or covariance.contrasts is None:
            return form
        own = pooled(groups, covariance.individual)[1]
        change = with_shared(own, covariance.subcluster) - pooled_precision(groups, precision.patterns)
        return form + covariance.contrasts * paired(
            groups, change, sampling + (0 if truth.subcluster is None else truth.subcluster)
        )

    def deviance(self, gamma: Array, truth: Covariance) -> Array:
        """Its expectation. A continuous outcome's residual variance is profiled out."""
        covariance = self.covariance(gamma)
        form = self.form(covariance, truth)
        return self.log_determinant(covariance) + (
            form if self.linearised else observations(self.groups) * jnp.log(form)
        )
