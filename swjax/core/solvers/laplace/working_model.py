"""The linear mixed model that has the Laplace likelihood's scores.

About a predictor eta, an outcome's log-likelihood has the slope g and the curvature -w. These give it the weight w and
the working residual r = eta + g / w - X theta. The determinant in the likelihood moves with the mode of the random
effects. That adds s = -h (dw / d eta) / (2 w) to r, where h is their posterior variance. Without s, this would be
penalised quasi-likelihood, which is biased. The scores are

    X' V^-1 (r + s)        and        [(r + 2 s)' V^-1 Sigma' V^-1 r - tr(V^-1 Sigma')] / 2.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...covariance.random_terms import Nesting, RandomTerms
from ...covariance.region import Frame
from ...means.families import mean_slope, outcome_score
from ...means.mean_model import predictors
from ...numerics.lanes import derivatives, elementwise_slope, over_rows, stored, weighted_sum
from ...numerics.linalg import matmul, observed_inverse
from ..equations import ClusterInformation, marginal_mean
from ..inverses.interface import assembled, cell_information
from ..problem import Problem
from .covariance import Solved, WorkingCovariance

_SMALLEST_WEIGHT = 1e-12
_PARAMETERS = Frame(None)


class ConditionalEstimate(NamedTuple):
    """An `Estimate`, with the mode that belongs to it."""

    theta: Array
    alpha: Array
    gamma: Array
    dispersion: Array
    predictor: Array
    """(B, G, T): eta, with the random effects at their mode. It is 0 where nobody is seen."""


class LinearisedModel:
    def __init__(self, problem: Problem, estimate: ConditionalEstimate) -> None:
        terms, family, groups = problem.estimator.structure, problem.estimator.family, problem.groups
        assert isinstance(terms, RandomTerms)
        self.terms, self.groups, self.mean, self.estimate = terms, groups, problem.mean, estimate
        self.fitted = fitted = stored(marginal_mean(family, estimate.predictor, groups.counts))

        def weight(mean: Array) -> Array:
            slope = elementwise_slope(partial(outcome_score, family, groups.mean), mean)[1]
            return -slope * mean_slope(family, mean)

        each, growth = elementwise_slope(weight, fitted)
        self.weights = stored(groups.counts * jnp.maximum(each, _SMALLEST_WEIGHT))
        self._weight_slopes = groups.counts * growth * mean_slope(family, fitted)
        self.fixed_part = predictors(problem.mean, estimate.theta)
        self.surplus = groups.counts * outcome_score(family, groups.mean, fitted)
        self.pull = stored(self.weights * (estimate.predictor - self.fixed_part) + self.surplus)
        """w r."""
        self.covariance = WorkingCovariance(terms, groups, problem.nesting or Nesting(), self.weights, estimate.gamma)

    @cached_property
    def solved(self) -> Solved:
        return self.covariance.solve(self.pull)

    @cached_property
    def _drift(self) -> tuple[Array, Solved]:
        """w s."""
        drift = stored(-self.covariance.posterior_variances * self._weight_slopes / 2)
        return drift, self.covariance.solve(drift)

    def seen(self, rows: Array) -> Array:
        return jnp.where(self.groups.counts > 0, rows, 0)

    @property
    def mode(self) -> Array:
        """The predictor after a Newton step towards the mode."""
        return self.seen(self.fixed_part + self.solved.effects)

    def moved_by(self, change: Array) -> Array:
        """X times a change of the coefficients."""
        return predictors(self.mean._replace(offset=None), change)

    def response(self, change: Array) -> Array:
        """How the mode answers a change of the fixed part, or of Sigma V^-1 r."""
        return self.seen(change - self.covariance.solve(self.weights * change).effects)

    def transposed(self, rows: Array) -> Array:
        """X_i' u_i: (I, p)."""
        mean, time = self.mean, self.covariance.sum_by_cluster(stored(rows.sum(axis=1)))
        own = self.covariance.sum_by_cluster(stored(jnp.sum(mean.columns * rows[:, :, :, None], axis=(1, 2))))
        return jnp.concatenate([time if mean.time_basis is None else matmul(time, mean.time_basis), own], axis=1)

    @cached_property
    def information(self) -> ClusterInformation:
        mean, groups, top, (drift, drifted) = self.mean, self.groups, self.covariance.levels[-1], self._drift
        if mean.columns.shape[:2] == (len(groups.weight), 1) and not self.terms.has_subclusters:
            return cell_information(mean, top.means, top.weigh, self.solved.cluster + drifted.cluster, groups.weight)
        weighed = jax.vmap(self.covariance.weigh, 3, 3)(mean.columns)

        def products(left: Array, right: Array) -> Array:
            left, right = (jnp.broadcast_to(side, weighed.shape[1:]) for side in (left, right))
            left, right = (side.reshape(side.shape[0] * side.shape[1], *side.shape[2:]) for side in (left, right))
            return matmul(jnp.swapaxes(left, 0, 1), right)

        parts = weighed.sum(axis=1), over_rows(products, mean.columns, weighed)
        cross, corner = map(self.covariance.sum_by_cluster, parts)
        own = jax.vmap(lambda *blocks: assembled(mean, *blocks))(top.means, cross, corner)
        score = self.transposed(self.pull + drift - self.weights * (self.solved.effects + drifted.effects))
        total = weighted_sum(groups.weight, own)
        return ClusterInformation(
            own, total, observed_inverse(total), score, groups.weight, lambda v: jnp.sum(own * v[:, None], axis=2)
        )

    def gain(self, solved: Solved) -> Callable[[Array], Array]:
        """A function of gamma whose slopes are the scores, for the residuals that were solved."""
        excess = self.covariance.excess(jax.tree.map(lambda r, s: r + 2 * s, solved, self._drift[1]), solved)
        return lambda gamma: excess(self.terms.components(gamma)) / 2

    def directions(self, solved: Solved, frame: Frame = _PARAMETERS) -> Array:
        """Sigma' V^-1 r for each coordinate, as rows."""

        def spread(point: Array) -> Array:
            return self.covariance.spread(solved, self.terms.components(frame.linear(point)))

        return stored(derivatives(spread, frame.own(self.estimate.gamma))[1])

    def average_information(self, directions: Array) -> tuple[Array, Array]:
        """Of gamma, with the coefficients refitted; and how far they then fall for a unit of each element, (k, p)."""
        weighed, weight, information = (
            jax.vmap(self.covariance.weigh)(directions),
            self.groups.bundle_weight,
            self.information,
        )
        products = jnp.sum(stored(jnp.sum(directions[:, None] * weighed[None], axis=4)), axis=3)
        products = weighted_sum(weight, jnp.moveaxis(products, 2, 0))
        cross = jax.vmap(lambda rows: weighted_sum(self.groups.weight, self.transposed(rows)))(weighed)
        falls = information.solve(cross)
        return (products - jnp.sum(cross[:, None] * falls[None], axis=2)) / 2, falls
