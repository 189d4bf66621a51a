"""Trial data, reduced to cells.

Where everybody in a cluster-period has the same mean, a few sums for each cell are all that most structures need.
Periods are equally spaced. Arrays are (I, T), and one row stands for all clusters where they are alike.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.lanes import over_rows, pad_axes
from .groups import Groups
from .structures import period_lags


class Earlier(NamedTuple):
    """The outcomes of a cell's people at their cluster's previous measured period. People may leave, not return."""

    mean: Array
    squares: Array
    products: Array
    """With the present outcomes, both about their means."""
    gap: Array | None
    """Whole periods since then; 0 in a cluster's first cell and where it is not measured. None if all cells are."""


class Cells(NamedTuple):
    counts: Array
    mean: Array
    squares: Array
    """About the cell's mean."""
    weight: Array
    """(I,): how many such clusters there are. 0 leaves one out."""
    earlier: Earlier | None = None
    """For cohorts."""

    @property
    def groups(self) -> Groups:
        """The counts and means as one group a cluster, without a scatter or columns."""
        mean, (clusters, periods) = self.mean[:, None], self.mean.shape[:2]
        return Groups(
            counts=self.counts[:, None],
            mean=mean,
            scatter=None,
            design=jnp.expand_dims(mean, 3)[:, :, :, :0],
            cluster=jnp.arange(clusters),
            pattern=jnp.zeros(clusters, int),
            masks=pad_axes(jnp.ones((1, periods), bool), self.mean.ndim),
            weight=self.weight,
            lags=pad_axes(period_lags(periods), self.mean.ndim),
        )

    def standardised(self, centre: Array, scale: Array) -> "Cells":
        """The same sums for (y - centre) * scale."""
        earlier = self.earlier
        if earlier is not None:
            before = previous(scale, earlier.gap)
            mean = (earlier.mean - previous(centre, earlier.gap)) * before
            earlier = Earlier(mean, earlier.squares * before**2, earlier.products * before * scale, earlier.gap)
        return self._replace(mean=(self.mean - centre) * scale, squares=self.squares * scale**2, earlier=earlier)


def _moved(values: Array, by: Array) -> Array:
    """values[i, t + by[i, t]], and 0 where `by` is 0."""
    steps = by.reshape(by.shape[:2])  # Gaps are the same in all lanes.
    moved = over_rows(lambda row, step: row[jnp.arange(len(step), dtype=step.dtype) + step], values, steps)
    return jnp.where(by != 0, moved, 0)


def previous(values: Array, gap: Array | None) -> Array:
    """Each cell's value in its cluster's previous measured period, or 0."""
    if gap is None:
        return jnp.concatenate([jnp.zeros_like(values[:, :1]), values[:, :-1]], axis=1)
    return _moved(values, -gap)


def following(values: Array, gap: Array | None) -> Array:
    """The transpose of `previous`."""
    if gap is None:
        return jnp.concatenate([values[:, 1:], jnp.zeros_like(values[:, :1])], axis=1)
    period = pad_axes(jnp.arange(gap.shape[1], dtype=gap.dtype), gap.ndim - 1)
    ahead = jax.vmap(lambda row: jnp.max(jnp.where((period - row)[None] == period[:, None], row[None], 0), axis=1))
    return _moved(values, ahead(gap))
