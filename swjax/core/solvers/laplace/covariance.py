"""V = diag(1 / w) + the covariance of the random effects, on rows (B, G, T) with the weights w.

People are eliminated first, then subclusters, and then clusters, each as a `Level`.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...covariance.levels import Level, next_level, reciprocal
from ...covariance.random_terms import Components, Nesting, RandomTerms
from ...data.cells import Cells
from ...data.groups import Groups
from ...numerics.lanes import over_rows, stored, weighted_sum
from ...numerics.linalg import congruence, diagonal, identity, inner, matmul, matvec, outer
from ..inverses import inverse_for
from ..inverses.outer_effects import by_subcluster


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
