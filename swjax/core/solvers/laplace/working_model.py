"""The linear mixed model that has the Laplace likelihood's scores.

About a predictor eta, an outcome's log-likelihood has the slope g and the curvature -w. These give it the weight w and
the working residual r = eta + g / w - X theta. The determinant in the likelihood moves with the mode of the random
effects. That adds s = -h (dw / d eta) / (2 w) to r, where h is their posterior variance. Without s, this would be
penalised quasi-likelihood, which is biased. The scores are

    X' V^-1 (r + s)        and        [(r + 2 s)' V^-1 Sigma' V^-1 r - tr(V^-1 Sigma')] / 2.

V = diag(1 / w) + the covariance of the random effects, on rows (B, G, T) with the weights w.

People are eliminated first, then subclusters, and then clusters, each as a `Level`.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...covariance.levels import Level, next_level, reciprocal
from ...covariance.random_terms import Components, Nesting, RandomTerms
from ...covariance.region import Frame
from ...data.cells import Cells
from ...data.groups import Groups
from ...means.families import mean_slope, outcome_score
from ...means.mean_model import predictors
from ...numerics.lanes import derivatives, elementwise_slope, over_rows, stored, weighted_sum
from ...numerics.linalg import congruence, diagonal, identity, inner, matmul, matvec, observed_inverse, outer
from ..equations import ClusterInformation, marginal_mean
from ..inverses import inverse_for
from ..inverses.interface import assembled, cell_information
from ..inverses.outer_effects import by_subcluster
from ..problem import Problem

_SMALLEST_WEIGHT = 1e-12
_PARAMETERS = Frame(None)


class Solved(NamedTuple):
    """For a vector r. The first three are sums of V^-1 r."""

    cluster: Array
    """(I, T)."""
    subcluster: Array | None
    """(J, T)."""
    person: Array | None
    """(B, G), for one person of the group."""
    effects: Array
    """The best prediction of each row's random effects from r. It broadcasts to (B, G, T)."""


class WorkingCovariance:
    def __init__(self, terms: RandomTerms, groups: Groups, nesting: Nesting, weights: Array, gamma: Array) -> None:
        self.terms, self.groups, self.nesting, self.weights = terms, groups, nesting, weights
        self.parts, self.units = terms.components(gamma), by_subcluster(groups, nesting)
        precision = self._by_unit(weights)
        if terms.cohort:
            self.people = groups.counts.max(axis=2)
            self.each = stored(weights * reciprocal(self.people)[:, :, None])
            self.own_information = stored(self.each.sum(axis=2))
            self.kept = stored(1 / (1 + self.parts.individual[None, None] * self.own_information))
            self.own_variance = stored(self.parts.individual[None, None] * self.kept)
            pooled = jnp.swapaxes(weights * self.own_variance[:, :, None], 1, 2)
            taken = self.units.sum_by_cluster(jax.vmap(matmul)(pooled, self.each))
            precision = precision[:, None] * identity(taken[0])[None] - taken
        self.levels = self._levels(precision, gamma)

    def _levels(self, precision: Array, gamma: Array) -> list[Level]:
        """From the innermost."""
        terms, lags = self.terms, self.groups.lags
        top = terms.cluster_blocks(self.parts, lags, self.nesting.treatment)
        block = self.parts.subcluster_block(lags)[None] if terms.has_subclusters else top
        timed = terms.decay_rates and jnp.issubdtype(lags.dtype, jnp.floating)
        if terms.cohort or (not terms.has_subclusters and (timed or terms.has("effect_sd"))):
            first = next_level(precision, block)
        else:  # The weights take the place of the numbers of people, in the inverse of a cross-sectional trial.
            structure, parameters = terms.innermost(gamma)
            inverse = inverse_for(structure, Cells(precision, precision, precision, self.units.weight))
            first = Level(reciprocal(precision), block, *inverse.precision(parameters)[:2])  # type: ignore[attr-defined]
        return [first, next_level(self._by_cluster(first.means), top)] if terms.has_subclusters else [first]

    def _by_unit(self, rows: Array) -> Array:
        return self.units.sum_by_cluster(stored(rows.sum(axis=1)))

    def _by_cluster(self, by_unit: Array) -> Array:
        return self.nesting.sum_by_cluster(by_unit, len(self.groups.weight))

    def sum_by_cluster(self, per_bundle: Array) -> Array:
        """Level by level, which spares a simulation a slow scatter."""
        return self._by_cluster(self.units.sum_by_cluster(per_bundle))

    @property
    def is_by_cell(self) -> bool:
        """Whether each row is a whole cell."""
        return self.groups.one_per_cluster and not (self.terms.cohort or self.terms.has_subclusters)

    def solve(self, weighted: Array) -> Solved:
        """From w r, which exists where w is 0."""
        first, own = self.levels[0], None
        if self.terms.cohort:
            own = stored(stored(weighted).sum(axis=2) * reciprocal(self.people))
            weighted = weighted - self.weights * stored(self.own_variance * own)[:, :, None]
        means = first.average(self._by_unit(weighted))
        cluster, subcluster = first.weigh(means), None
        if self.terms.has_subclusters:
            top = self.levels[1]
            pooled = top.average(self._by_cluster(cluster))
            cluster = top.weigh(pooled)
            subcluster = first.weigh(means - self.nesting.per_subcluster(pooled - top.average(cluster)))
        cells = self.units.per_bundle(stored(means - first.average(cluster if subcluster is None else subcluster)))
        if own is None:
            return Solved(cluster, subcluster, None, cells[:, None])
        person = stored(self.kept * (own - jax.vmap(matvec)(self.each, cells)))
        return Solved(
            cluster, subcluster, person, cells[:, None] + (self.parts.individual[None, None] * person)[:, :, None]
        )

    def weigh(self, values: Array) -> Array:
        """V^-1 v, for rows."""
        if self.is_by_cell:
            return self.levels[0].weigh(values[:, 0])[:, None]
        return stored(self.weights * (values - self.solve(self.weights * values).effects))

    @cached_property
    def _precisions(self) -> list[Array]:
        """Z' V^-1 Z for the periods of each level's units."""
        first, top = self.levels[0], self.levels[-1]
        if first is top:
            return [top.means]
        return [
            first.means - jax.vmap(congruence)(first.means, self.nesting.per_subcluster(top.posterior(top.means))),
            top.means,
        ]

    @cached_property
    def _shared_with_people(self) -> tuple[Array, Array, Array]:
        """With C the cells' posterior covariance and w a person's weights: the diagonal of C, C w and w' C w."""
        cells = self.levels[0].posterior(self._precisions[0])
        pulled = stored(over_rows(matmul, self.each, self.units.per_bundle(cells)))
        variances = self.units.per_bundle(stored(jax.vmap(diagonal)(cells)))
        return variances, pulled, stored(jnp.sum(pulled * self.each, axis=2))

    @property
    def posterior_variances(self) -> Array:
        """Of the sum of each row's random effects."""
        first = self.levels[0]
        if not self.terms.cohort:
            left = 1 - first.sampling * stored(jax.vmap(diagonal)(self._precisions[0]))
            return self.units.per_bundle(stored(first.sampling * left))[:, None]
        (cells, pulled, form), own = self._shared_with_people, self.own_variance
        return cells[:, None] + stored(own + own**2 * form)[:, :, None] - 2 * own[:, :, None] * pulled

    @property
    def log_determinant(self) -> Array:
        """log|Id + diag(w) Sigma|, for the covariance Sigma of the rows' random effects."""
        weights = self.units.weight, self.groups.weight
        total = sum(weighted_sum(w, level.log_determinant) for w, level in zip(weights, self.levels, strict=False))
        if self.terms.cohort:
            total -= weighted_sum(self.groups.bundle_weight, jnp.sum(self.people * jnp.log(self.kept), axis=1))
        return jnp.asarray(total)

    def spread(self, solved: Solved, parts: Components) -> Array:
        """Sigma V^-1 r for other components. Only Sigma takes them."""

        def of_level(lasting: Array, period: Array, sums: Array) -> Array:
            return lasting[None, None] * stored(sums.sum(axis=1, keepdims=True)) + period[None, None] * sums

        sums, treatment = solved.cluster, self.nesting.treatment
        if parts.rho is None:
            cells = of_level(parts.cluster, parts.cluster_period, sums)
        else:
            cells = matmul(sums, parts.cluster_block(self.groups.lags))
        if self.terms.has("effect_sd") and treatment is not None:
            whole, treated = (stored(jnp.sum(each, axis=1, keepdims=True)) for each in (sums, sums * treatment))
            own, shared = parts.cluster_treatment[None, None], parts.covariance[None, None]
            cells += treatment * (own * treated + shared * whole) + shared * treated
        if solved.subcluster is not None:
            below = of_level(parts.subcluster, parts.subcluster_period, solved.subcluster)
            cells = self.nesting.per_subcluster(cells) + below
        rows = self.units.per_bundle(cells)[:, None]
        return rows if solved.person is None else rows + (parts.individual[None, None] * solved.person)[:, :, None]

    def excess(self, left: Solved, right: Solved) -> Callable[[Components], Array]:
        """l' V^-1 Sigma V^-1 r - tr(V^-1 Sigma), summed over the clusters, as a function of Sigma's components."""
        groups, treatment = self.groups, self.nesting.treatment
        clusters = stored(jax.vmap(outer)(left.cluster, right.cluster) - self._precisions[-1])
        pooled, linear = weighted_sum(groups.weight, clusters), {}
        if self.terms.has("effect_sd") and treatment is not None:
            rows, columns = treatment[:, :, None], treatment[:, None]
            for name, pattern in (("cluster_treatment", rows * columns), ("covariance", rows + columns)):
                linear[name] = weighted_sum(groups.weight, over_rows(inner, clusters, pattern))
        if left.subcluster is not None and right.subcluster is not None:
            below = weighted_sum(
                self.units.weight, jax.vmap(outer)(left.subcluster, right.subcluster) - self._precisions[0]
            )
            linear |= {"subcluster": below.sum(axis=(0, 1)), "subcluster_period": diagonal(below).sum(axis=0)}
        if left.person is not None and right.person is not None:
            trace = self.kept * (self.own_information - self.kept * self._shared_with_people[2])
            people = stored(self.people * (left.person * right.person - trace)).sum(axis=1)
            linear["individual"] = weighted_sum(groups.bundle_weight, people)

        def at(parts: Components) -> Array:
            others = (coefficient * getattr(parts, name) for name, coefficient in linear.items())
            return sum(others, inner(pooled, parts.cluster_block(groups.lags)))

        return at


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
