"""How many people each cluster has in a replicate, and when they are seen."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..numerics.lanes import stored
from ..numerics.random import Stream, gamma, uniform
from .population import Population


class Members(NamedTuple):
    size: Array
    """(I, T): people before any dropout, and 0 where the cell is not measured."""
    core: Array | None
    """(I, 1): those who stay in an open cohort. They are numbered first, and the others come once."""

    @property
    def most(self) -> Array:
        """A bound on the number of people in any cluster, or in any cell of a cross-sectional trial."""
        people = self.size if self.core is None else self.core + self.size.shape[1] * (self.size - self.core)
        return people.max()

    def expected(self, stream: Stream, person: Array) -> Array:
        """Whether a person is due in each cell."""
        if self.core is None:
            return person < self.size.astype(jnp.int32)
        periods, core = self.size.shape[1], self.core.astype(jnp.int32)
        place, period = jnp.divmod(person - core, periods)
        visits = (period == stream.with_lanes(jnp.arange(periods)[None])) & (core + place < self.size)
        return jnp.where(person < core, self.size > 0, visits)


def draw_members(stream: Stream, population: Population, order: Array | None = None) -> Members:
    size, each = stream.with_lanes(population.size), (len(population.size), 1)
    rows = population.subclusters
    if order is not None:
        size = jnp.repeat(jnp.moveaxis(population.size[order * rows], -1, 1), rows, axis=0)
    if population.size_cv is not None:
        shape = stream.with_lanes(jnp.full((each[0] // rows, 1), population.size_cv**-2, jnp.float32))
        drawn, shape = (jnp.repeat(part, rows, axis=0) for part in (gamma(stream.quick_branch(1), shape), shape))
        size = jnp.clip(jnp.round(size * drawn / shape), 1, population.largest_size)
    core = None
    if population.churn is not None:
        # Rounded at random, so that the expected overlap of two periods is the stated one.
        core = jnp.ceil((1 - population.churn) * size[:, :1] - uniform(stream.quick_branch(2), each, size.dtype))
        core = jnp.maximum(core, 0)
    return Members(stored(jnp.where(stream.with_lanes(population.measured), size, 0)), core)
