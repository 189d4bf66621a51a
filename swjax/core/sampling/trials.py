"""Drawing trials, in the form that their analysis needs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.cells import Cells
from ..model.groups import Groups
from ..model.structures import Structure
from ..numerics.random import Stream
from .cohorts import draw_tuned_trials
from .membership import Members, draw_members
from .people import sum_people_by_cell, sum_people_by_pattern
from .population import Population
from .statistics import discrete_cells, gaussian_bundles, gaussian_cells
from .summaries import SampleSums, as_cells, as_groups, needs_groups

_LANES = 64  # As many replicates as fit a CPU's cache.


def recruit(stream: Stream, population: Population, order: Array | None = None) -> tuple[Stream, Members]:
    """The members of the clusters, and the stream that their outcomes come from."""
    stream = stream._replace(fixed_length=population.fixed_length).branch(0)
    return stream.quick_branch(1), draw_members(stream.quick_branch(0), population, order)


def draw_trials(
    stream: Stream, population: Population, working: Structure, *, order: Array | None = None
) -> Cells | Groups:
    """One trial for each of the stream's replicates. The trials are the same under every working structure.

    `order` (I,) gives each row another cluster.
    """
    grouped = needs_groups(population, working)

    def draw(replicates: Array, order: Array | None) -> SampleSums:
        own, members = recruit(stream._replace(replicates=replicates), population, order)
        if grouped and population.by_person:
            return sum_people_by_pattern(own, population, members)
        if grouped:
            return gaussian_bundles(own, population, members.size)
        if population.by_person:
            return sum_people_by_cell(own, population, members, paired=working.cohort)
        if population.thresholds is None:
            return gaussian_cells(own, population, members.size, paired=working.cohort)
        return discrete_cells(own, population, members.size)

    if population.fixed_length or stream.replicates.size <= _LANES or stream.replicates.size % _LANES:
        sums = draw(stream.replicates, order)
    else:
        blocks = jax.tree.map(_in_blocks, (stream.replicates, order))
        sums = jax.tree.map(_joined, jax.lax.map(lambda block: draw(*block), blocks))
    return (as_groups if grouped else as_cells)(stream, population, sums)


class Generator(NamedTuple):
    """The first step of a simulation."""

    population: Population
    tuned_correlation: Any
    """The true tau and rho, if the trials are to be those that the tuned path draws."""

    def draw(self, stream: Stream, working: Structure, order: Array | None = None) -> Cells | Groups:
        if self.tuned_correlation is not None:
            return draw_tuned_trials(stream, self.population, working, self.tuned_correlation)
        return draw_trials(stream, self.population, working, order=order if self.population.dealt else None)


def _in_blocks(laned: Array) -> Array:
    return jnp.moveaxis(laned.reshape(*laned.shape[:-1], -1, _LANES), -2, 0)


def _joined(blocks: Array) -> Array:
    return blocks[0] if blocks.shape[-1] == 1 else jnp.moveaxis(blocks, 0, -2).reshape(*blocks.shape[1:-1], -1)
