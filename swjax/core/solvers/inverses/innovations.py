"""Proportional decay in cohorts that people may leave, and whose gaps are the whole cluster's.

Replace a residual by its innovation, (e_t - a e_s) / sqrt(1 - a^2), where s is the period last measured and
a = rho^(t - s). Innovations are independent across periods, and exchangeable within one. So R^-1 costs O(T).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ...covariance.structures import whole_power
from ...data.cells import Cells, Earlier, following, previous
from ...numerics.lanes import pad_axes, stored, sum_by_place, weighted_sum
from .interface import CellInverse, MeanPrecision


def _earlier(cells: Cells) -> Earlier:
    assert isinstance(cells.earlier, Earlier)
    return cells.earlier


def mean_precision(count: Array, tau: Array) -> Array:
    """Of the mean of `count` exchangeable outcomes."""
    return count / (1 + jnp.maximum(count - 1, 0) * tau)


class InnovationInverse(CellInverse):
    @property
    def _gap(self) -> Array:
        gap, counts = self.cells.gap, self.cells.counts
        return (
            pad_axes(jnp.minimum(jnp.arange(counts.shape[1]), 1)[None], counts.ndim)
            if gap is None
            else jnp.maximum(gap, 0)
        )

    def _kept(self, rho: Array) -> Array:
        """a for each cell, and 0 in a cluster's first."""
        longest = 1 if self.cells.gap is None else self._gap.shape[1] - 1
        return stored(jnp.where(self._gap > 0, whole_power(rho, self._gap, longest), 0))

    def _pooled(self, values: Array) -> Array:
        """Weighted values of cells, added over clusters where those are alike."""
        weight = self.cells.weight
        if len(self.cells.counts) > 1 or len(self._gap) > 1:
            return stored(weight[:, None] * values)
        return weighted_sum(weight, values)[None]

    def precision(self, parameters: Array) -> MeanPrecision:
        gap, kept = self.cells.gap, self._kept(parameters[1])
        weight = stored(mean_precision(self.cells.counts, parameters[0][None, None]) / (1 - kept**2))

        def weighted(now: Array, before: Array) -> Array:
            innovations = stored(weight * (now - kept * before))
            return innovations - following(kept * innovations, gap)

        period = pad_axes(jnp.arange(weight.shape[1], dtype=self._gap.dtype)[None], weight.ndim)
        linked = period[:, None] == (period - self._gap)[:, :, None]
        lower = jnp.where(linked, stored(-kept * weight)[:, :, None], 0)
        diagonal = stored(weight + following(kept**2 * weight, gap))
        return MeanPrecision(
            jnp.where(period[:, None] == period[:, :, None], diagonal[:, None], lower + jnp.swapaxes(lower, 1, 2)),
            lambda vectors: weighted(vectors, previous(vectors, gap)),
            lambda residuals: weighted(residuals.mean, _earlier(residuals).mean),
        )

    def form(self, residuals: Cells, moved: Array) -> Callable[[Array], Array]:
        earlier = _earlier(residuals)
        now, before = stored(residuals.mean), stored(earlier.mean)
        adjusted, adjusted_before = now + moved, before + previous(moved, residuals.gap)
        # Each is a quadratic in a, with these coefficients.
        within, between = jax.tree.map(
            self._pooled,
            (
                (residuals.squares, 2 * earlier.products, earlier.squares),
                (now * adjusted, now * adjusted_before + before * adjusted, before * adjusted_before),
            ),
        )

        def form(parameters: Array) -> Array:
            tau, kept = parameters[0][None, None], self._kept(parameters[1])
            spread, means = (stored(c[0] - kept * (c[1] - kept * c[2])) for c in (within, between))
            terms = spread * stored(1 / (1 - tau)) + means * stored(mean_precision(residuals.counts, tau))
            return stored(jnp.sum(stored(terms * stored(1 / (1 - kept**2))), axis=(0, 1)))

        return form

    def log_determinant(self, parameters: Array) -> Array:
        tau, counts = parameters[0][None, None], self.cells.counts
        others = jnp.maximum(counts - 1, 0)
        terms = (
            others * jnp.log1p(-tau) + jnp.log1p(others * tau) + counts * jnp.log1p(-(self._kept(parameters[1]) ** 2))
        )
        return weighted_sum(self.cells.weight, stored(terms).sum(axis=1))

    def trace_coefficients(self, parameters: Array) -> Array:
        """(2, 2, gaps): of (1, tau*) times (1, rho*^gap)."""
        tau, kept, counts = parameters[0][None, None], self._kept(parameters[1]), self.cells.counts
        weight = self._pooled(jnp.ones_like(counts))
        spare, means = jnp.maximum(counts - 1, 0) / (1 - tau), mean_precision(counts, tau)
        own = means / jnp.where(counts > 0, counts, 1)
        within_period = stored(weight[None] * jnp.stack([spare + own, means - own - spare]))
        across = stored(jnp.stack([1 + kept**2, -2 * kept]) / (1 - kept**2)[None])
        terms = within_period[:, None] * across[None]
        if self.cells.gap is None:
            by_period = stored(terms.sum(axis=2))
            return jnp.stack([by_period[:, :, 0], by_period[:, :, 1:].sum(axis=2)], axis=2)
        gaps = self._gap.reshape(self._gap.shape[:2])
        flat = jnp.moveaxis(terms.reshape(2, 2, -1, *terms.shape[4:]), 2, 0)
        by_gap = sum_by_place(flat, jnp.broadcast_to(gaps, terms.shape[2:4]).ravel(), gaps.shape[1])
        return jnp.moveaxis(by_gap, 0, 2)

    def trace(self, coefficients: Array, parameters: Array) -> Array:
        tau, rho = parameters
        gaps = coefficients.shape[2]
        decay = whole_power(rho, pad_axes(jnp.arange(gaps)[None], rho.ndim + 2), gaps - 1)
        plain, by_tau = stored(jnp.sum(coefficients[:, 0] + coefficients[:, 1] * stored(decay), axis=1))
        return plain + tau * by_tau
