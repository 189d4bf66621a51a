"""Cohorts with dropout, visitors and gaps, by one tridiagonal system a cluster.

Let h be what a member's next outcome depends on: the last outcome under decay, and the running total under block
exchangeable. The members' innovations, the visitors' outcomes and the steps of the shared effect are each independent
over time, and each is h_t - kept_t h_(t-1). So the precision M of the first two and the precision Q / v of the third
are tridiagonal in h. With K = v M + Q and g = Z' P r,

    r' R^-1 r = r' P r - v g' K^-1 g,    Z' R^-1 r = Q K^-1 g,    log|R| = -log|P| + log|K| - log|Q|.

These are exact at v = 0. Arrays here are (T, vectors, I), with a cluster's measured periods first.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...covariance.structures import Blocks, period_lags, whole_power
from ...data.cells import Cells, Earlier
from ...numerics.lanes import Composed, derivatives, near, over_rows, pad_axes, stored, weighted_sum
from ...numerics.linalg import matvec, transpose
from .interface import CellInverse, MeanPrecision
from .woodbury import trace


def _before(values: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]])


def _after(values: Array) -> Array:
    return jnp.concatenate([values[1:], jnp.zeros_like(values[:1])])


class Increments(NamedTuple):
    """Independent quantities h_t - kept_t h_(t-1), with these precisions."""

    weight: Array
    kept: Array

    def of(self, h: Array) -> Array:
        return h - self.kept * _before(h)

    def back(self, values: Array) -> Array:
        """The transpose of `of`."""
        return values - _after(self.kept * values)


class Recursion(NamedTuple):
    """In units of the noise."""

    predicted: Array
    """The weight of h in the prediction of a member's next outcome."""
    innovation: Array
    """The variance of that prediction's error."""
    own: Array
    """The variance of a visitor about the shared effect."""
    shared: Increments
    """Q."""
    scale: Array
    """v."""


class Vectors(NamedTuple):
    """Means by cell: of the members' outcomes, of their h one period before, and of any visitors' outcomes."""

    now: Array
    past: Array
    visitors: Array | None


class Attendance(NamedTuple):
    members: Array
    visitors: Array | None


class Eliminated(NamedTuple):
    """What one pass forwards through K gives. A caller pays only for the parts that it uses."""

    products: Array
    """(vectors - 1, vectors - 1, I): of all but the last vector with all but the first, u' R^-1 v."""
    log_determinant: Array
    """(I,)."""
    solved: Callable[[], Array]
    """K^-1 g, by a pass backwards."""


def eliminate(
    covariance: Recursion, counts: Attendance, vectors: Vectors, summed: bool, more: Array | None = None
) -> Eliminated:
    """For R without its intercept, and vectors that are constant within cells. `more` is added to g."""
    predicted, innovation, own, shared, scale = covariance
    later = pad_axes(jnp.arange(len(predicted)) > 0, predicted.ndim).astype(predicted.dtype)
    scale, carried = scale[0], summed * later

    def pairs(weight: Array, values: Array) -> Array:
        return (weight * values[:-1])[:, None] * values[None, 1:]

    def step(carry: tuple[Array, ...], row: Any) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """It takes h_(t-1) out. What is carried is the precision and the part of g that the next h has so far."""
        (pivot, pulled, products, logs), (predicted, carried, precisions, counts, prior, vectors, more) = carry, row
        people = [(counts.members, precisions[0], carried + predicted, stored(vectors.now - predicted * vectors.past))]
        if counts.visitors is not None:
            people.append((counts.visitors, precisions[1], carried, vectors.visitors))
        diagonal, beside, ahead = prior.weight, prior.weight * prior.kept, 0 if more is None else more
        pivot += beside * prior.kept
        for count, precision, kept, values in people:
            weight = count * precision
            diagonal, beside, pivot = (
                so_far + scale * weight * kept**k for k, so_far in enumerate((diagonal, beside, pivot))
            )
            pulled, ahead, products = (
                pulled - weight * kept * values,
                ahead + weight * values,
                products + pairs(weight, values),
            )
            logs -= count * jnp.log(precision)
        reciprocal, beside, pulled = stored(1 / pivot), stored(beside), stored(pulled)
        share = beside * reciprocal
        products -= pairs(scale * reciprocal, pulled)
        carry = diagonal - share * beside, ahead + share * pulled, products, logs - jnp.log(reciprocal * prior.weight)
        return carry, (reciprocal * pulled, share)

    precisions = stored(1 / innovation), stored(jnp.broadcast_to(1 / own, later.shape[:1] + own.shape[1:]))
    rows = predicted * later, carried, precisions, counts, shared._replace(kept=shared.kept * later), vectors, more
    cell = jnp.broadcast_shapes(*(leaf.shape[2:] for leaf in jax.tree.leaves(rows)))
    zeros, count = partial(jnp.zeros, dtype=predicted.dtype), vectors.now.shape[1]
    start: tuple[Array, ...] = (
        zeros((1, *cell)) + 1,
        zeros((count, *cell)),
        zeros((count - 1, count - 1, *cell)),
        zeros((1, *cell)),
    )
    (pivot, pulled, products, logs), steps = jax.lax.scan(step, start, rows)

    def solved() -> Array:
        return jax.lax.scan(lambda h, row: (row[0] + row[1] * h, h), pulled / pivot, steps, reverse=True)[1]

    return Eliminated(stored(products - pairs(scale / pivot, pulled)), stored(logs + jnp.log(pivot))[0], solved)


class TridiagonalInverse(CellInverse):
    summed: bool
    """Whether h is the running total."""

    @abstractmethod
    def scales(self, parameters: Array) -> tuple[Array, Array | None]:
        """The variance of the noise; and in those units, that of an intercept which all periods share."""

    @abstractmethod
    def ratios(self, parameters: Array) -> Array:
        """The two numbers that the rest depends on."""

    @abstractmethod
    def covariance(self, ratios: Array) -> Recursion: ...

    @property
    def _order(self) -> Array | None:
        gap = self.cells.gap
        return None if gap is None else jnp.argsort(gap.reshape(gap.shape[:2]) < 0, axis=1, stable=True)

    def inward(self, cells: Array) -> Array:
        """From (I, T) to (T, 1, I)."""
        if (order := self._order) is not None:
            cells = over_rows(lambda row, places: row[places], cells, order)
        return stored(jnp.swapaxes(cells, 0, 1)[:, None])

    def outward(self, array: Array, axes: int) -> Array:
        """From so many axes of periods and then the clusters, to the clusters and then the periods in their order."""
        array = jnp.moveaxis(array, axes, 0)
        if (order := self._order) is not None:
            for axis in range(axes):
                restore = jnp.argsort(order, axis=1)
                array = over_rows(lambda row, places, axis=axis: row.take(places, axis, mode="clip"), array, restore)
        return stored(array)

    @property
    def counts(self) -> Attendance:
        visitors = self.cells.visitors
        return Attendance(self.inward(self.cells.members.counts), visitors and self.inward(visitors.counts))  # type: ignore[arg-type]

    def _means(self, residuals: Cells) -> Vectors:
        assert isinstance(residuals.earlier, Earlier)
        visitors = None if residuals.visitors is None else self.inward(residuals.visitors.mean)
        return Vectors(self.inward(residuals.members.mean), self.inward(residuals.earlier.mean), visitors)

    def everybody_has(self, values: Array) -> Vectors:
        past = _before(jnp.cumsum(values, axis=0) if self.summed else values)
        return Vectors(values, past, None if self.cells.visitors is None else values)

    def _like_cells(self, array: Array) -> Array:
        return pad_axes(array.astype(self.cells.mean.dtype), self.cells.mean.ndim + 1)

    def ones(self, copies: int) -> Vectors:
        return self.everybody_has(self._like_cells(jnp.ones((self.cells.mean.shape[1], copies))))

    @property
    def unit(self) -> Array:
        return self._like_cells(jnp.eye(self.cells.mean.shape[1]))

    def weighed(self, covariance: Recursion, vectors: Vectors) -> Array:
        """Z' R^-1 of each, without an intercept. From h to the periods, a running total undoes the last part of Q."""
        shared = covariance.shared
        steps = stored(shared.weight * shared.of(eliminate(covariance, self.counts, vectors, self.summed).solved()))
        return steps if self.summed else stored(shared.back(steps))

    def precision(self, parameters: Array) -> MeanPrecision:
        covariance, (noise, intercept) = self.covariance(self.ratios(parameters)), self.scales(parameters)
        matrices = self.weighed(covariance, self.everybody_has(self.unit))
        if intercept is not None:  # By Sherman and Morrison's formula.
            sums, intercept = stored(matrices.sum(axis=0))[:, None], intercept[None, None, None]
            pooling = stored(sums * intercept / (1 + intercept * stored(sums.sum(axis=0))[None]))

        def finished(weighed: Array) -> Array:
            weighed = weighed if intercept is None else weighed - pooling * stored(weighed.sum(axis=0))[None]
            return weighed * stored(1 / noise)[None, None, None]

        whole = self.outward(finished(matrices), 2)
        return MeanPrecision(
            whole,
            lambda vectors: over_rows(matvec, whole, vectors),
            lambda residuals: self.outward(finished(self.weighed(covariance, self._means(residuals)))[:, 0], 1),
        )

    def form(self, residuals: Cells, moved: Array) -> Callable[[Array], Array]:
        assert isinstance(residuals.earlier, Earlier)
        means, weight = self._means(residuals), residuals.weight
        adjusted = jax.tree.map(jnp.add, means, self.everybody_has(self.inward(moved)))
        listed = [means, self.ones(1), adjusted] if self.summed else [means, adjusted]
        vectors = jax.tree.map(lambda *each: stored(jnp.concatenate(jnp.broadcast_arrays(*each), axis=1)), *listed)
        spread = residuals.members.squares, 2 * residuals.earlier.products, residuals.earlier.squares
        within = [self.inward(weight[:, None] * part) for part in spread]
        if residuals.gap is None or self.summed:  # Then the clusters share their coefficients.
            within = [stored(part.sum(axis=2, keepdims=True)) for part in within]

        def inner(ratios: Array) -> tuple[Array, Array]:
            predicted, innovation, own, *_ = covariance = self.covariance(ratios)
            total = stored((within[0] - predicted * (within[1] - predicted * within[2])) / innovation).sum(
                axis=(0, 1, 2)
            )
            if residuals.visitors is not None:
                total += weighted_sum(weight, stored(residuals.visitors.squares).sum(axis=1)) / own[0, 0, 0]
            return total, eliminate(covariance, self.counts, vectors, self.summed).products

        def outer(parameters: Array, sums: Any) -> Array:
            (total, products), (noise, intercept) = sums, self.scales(parameters)
            between = products[0, -1]
            if intercept is not None:
                between -= intercept[None] * products[0, 0] * products[1, 1] / (1 + intercept[None] * products[1, 0])
            return (total + weighted_sum(weight, between)) / noise

        return Composed(self.ratios, inner, outer)

    @property
    def log_determinant(self) -> Composed:
        cells = self.cells

        def inner(ratios: Array) -> tuple[Array, Array]:
            products, logs, _ = eliminate(self.covariance(ratios), self.counts, self.ones(2), self.summed)
            return logs, products[0, 0]

        def outer(parameters: Array, sums: Any) -> Array:
            (by_cluster, of_ones), (noise, intercept) = sums, self.scales(parameters)
            by_cluster += cells.counts.sum(axis=1) * jnp.log(noise)[None]
            return weighted_sum(
                cells.weight, by_cluster + (0 if intercept is None else jnp.log1p(intercept[None] * of_ones))
            )

        return Composed(self.ratios, inner, outer)


class BlockInverse(TridiagonalInverse):
    summed = True

    def _shares(self, parameters: Array) -> dict[str, Array]:
        return self.structure.named_variances(parameters, jnp.ones((), parameters.dtype))

    def scales(self, parameters: Array) -> tuple[Array, Array]:
        shares = self._shares(parameters)
        return shares["residual"], shares["cluster"] / shares["residual"]

    def ratios(self, parameters: Array) -> Array:
        shares = self._shares(parameters)
        return stored(jnp.stack([shares["cluster_period"], shares["individual"]]) / shares["residual"][None])

    def covariance(self, ratios: Array) -> Recursion:
        period, person = ratios[:, None, None, None]
        visits = pad_axes(jnp.arange(self.cells.mean.shape[1], dtype=ratios.dtype), person.ndim)
        # Beyond a cluster's last visit nobody is counted, and the region says nothing.
        predicted = stored(person / jnp.where(1 + (visits + 1) * person > 0, 1 + visits * person, 1))
        return Recursion(predicted, 1 + predicted, 1 + person, Increments(*[jnp.ones_like(visits)] * 2), period)

    def trace_slopes(self, parameters: Array) -> Array:
        """R is linear in the parameters, so the slopes of log|R| are their coefficients. The constant comes first."""
        log_determinant = near(self.log_determinant, parameters)

        def coefficients(at: Array) -> Array:
            slopes = derivatives(log_determinant, at)[1]
            return jnp.concatenate([-jnp.sum(slopes * at, axis=0, keepdims=True), slopes])

        return derivatives(coefficients, parameters)[1]

    def trace(self, coefficients: Array, parameters: Array) -> Array:
        return coefficients[0] + jnp.sum(coefficients[1:] * parameters, axis=0)


class OpenDecayInverse(TridiagonalInverse):
    summed = False

    def scales(self, parameters: Array) -> tuple[Array, None]:
        return 1 - parameters[0], None

    def ratios(self, parameters: Array) -> Array:
        return jnp.stack([parameters[0] / (1 - parameters[0]), parameters[1]])

    def covariance(self, ratios: Array) -> Recursion:
        (shared, rho), gap, periods = ratios, self.cells.gap, self.cells.mean.shape[1]
        steps = pad_axes(jnp.minimum(jnp.arange(periods), 1)[None], rho.ndim + 2) if gap is None else gap
        kept = self.inward(jnp.where(steps > 0, whole_power(rho, steps, 1 if gap is None else periods - 1), 0))
        shared, fresh = shared[None, None, None], stored(1 - kept**2)
        return Recursion(kept, fresh, jnp.ones_like(shared), Increments(stored(1 / fresh), kept), shared)

    def trace_coefficients(self, parameters: Array) -> Blocks:
        """A person's own block of R^-1 is P - v P K^-1 P. Two periods have the members of the later one in common."""
        covariance, unit, counts = self.covariance(self.ratios(parameters)), self.unit, self.counts
        assert counts.visitors is not None
        members, innovation = (
            Increments(counts.members / covariance.innovation, covariance.predicted),
            covariance.innovation,
        )
        nothing = self.everybody_has(jnp.zeros_like(unit))
        spread = stored(covariance.scale * eliminate(covariance, counts, nothing, self.summed, unit).solved())
        shrunk = stored(members.of(transpose(stored(members.of(spread) / innovation))) / innovation)
        inner = stored(unit * members.weight - jnp.minimum(counts.members, transpose(counts.members)) * shrunk)
        individual = members.back(transpose(stored(members.back(inner)))) + unit * counts.visitors * (1 - spread)
        blocks = individual, self.weighed(covariance, self.everybody_has(unit))
        noise = self.scales(parameters)[0][None, None]
        return Blocks(*(weighted_sum(self.cells.weight, self.outward(block, 2)) / noise for block in blocks))

    def trace(self, coefficients: Blocks, parameters: Array) -> Array:
        lags = pad_axes(period_lags(len(coefficients.shared)), parameters.ndim + 1)
        return trace(coefficients, self.structure.blocks(parameters, lags))
