"""Cross-sectional structures without decay, whose scalar state is a random intercept.

The covariance of the period means is a diagonal plus a constant, so W = diag(a) - k a a' (Sherman and Morrison).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ...model.cells import Cells
from ...numerics.lanes import stored, weighted_sum
from ...numerics.linalg import identity, outer
from .cell_equations import MeanPrecision
from .scalar_state import CrossSectionalInverse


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
