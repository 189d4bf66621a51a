"""The likelihood of a count whose variance is mu + k mu^2, in forms that are smooth at k = 0.

Without log y!, it is  y log mu - (y + 1 / k) log(1 + k mu) + sum_{m < y} log(1 + m k).  The last term is free of the
mean and the others are linear in y. So the cells' means, with one tally of all the counts, are all that a fit needs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.lanes import elementwise_slope, stored, sum_by_place

_SERIES_BELOW, _SERIES_TERMS = 0.05, 12
_SHIFT = 8
_STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360
_EXACT_VALUES, _BINS_PER_LOG = 24, 8


@jax.custom_jvp
def one_over(x: Array) -> Array:
    """Its derivatives of every order share one division."""
    return stored(1 / x)


@one_over.defjvp
def _one_over_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = one_over(*primals)
    return value, -value * value * tangents[0]


def _with_stored_slopes(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """For an elementwise function. A linearisation then keeps one array, and not one for each step of a series."""
    whole = jax.custom_jvp(function)

    @whole.defjvp
    def with_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        slope = _with_stored_slopes(lambda x: elementwise_slope(function, x)[1])
        return whole(*primals), stored(slope(*primals)) * tangents[0]

    return whole


@_with_stored_slopes
def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x."""
    small = x < _SERIES_BELOW
    series = jnp.polyval(
        jnp.array([1 / n for n in range(_SERIES_TERMS, 0, -1)], x.dtype), -jnp.where(small, x, 0), unroll=16
    )
    large = jnp.where(small, 1, x)
    return jnp.where(small, series, jnp.log1p(large) / large)


def log_rising(count: Array, k: Array) -> Array:
    """sum_{m < y} log(1 + m k), by Stirling's series. Its argument 1 / k is first made large, in whole steps."""

    def remainder(z: Array) -> Array:
        return z * jnp.polyval(jnp.array(_STIRLING[::-1], z.dtype), z * z)

    small = k / (1 + _SHIFT * k)
    x = count * small
    shifted = (
        (count - 0.5) * jnp.log1p(x) + count * (log1p_ratio(x) - 1) + remainder(small / (1 + x)) - remainder(small)
    )
    steps = sum(jnp.log1p(count * (k / (1 + j * k))) for j in range(_SHIFT))
    return shifted + count * jnp.log1p(_SHIFT * k) - steps


def bins_for(largest: float) -> int:
    """How many a `Tally` needs, for counts that seldom exceed this."""
    needed = _EXACT_VALUES + _BINS_PER_LOG * math.log(max(largest / _EXACT_VALUES, 1))
    return 32 * min(math.ceil(needed / 32), 8)


class Tally(NamedTuple):
    """A trial's counts, (bins,). A small count has a bin of its own, and the others share bins that are 13% wide."""

    people: Array
    total: Array
    squares: Array

    @classmethod
    def empty(cls, bins: int, like: Array) -> "Tally | None":
        """With the lanes and the type of `like`. Without bins there is none."""
        return cls(*[jnp.zeros((bins, *like.shape), like.dtype)] * 3) if bins else None

    def joined(self, counts: Array, people: Array) -> "Tally":
        """With so many people at each count."""
        (bins, *lanes), dtype = self.people.shape, self.people.dtype
        people = people.astype(dtype) if counts.ndim else people.reshape(-1, *lanes).sum(axis=0)
        counts, people = (each.reshape(-1, *lanes) for each in jnp.broadcast_arrays(counts.astype(dtype), people))
        beyond = _BINS_PER_LOG * jnp.log(jnp.maximum(counts / _EXACT_VALUES, 1))
        place = jnp.minimum(jnp.minimum(counts, _EXACT_VALUES) + beyond, bins - 1).astype(jnp.int32)
        sums = jnp.stack([people, people * counts, people * counts**2], axis=-1)
        return Tally(*jnp.moveaxis(jnp.stack(self, axis=-1) + sum_by_place(sums, place, bins), -1, 0))

    def log_rising(self, k: Array) -> Array:
        """Its sum over the people. Those of a wide bin stand at their mean plus and minus their SD."""
        mean = self.total / jnp.maximum(self.people, 1)
        sd = jnp.sqrt(jnp.maximum(self.squares / jnp.maximum(self.people, 1) - mean**2, 0))[_EXACT_VALUES:]
        (exact, wide), (alone, shared) = (jnp.split(each, [_EXACT_VALUES]) for each in (mean, self.people))
        counts = jnp.concatenate([exact, wide + sd, jnp.maximum(wide - sd, 0)])
        return jnp.sum(jnp.concatenate([alone, shared / 2, shared / 2]) * stored(log_rising(counts, k[None])), axis=0)
