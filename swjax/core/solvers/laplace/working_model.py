"""The linear mixed model that has the Laplace likelihood's scores.

About a predictor eta, an outcome's log-likelihood has the slope g and the curvature -w. These give it the weight w and
the working residual r = eta + g / w - X theta. The determinant in the likelihood moves with the mode of the random
effects. That adds s = -h (dw / d eta) / (2 w) to r, where h is their posterior variance. Without s, this would be
penalised quasi-likelihood, which is biased. The scores are

    X' V^-1 (r + s)        and        [(r + 2 s)' V^-1 Sigma' V^-1 r - tr(V^-1 Sigma')] / 2.
The k of a negative binomial outcome acts as one more variance, in which -(dg / dk) / w stands for Sigma' V^-1 r.
"""

from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...covariance.levels import reciprocal
from ...covariance.random_terms import Nesting, RandomTerms
from ...covariance.region import Frame
from ...data.groups import Groups, Histories
from ...means.families import Family, mean_slope, outcome_score
from ...means.mean_model import predictors
from ...means.negative_binomial import log_rising
from ...numerics.lanes import derivatives, elementwise_slope, over_rows, stored, weighted_sum
from ...numerics.linalg import matmul, matvec, observed_inverse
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


def largest_by_bundle(groups: Groups, function: Callable[..., Array], *vectors: Additive) -> Array:
    """Of a function of some vectors, over the rows that are seen: (B,)."""
    layers = enumerate(histories_of(groups))
    rows = (jnp.where(own.counts > 0, function(*(each.rows(k) for each in vectors)), -jnp.inf) for k, own in layers)
    return reduce(jnp.maximum, (stored(each).max(axis=(1, 2)) for each in rows))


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
        terms, family, groups = problem.estimator.structure, problem.at(estimate).estimator.family, problem.groups
        assert isinstance(terms, RandomTerms)
        self.terms, self.groups, self.mean, self.estimate = terms, groups, problem.mean, estimate
        self.family = family
        self.fixed_part, self.histories = Additive(predictors(problem.mean, estimate.theta)), histories_of(groups)
        self.expansions = self._expanded(family)
        layers = [
            Layer(rows.counts, each.weight, come_once=k > 0 or not terms.cohort)
            for k, (rows, each) in enumerate(zip(self.histories, self.expansions, strict=True))
        ]
        nesting, width = problem.nesting or Nesting(), self.fixed_part.cells.shape[1]
        self.covariance = WorkingCovariance(terms, groups, nesting, layers, estimate.gamma, width)

    def _expanded(self, family: Family) -> list[_Expansion]:
        return [_expanded(family, rows, self.estimate.predictor.rows(k)) for k, rows in enumerate(self.histories)]

    def of_outcomes(self, family: Family) -> Array:
        """Their log-likelihood given the random effects, without the terms that depend on no parameter."""
        pairs, tally = zip(self.histories, self.expansions, strict=True), self.groups.tally
        rows = [family.distribution.log_likelihood(own.mean, each.fitted) for own, each in pairs]
        if family.overdispersed and tally is None:  # Each row is then one person's.
            k = family.overdispersion[None, None, None]
            rows = [row + log_rising(own.mean, k) for row, own in zip(rows, self.histories, strict=True)]
        seen = (jnp.where(own.counts > 0, row, 0) for row, own in zip(rows, self.histories, strict=True))
        return self.covariance.over_people(seen) + (0 if tally is None else tally.log_rising(family.overdispersion))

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


class Overdispersion:
    """How the likelihood of a negative binomial outcome depends on its k."""

    def __init__(self, model: LinearisedModel) -> None:
        def parts(k: Array) -> tuple[Array, list[Array], list[Array]]:
            expansions = model._expanded(family := model.family.at(k))
            return model.of_outcomes(family), [each.score for each in expansions], [each.weight for each in expansions]

        slopes: Any = jax.tree.map(stored, elementwise_slope(parts, model.estimate.dispersion)[1])  # type: ignore[arg-type]
        self.model, (self._direct, self._of_scores, self._of_weights) = model, slopes

    def score(self, moved: Additive | None = None) -> Array:
        """Where the predictor has `moved` so far."""
        covariance, effects = self.model.covariance, self.model._drift.effects
        effects = effects if moved is None else effects + moved
        layers = enumerate(zip(self._of_scores, self._of_weights, covariance.posterior_variances, strict=True))
        return self._direct + covariance.over_people(g * effects.rows(k) - h * w / 2 for k, (g, w, h) in layers)

    @cached_property
    def solved(self) -> Solved:
        """For its direction. The mode falls by these effects when k grows by 1."""
        return self.model.covariance.solve(None, [-each for each in self._of_scores])

    @cached_property
    def _cross(self) -> Array:
        return weighted_sum(self.model.groups.weight, self.model.transposed(self.solved.rows))

    def information(self) -> tuple[Array, Array]:
        """As `average_information`. A row of several people hides their spread, whose information is approximated."""
        model, solved, k = self.model, self.solved, self.model.estimate.dispersion[None, None, None]
        rows = []
        for layer, (g, each) in enumerate(zip(self._of_scores, model.expansions, strict=True)):
            own = g * (g * reciprocal(each.weight) + solved.effects.rows(layer))
            if model.groups.tally is not None and not model.terms.cohort:
                rest, others = 1 / (1 + k * each.fitted), 1 - 1 / jnp.maximum(model.histories[layer].counts, 1)
                own += others * (each.fitted * rest) ** 2 * (1 + (1 - rest) ** 2 * k / (3 + k)) / (1 + k * rest)
            rows.append(own)
        falls = matvec(model.information.bread, self._cross)
        return (model.covariance.over_people(rows) - jnp.sum(self._cross * falls, axis=0)) / 2, falls

    def beside(self, directions: Additive, falls: Array) -> Array:
        """The average information between k and each of those coordinates, which have these falls."""
        products = jax.vmap(self.model.covariance.product, (0, None))(directions, self.solved)
        return (products - jnp.sum(falls * self._cross[None], axis=1)) / 2
