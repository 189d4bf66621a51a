"""Cross-sectional structures, whose period means are noise about a scalar state.

A Kalman filter gives a quadratic form in O(T), and its backward pass gives the whole inverse in O(T^2). Neither
needs the state's variance to be positive. The filter's arrays are (T, I).

Without decay the state is a random intercept. The covariance of the period means is then a diagonal plus a constant,
so W = diag(a) - k a a' (Sherman and Morrison).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...covariance.structures import ScalarState, ar1
from ...data.cells import Cells
from ...numerics.lanes import over_rows, pad_axes, stored, sum_of_products, weighted_sum
from ...numerics.linalg import identity, matvec, outer, transpose
from .interface import CellInverse, MeanPrecision


class _Filter(NamedTuple):
    precision: Array
    """Of a period's mean, given the earlier ones."""
    gain: Array
    """The weight of that mean in the next prediction."""
    memory: Array
    """The weight of the last prediction in the next."""


def _filter_step(state: ScalarState, variance: Array, count: Array) -> tuple[Array, _Filter]:
    noise, period, lasting, rate = (value[None] for value in state)
    precision = stored(count / (count * (variance + period) + noise))
    gain = rate * variance * precision
    return lasting + rate * (rate * (variance - lasting) - gain * variance), _Filter(precision, gain, rate - gain)


def _first_variance(state: ScalarState, counts: Array) -> Array:
    return state.lasting[None] + jnp.zeros_like(counts[0])


def _filtered(state: ScalarState, counts: Array) -> _Filter:
    return jax.lax.scan(lambda v, n: _filter_step(state, v, n), _first_variance(state, counts), counts)[1]


class _Inverted(NamedTuple):
    """W_tt = diagonal_t, and for t < s, W_ts = -gain_t memory_(t+1) ... memory_(s-1) answer_s."""

    diagonal: Array
    gain: Array
    memory: Array
    answer: Array


def _inverted(state: ScalarState, counts: Array) -> _Inverted:
    filtered = _filtered(state, transpose(counts))

    def back(later: Array, now: _Filter) -> tuple[Array, Array]:
        return now.precision + now.memory**2 * later, later

    precision, gain, memory = filtered
    later = jax.lax.scan(back, jnp.zeros_like(precision[0]), filtered, reverse=True)[1]
    return _Inverted(precision + gain**2 * later, gain, memory, precision - memory * gain * later)


class _Trace(NamedTuple):
    """The coefficients of the fields of `ScalarState`."""

    noise: Array
    by_lag: Array
    """(T,): the sums of W over the pairs of periods at each distance."""


class CrossSectionalInverse(CellInverse):
    def state(self, parameters: Array) -> ScalarState:
        assert self.structure.state is not None
        return self.structure.state(parameters)

    @property
    def row_weight(self) -> Array:
        """The weight of each row of the counts."""
        weight = self.cells.weight
        return weight.sum(axis=0, keepdims=True) if len(self.cells.counts) == 1 else weight


class StateInverse(CrossSectionalInverse):
    def precision(self, parameters: Array) -> MeanPrecision:
        inverted = _inverted(self.state(parameters), self.cells.counts)
        period = pad_axes(jnp.arange(len(inverted.gain))[None], inverted.gain.ndim)

        def row(products: Array, step: tuple[Array, _Inverted]) -> tuple[Array, Array]:
            t, (diagonal, gain, memory, answer) = step[0], (value[:, None] for value in step[1])
            entries = jnp.where(period == t, diagonal / 2, -answer * products)
            return jnp.where(period == t, gain, memory * products), entries

        lower = jax.lax.scan(row, jnp.zeros_like(transpose(inverted.gain)), (period.ravel(), inverted))[1]
        matrices = stored(transpose(lower) + jnp.moveaxis(lower, 0, 2))

        def times(vectors: Array) -> Array:
            return over_rows(matvec, matrices, vectors)

        return MeanPrecision(matrices, times, lambda residuals: times(residuals.mean))

    def form(self, residuals: Cells, moved: Array) -> Callable[[Array], Array]:
        within = weighted_sum(residuals.weight, stored(residuals.squares).sum(axis=1))
        counts = transpose(residuals.counts)
        means = stored(jnp.stack([transpose(residuals.mean), transpose(residuals.mean + moved)], axis=1))

        def form(parameters: Array) -> Array:
            state = self.state(parameters)

            def step(carry: tuple[Array, ...], cell: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
                (variance, predicted, total), (count, seen) = carry, cell
                variance, now = _filter_step(state, variance, count)
                total += now.precision * (seen[0] - predicted[0]) * (seen[1] - predicted[1])
                return (variance, now.memory[None] * predicted + now.gain[None] * seen, total), None

            start: tuple[Array, ...] = (
                _first_variance(state, counts),
                jnp.zeros_like(means[0]),
                jnp.zeros_like(means[0, 0]),
            )
            between = jax.lax.scan(step, start, (counts, means))[0][2]
            return within / state.noise + weighted_sum(residuals.weight, between)

        return form

    def log_determinant(self, parameters: Array) -> Array:
        state, counts = self.state(parameters), transpose(self.cells.counts)
        precision, seen = _filtered(state, counts).precision, counts > 0
        means = jnp.log(jnp.where(seen, counts, 1) / jnp.where(seen, precision, 1))
        terms = jnp.maximum(counts - 1, 0) * jnp.log(state.noise)[None, None] + means
        return weighted_sum(self.row_weight, stored(terms).sum(axis=0))

    def trace_coefficients(self, parameters: Array) -> _Trace:
        state, counts, weight = self.state(parameters), self.cells.counts, self.row_weight
        inverted = _inverted(state, counts)

        def add(products: Array, now: _Inverted) -> tuple[Array, Array]:
            """The products are by distance, from 1."""
            moved = jnp.concatenate([now.gain[None], now.memory[None] * products[:-1]])
            return moved, sum_of_products(now.answer[None], products, 1)

        weighted = inverted._replace(answer=stored(weight[None] * inverted.answer))
        apart = -stored(jax.lax.scan(add, jnp.zeros_like(inverted.gain), weighted)[1].sum(axis=0))[:-1]
        diagonal = stored(transpose(stored(inverted.diagonal)))
        spare = weighted_sum(weight, jnp.maximum(counts - 1, 0).sum(axis=1))
        sampling = weighted_sum(weight, stored(diagonal * stored(1 / jnp.where(counts > 0, counts, 1))).sum(axis=1))
        same = weighted_sum(weight, diagonal.sum(axis=1))
        return _Trace(spare / state.noise + sampling, jnp.concatenate([same[None], 2 * apart]))

    def trace(self, coefficients: _Trace, parameters: Array) -> Array:
        state, by_lag = self.state(parameters), coefficients.by_lag
        decay = ar1(state.rate, pad_axes(jnp.arange(len(by_lag)), by_lag.ndim + 1))[:, 0]
        lasting = stored(jnp.sum(by_lag * stored(decay), axis=0))
        return state.noise * coefficients.noise + state.period * by_lag[0] + state.lasting * lasting


def _over_periods(values: Array) -> Array:
    return stored(stored(values).sum(axis=1))


class InterceptInverse(CrossSectionalInverse):
    def _parts(self, parameters: Array) -> tuple[Array, Array, Array]:
        """a, (I, T); and for each cluster, 1 + lasting sum a, and k."""
        state, counts = self.state(parameters), self.cells.counts
        own = stored(counts / (counts * state.period[None, None] + state.noise[None, None]))
        growth = 1 + state.lasting[None] * _over_periods(own)
        return own, growth, stored(state.lasting[None] / growth)

    def precision(self, parameters: Array) -> MeanPrecision:
        own, _, pooling = self._parts(parameters)
        pooled = pooling[:, None] * own

        def times(vectors: Array) -> Array:
            return own * (vectors - _over_periods(pooled * vectors)[:, None])

        matrices = jax.vmap(lambda a, ka: a[None] * identity(outer(a, a)) - outer(a, ka))(own, stored(pooled))
        return MeanPrecision(matrices, times, lambda residuals: times(residuals.mean))

    def form(self, residuals: Cells, moved: Array) -> Callable[[Array], Array]:
        within = weighted_sum(residuals.weight, _over_periods(residuals.squares))
        mean, adjusted = residuals.mean, residuals.mean + moved
        values = stored(jnp.stack([mean * adjusted, mean, adjusted]))

        def form(parameters: Array) -> Array:
            own, _, pooling = self._parts(parameters)
            products, left, right = stored(jnp.sum(own[None] * values, axis=2))
            between = weighted_sum(residuals.weight, products - pooling * left * right)
            return within / self.state(parameters).noise + between

        return form

    def log_determinant(self, parameters: Array) -> Array:
        state, counts = self.state(parameters), self.cells.counts
        noise = state.noise[None, None]
        cells = counts * jnp.log(noise) + jnp.log1p(counts * state.period[None, None] / noise)
        return weighted_sum(self.row_weight, _over_periods(cells) + jnp.log(self._parts(parameters)[1]))

    def trace_coefficients(self, parameters: Array) -> Array:
        """Of the noise, the variance of a period, and that of the intercept."""
        (own, growth, pooling), counts = self._parts(parameters), self.cells.counts
        diagonal = stored(own * (1 - pooling[:, None] * own))
        noise = _over_periods(jnp.maximum(counts - 1, 0)) / self.state(parameters).noise[None]
        noise += _over_periods(diagonal / jnp.where(counts > 0, counts, 1))
        by_cluster = jnp.stack([noise, _over_periods(diagonal), _over_periods(own) / growth], axis=1)
        return weighted_sum(self.row_weight, by_cluster)

    def trace(self, coefficients: Array, parameters: Array) -> Array:
        state = self.state(parameters)
        return state.noise * coefficients[0] + state.period * coefficients[1] + state.lasting * coefficients[2]
