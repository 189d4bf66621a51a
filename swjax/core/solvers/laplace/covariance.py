"""V = diag(1 / w) + the covariance of the random effects, on rows (B, G, T) with the weights w.

People are eliminated first, then subclusters, and then clusters, each as a `Level`. Nearly every vector is a value for
each cell plus one for each person. It is kept in those two parts, since the rows are many.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, reduce
from itertools import zip_longest
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...covariance.levels import Level, next_level, reciprocal
from ...covariance.random_terms import Components, Nesting, RandomTerms
from ...data.cells import Cells
from ...data.groups import Groups
from ...numerics.lanes import over_rows, stored, sum_of_products, sum_over, weighted_sum
from ...numerics.linalg import congruence, diagonal, diagonal_matrix, inner, matmul, outer
from ..inverses import inverse_for
from ..inverses.outer_effects import by_subcluster


class Additive(NamedTuple):
    """A vector of rows."""

    cells: Array
    """(B, 1, T), or (B, G, T) where the rows have columns of their own."""
    people: tuple[Array, ...] = ()
    """For each `Layer`. A vector that has no such part leaves it out."""

    def __add__(self, other: Any) -> "Additive":
        people = (own + added for own, added in zip_longest(self.people, other.people, fillvalue=0))
        return Additive(self.cells + other.cells, tuple(people))  # type: ignore[arg-type]

    def __sub__(self, other: "Additive") -> "Additive":
        return self + jax.tree.map(operator.neg, other)

    def rows(self, layer: int = 0) -> Array:
        return self.cells + self.people[layer] if self.people else self.cells


class Layer:
    """Rows, with one person's weights. A value for each person is (B, G, 1), or (B, G, T) if people come once."""

    def __init__(self, counts: Array, weights: Array, come_once: bool) -> None:
        self.weights, self.come_once = weights, come_once
        self.people = stored(counts if come_once else counts.max(axis=2, keepdims=True))

    def of_each(self, rows: Array) -> Array:
        return rows if self.come_once else sum_over(rows, 2)[:, :, None]

    def weighed(self, rows: Array) -> Array:
        """Each person's weighted sum."""
        return self.weights * rows if self.come_once else sum_of_products(self.weights, stored(rows), 2)[:, :, None]

    def total(self, rows: Array) -> Array:
        """Over the people of each cell, (B, T)."""
        return sum_of_products(self.people, stored(rows), 1)

    def to_cells(self, values: Array) -> Array:
        """Each cell's weighted sum of a value for each person."""
        return sum_of_products(stored(self.people * values), self.weights, 1)

    def products(self, values: Array) -> Array:
        """The sum of each person's value times w w', (B, T, T)."""
        if self.come_once:
            return jax.vmap(diagonal_matrix)(self.to_cells(values * self.weights))
        return jax.vmap(matmul)(jnp.swapaxes(stored(self.people * values) * self.weights, 1, 2), self.weights)

    def times(self, matrices: Array) -> Array:
        """C w for each person."""
        if self.come_once:
            return self.weights * stored(jax.vmap(diagonal)(matrices))[:, None]
        return over_rows(matmul, self.weights, matrices)


class Solved(NamedTuple):
    """For a vector r. All but the last are sums of V^-1 r."""

    cluster: Array
    """(I, T)."""
    unit: Array
    """By subcluster if there are any, and otherwise the same."""
    rows: Array
    """In the shape of `Additive.cells`."""
    people: tuple[Array, ...]
    """For one person of each group."""
    effects: Additive
    """The best prediction of the random effects from r."""


class WorkingCovariance:
    def __init__(
        self, terms: RandomTerms, groups: Groups, nesting: Nesting, layers: list[Layer], gamma: Array, width: int
    ) -> None:
        """`width` is the second axis of `Additive.cells`."""
        self.terms, self.groups, self.nesting, self.layers, self.width = terms, groups, nesting, layers, width
        self.parts, self.units = terms.components(gamma), by_subcluster(groups, nesting)
        precision, self.individual = (
            self._by_unit(each.total(each.weights) for each in layers),
            self.parts.individual[None, None, None],
        )
        self.followed = layers if terms.cohort else []
        self.information = [each.of_each(each.weights) for each in self.followed]
        self.kept = [stored(1 / (1 + self.individual * own)) for own in self.information]
        if terms.cohort:
            taken = self._by_unit(
                each.products(self.individual * kept) for each, kept in zip(layers, self.kept, strict=True)
            )
            precision = jax.vmap(diagonal_matrix)(precision) - taken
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

    def _by_unit(self, per_bundle: Iterable[Array]) -> Array:
        return stored(self.units.sum_by_cluster(reduce(operator.add, per_bundle)))

    def _by_cluster(self, by_unit: Array) -> Array:
        return self.nesting.sum_by_cluster(by_unit, len(self.groups.weight))

    def sum_by_cluster(self, per_bundle: Array) -> Array:
        """Level by level, which spares a simulation a slow scatter."""
        return self._by_cluster(self.units.sum_by_cluster(per_bundle))

    @property
    def is_by_cell(self) -> bool:
        """Whether `Additive.cells` has one value for each cell of a unit."""
        return self.width == 1 and len(self.units.cluster) == len(self.units.weight)

    def _through_levels(self, means: Array) -> tuple[Array, Array, Array]:
        """From the units' period means: the sums of V^-1 r by cluster and by unit, and the effects of the cells."""
        first = self.levels[0]
        cluster = unit = first.weigh(means)
        if self.terms.has_subclusters:
            top = self.levels[1]
            pooled = top.average(self._by_cluster(unit))
            cluster = top.weigh(pooled)
            unit = first.weigh(means - self.nesting.per_subcluster(pooled - top.average(cluster)))
        return cluster, unit, self.units.per_bundle(stored(means - first.average(unit)))[:, None]

    def solve(self, vector: Additive | None = None, weighted: Sequence[Array] = ()) -> Solved:
        """For r = vector + weighted / w. `weighted` is one person's in each layer, and exists where w is 0."""
        layers = self.layers
        if not self.is_by_cell and vector is not None:
            whole = [each.weights * vector.rows(k) for k, each in enumerate(layers)]
            return self.solve(None, [*map(operator.add, whole, weighted)] or whole)
        given, people = (0, ()) if vector is None else vector
        sums = [each.total(rows) for each, rows in zip(layers, weighted, strict=False)]
        own: list[Any] = []
        for k, each in enumerate(self.followed):
            own.append(
                (each.of_each(weighted[k]) if weighted else 0) + (self.information[k] * people[k] if people else 0)
            )
            if weighted or people:
                sums.append(each.to_cells((people[k] if people else 0) - self.individual * self.kept[k] * own[k]))
        # What is the same throughout a cell passes through the people as it is.
        means: Any = self.levels[0].average(self._by_unit(sums)) if sums else 0
        cluster, unit, cells = self._through_levels(stored(means + (0 if vector is None else vector.cells[:, 0])))
        pulled = tuple(
            stored(kept * (sums + each.weighed(given - cells)))
            for each, kept, sums in zip(self.followed, self.kept, own, strict=True)
        )
        effects, rows = Additive(cells, tuple(self.individual * each for each in pulled)), unit[:, None]
        if not self.is_by_cell:
            left = [
                own - each.weights * effects.rows(k) for k, (each, own) in enumerate(zip(layers, weighted, strict=True))
            ]
            totals: Any = sum(map(Layer.total, layers, left))
            rows = stored(layers[0].people * left[0]) if self.width > 1 else totals[:, None]
        return Solved(cluster, unit, rows, pulled, effects)

    def product(self, vector: Additive, solved: Solved) -> Array:
        """v' V^-1 r, summed over the clusters."""
        pairs = zip(self.layers, vector.people, solved.people, strict=False)
        parts = [(vector.cells, solved.rows), *((each.people * own, pulled) for each, own, pulled in pairs)]
        by_bundle = (stored(sum_of_products(stored(left), right, 1).sum(axis=1)) for left, right in parts)
        return weighted_sum(self.groups.bundle_weight, reduce(operator.add, by_bundle))

    @cached_property
    def _precisions(self) -> list[Array]:
        """Z' V^-1 Z for the periods of each level's units."""
        first, top = self.levels[0], self.levels[-1]
        if first is top:
            return [top.means]
        above = self.nesting.per_subcluster(top.posterior(top.means))
        return [first.means - jax.vmap(congruence)(first.means, above), top.means]

    @cached_property
    def _shared_with_people(self) -> tuple[Array, list[Array], list[Array]]:
        """With C the cells' posterior covariance and w a person's weights: the diagonal of C, C w and w' C w."""
        cells = self.units.per_bundle(self.levels[0].posterior(self._precisions[0]))
        pulled = [each.times(cells) for each in self.layers]
        return stored(jax.vmap(diagonal)(cells)), pulled, [*map(Layer.weighed, self.layers, pulled)]

    @property
    def posterior_variances(self) -> list[Array]:
        """Of the sum of each row's random effects, in each layer."""
        first = self.levels[0]
        if not self.terms.cohort:
            left = 1 - first.sampling * stored(jax.vmap(diagonal)(self._precisions[0]))
            return [self.units.per_bundle(stored(first.sampling * left))[:, None]]
        cells, *shared = self._shared_with_people
        own = [stored(self.individual * kept) for kept in self.kept]
        return [
            cells[:, None] + stored(v + v**2 * form) - 2 * v * pulled
            for v, pulled, form in zip(own, *shared, strict=True)
        ]

    def over_people(self, values: Iterable[Array]) -> Any:
        """The sum of a value for each person, or for each row, in each layer."""
        totals = (each.total(own).sum(axis=1) for each, own in zip(self.layers, values, strict=False))
        return sum(weighted_sum(self.groups.bundle_weight, total) for total in totals)

    @property
    def log_determinant(self) -> Array:
        """log|Id + diag(w) Sigma|, for the covariance Sigma of the rows' random effects."""
        weights = self.units.weight, self.groups.weight
        total = sum(weighted_sum(w, level.log_determinant) for w, level in zip(weights, self.levels, strict=False))
        return total - self.over_people(map(jnp.log, self.kept))

    def spread(self, solved: Solved, parts: Components) -> Additive:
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
        if self.terms.has_subclusters:
            cells = self.nesting.per_subcluster(cells) + of_level(
                parts.subcluster, parts.subcluster_period, solved.unit
            )
        people = tuple(parts.individual[None, None, None] * each for each in solved.people)
        return Additive(self.units.per_bundle(cells)[:, None], people)

    def excess(self, left: Solved, right: Solved) -> Callable[[Components], Array]:
        """l' V^-1 Sigma V^-1 r - tr(V^-1 Sigma), summed over the clusters, as a function of Sigma's components."""
        groups, treatment = self.groups, self.nesting.treatment
        clusters = stored(jax.vmap(outer)(left.cluster, right.cluster) - self._precisions[-1])
        pooled, linear = weighted_sum(groups.weight, clusters), {}
        if self.terms.has("effect_sd") and treatment is not None:
            rows, columns = treatment[:, :, None], treatment[:, None]
            for name, pattern in (("cluster_treatment", rows * columns), ("covariance", rows + columns)):
                linear[name] = weighted_sum(groups.weight, over_rows(inner, clusters, pattern))
        if self.terms.has_subclusters:
            below = weighted_sum(self.units.weight, jax.vmap(outer)(left.unit, right.unit) - self._precisions[0])
            linear |= {"subcluster": below.sum(axis=(0, 1)), "subcluster_period": diagonal(below).sum(axis=0)}
        if self.terms.cohort:
            each = zip(left.people, right.people, self.kept, self.information, self._shared_with_people[2], strict=True)
            linear["individual"] = self.over_people(
                a * b - kept * (own - kept * form) for a, b, kept, own, form in each
            )

        def at(parts: Components) -> Array:
            others = (coefficient * getattr(parts, name) for name, coefficient in linear.items())
            return sum(others, inner(pooled, parts.cluster_block(groups.lags)))

        return at
