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
from ...data.groups import Groups, Histories
from ...means.families import Family, mean_slope, outcome_score
from ...means.mean_model import predictors
from ...numerics.lanes import derivatives, elementwise_slope, over_rows, stored, weighted_sum
from ...numerics.linalg import matmul, observed_inverse
from ..equations import ClusterInformation, marginal_mean
from ..inverses.interface import assembled, cell_information
from ..problem import Problem
from .covariance import Additive, Layer, Solved, WorkingCovariance

_SMALLEST_WEIGHT = 1e-12
_PARAMETERS = Frame(None)


class ConditionalEstimate(NamedTuple):
    """An `Estimate`, with the mode that belongs to it."""

    theta: Array
    alpha: Array
    gamma: Array
    dispersion: Array
    predictor: Additive
    """eta, with the random effects at their mode. It is 0 where nobody is seen."""


def histories_of(groups: Groups) -> tuple[Histories, ...]:
    return groups.people or (Histories(groups.counts, groups.mean),)


class _Expansion(NamedTuple):
    """Of one person's log-likelihood in each row. All but the mean are 0 where nobody is seen."""

    fitted: Array
    score: Array
    weight: Array
    weight_slope: Array


def _expanded(family: Family, rows: Histories, predictor: Array) -> _Expansion:
    fitted = stored(marginal_mean(family, predictor, rows.counts))

    def weight(mean: Array) -> Array:
        return -elementwise_slope(partial(outcome_score, family, rows.mean), mean)[1] * mean_slope(family, mean)

    each, growth = elementwise_slope(weight, fitted)
    parts = (
        outcome_score(family, rows.mean, fitted),
        jnp.maximum(each, _SMALLEST_WEIGHT),
        growth * mean_slope(family, fitted),
    )
    score, each, growth = (jnp.where(rows.counts > 0, part, 0) for part in parts)
    return _Expansion(fitted, stored(score), stored(each), growth)


class LinearisedModel:
    def __init__(self, problem: Problem, estimate: ConditionalEstimate) -> None:
        terms, family, groups = problem.estimator.structure, problem.estimator.family, problem.groups
        assert isinstance(terms, RandomTerms)
        self.terms, self.groups, self.mean, self.estimate = terms, groups, problem.mean, estimate
        self.fixed_part, self.histories = Additive(predictors(problem.mean, estimate.theta)), histories_of(groups)
        self.expansions = [_expanded(family, rows, estimate.predictor.rows(k)) for k, rows in enumerate(self.histories)]
        layers = [
            Layer(rows.counts, each.weight, come_once=k > 0 or not terms.cohort)
            for k, (rows, each) in enumerate(zip(self.histories, self.expansions, strict=True))
        ]
        nesting, width = problem.nesting or Nesting(), self.fixed_part.cells.shape[1]
        self.covariance = WorkingCovariance(terms, groups, nesting, layers, estimate.gamma, width)

    @cached_property
    def solved(self) -> Solved:
        """For r."""
        return self.covariance.solve(
            self.estimate.predictor - self.fixed_part, [each.score for each in self.expansions]
        )

    @cached_property
    def _drift(self) -> Solved:
        """For s."""
        pairs = zip(self.covariance.posterior_variances, self.expansions, strict=True)
        return self.covariance.solve(None, [stored(-variance * each.weight_slope / 2) for variance, each in pairs])

    def seen(self, vector: Additive) -> Additive:
        counts = self.groups.counts
        counts = counts if self.covariance.width > 1 else counts.max(axis=1, keepdims=True)
        return vector._replace(cells=jnp.where(counts > 0, vector.cells, 0))

    @property
    def mode(self) -> Additive:
        """The predictor after a Newton step towards the mode."""
        return self.seen(self.fixed_part + self.solved.effects)

    def moved_by(self, change: Array) -> Additive:
        """X times a change of the coefficients."""
        return Additive(predictors(self.mean._replace(offset=None), change))

    def response(self, change: Additive) -> Additive:
        """How the mode answers a change of the fixed part, or of Sigma V^-1 r."""
        return self.seen(change - self.covariance.solve(change).effects)

    def transposed(self, rows: Array) -> Array:
        """X_i' u_i: (I, p)."""
        mean, time = self.mean, self.covariance.sum_by_cluster(stored(rows.sum(axis=1)))
        own = self.covariance.sum_by_cluster(stored(jnp.sum(mean.columns * rows[:, :, :, None], axis=(1, 2))))
        return jnp.concatenate([time if mean.time_basis is None else matmul(time, mean.time_basis), own], axis=1)

    @cached_property
    def information(self) -> ClusterInformation:
        mean, groups, covariance, top = self.mean, self.groups, self.covariance, self.covariance.levels[-1]
        is_by_cell = mean.columns.shape[:2] == (len(groups.weight), 1) and not self.terms.has_subclusters
        if shared := mean if is_by_cell else covariance.nesting.by_cluster(mean):
            scores = self.solved.cluster + self._drift.cluster
            return cell_information(shared, top.means, top.weigh, scores, groups.weight)
        weighed = jax.vmap(lambda column: covariance.solve(Additive(column)).rows, 3, 3)(mean.columns)

        def products(left: Array, right: Array) -> Array:
            left, right = (jnp.broadcast_to(side, weighed.shape[1:]) for side in (left, right))
            left, right = (side.reshape(side.shape[0] * side.shape[1], *side.shape[2:]) for side in (left, right))
            return matmul(jnp.swapaxes(left, 0, 1), right)

        parts = weighed.sum(axis=1), over_rows(products, mean.columns, weighed)
        cross, corner = map(self.covariance.sum_by_cluster, parts)
        own = jax.vmap(lambda *blocks: assembled(mean, *blocks))(top.means, cross, corner)
        score = self.transposed(self.solved.rows + self._drift.rows)
        total = weighted_sum(groups.weight, own)
        return ClusterInformation(
            own, total, observed_inverse(total), score, groups.weight, lambda v: jnp.sum(own * v[:, None], axis=2)
        )

    def gain(self, solved: Solved) -> Callable[[Array], Array]:
        """A function of gamma whose slopes are the scores, for the residuals that were solved."""
        excess = self.covariance.excess(jax.tree.map(lambda r, s: r + 2 * s, solved, self._drift), solved)
        return lambda gamma: excess(self.terms.components(gamma)) / 2

    def directions(self, solved: Solved, frame: Frame = _PARAMETERS) -> Additive:
        """Sigma' V^-1 r for each coordinate."""

        def spread(point: Array) -> Additive:
            return self.covariance.spread(solved, self.terms.components(frame.linear(point)))

        return jax.tree.map(stored, derivatives(spread, frame.own(self.estimate.gamma))[1])

    def average_information(self, directions: Additive) -> tuple[Array, Array]:
        """Of gamma, with the coefficients refitted; and how far they then fall for a unit of each element, (k, p)."""
        solved = jax.vmap(self.covariance.solve)(directions)
        products = jax.vmap(jax.vmap(self.covariance.product, (None, 0)), (0, None))(directions, solved)
        cross = jax.vmap(lambda rows: weighted_sum(self.groups.weight, self.transposed(rows)))(solved.rows)
        falls = self.information.solve(cross)
        return (products - jnp.sum(cross[:, None] * falls[None], axis=2)) / 2, falls
