"""From the sums of a simulated trial to the data that a fit takes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..fitting.inverses import fits_cells
from ..model.cells import Cells, Earlier
from ..model.groups import Groups
from ..model.structures import Structure, period_lags
from ..numerics.random import Stream
from ..planning.plan import leaving_patterns
from .population import Population


class SampleSums(NamedTuple):
    """Of the outcome less the population's origin, by cell (I, T) or by bundle (I, bundles, T)."""

    counts: Array
    mean: Array
    squares: Array
    """About the mean. By bundle, these are whole scatter matrices."""
    earlier: tuple[Array, Array, Array] | None = None
    """The mean, squares and products of `Earlier`."""


def shifted(cells: Array, periods: int = 1) -> Array:
    """Each cell's value so many periods before, and 0 where there is none."""
    return jnp.pad(cells[:, :-periods], [(0, 0), (periods, 0)] + [(0, 0)] * (cells.ndim - 2))


def needs_groups(population: Population, working: Structure) -> bool:
    """Cells cannot describe a cohort that people join."""
    return not fits_cells(working) or (working.cohort and population.churn is not None)


def _weight(stream: Stream, population: Population) -> Array:
    return stream.with_lanes(population.present.astype(population.size.dtype))


def as_cells(stream: Stream, population: Population, sums: SampleSums) -> Cells:
    origin, seen, earlier = stream.with_lanes(population.origin), sums.counts > 0, None
    if sums.earlier is not None:
        gap = None if population.gap is None else stream.with_lanes(population.gap)
        paired, (mean, *spreads) = seen if gap is None else seen & (gap > 0), sums.earlier
        mean, squares, products = (jnp.where(paired, part, 0) for part in (shifted(origin) + mean, *spreads))
        earlier = Earlier(mean, squares, products, gap)
    return Cells(
        counts=sums.counts[:1] if population.alike else sums.counts,
        mean=jnp.where(seen, origin + sums.mean, 0),
        squares=jnp.where(seen, sums.squares, 0),
        earlier=earlier,
        weight=_weight(stream, population),
    )


def bundle_masks(population: Population) -> Array:
    """(K, bundles, T): those who stay, by their last period if some drop out; then any who come once, by period."""
    periods = population.size.shape[1]
    rows = jnp.ones((1, periods), bool) if population.masks is None else jnp.asarray(population.masks)
    masks = rows[:, None] if population.retention is None else leaving_patterns(rows)
    if population.churn is not None:
        masks = jnp.concatenate([masks, rows[:, None] & jnp.eye(periods, dtype=bool)[None]], axis=1)
    return masks


def as_groups(stream: Stream, population: Population, sums: SampleSums) -> Groups:
    masks, clusters = bundle_masks(population), len(population.size)
    _, bundles, periods = masks.shape
    cluster = jnp.repeat(jnp.arange(clusters), bundles)
    pattern = jnp.zeros(clusters, cluster.dtype) if population.pattern is None else population.pattern
    counts, mean, scatter = (
        array.reshape(-1, 1, *array.shape[2:])
        for array in (sums.counts, stream.with_lanes(population.origin[:, None]) + sums.mean, sums.squares)
    )
    return Groups(
        counts=counts[:1] if population.alike else counts,
        mean=mean,
        scatter=scatter,
        design=stream.with_lanes(population.schedule[cluster][:, None, :, None]),
        cluster=cluster,
        pattern=(pattern[:, None] * bundles + jnp.arange(bundles)[None]).ravel(),
        masks=stream.with_lanes(masks.reshape(-1, periods)),
        weight=_weight(stream, population),
        lags=stream.with_lanes(period_lags(periods)),
    )
