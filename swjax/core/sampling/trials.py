"""Drawing trials, in the form that their analysis needs."""

from typing import Any, NamedTuple

from jax import Array

from ..fitting.inverses import needs_people, past_for
from ..model.cells import Cells
from ..model.groups import Groups
from ..model.structures import Structure
from ..numerics.lanes import in_blocks
from ..numerics.random import Stream
from .cohorts import draw_tuned_trials
from .histories import as_histories, draw_histories
from .membership import Members, draw_members
from .people import sum_people
from .population import Population
from .statistics import conditional_cells, discrete_cells, gaussian_cells
from .subclusters import joined_histories, joined_sums

_LANES = 64  # As many replicates as fit a CPU's cache.


def recruit(stream: Stream, population: Population, order: Array | None = None) -> tuple[Stream, Members]:
    """The members of the clusters, and the stream that their outcomes come from."""
    stream = stream._replace(fixed_length=population.fixed_length).branch(0)
    return stream.quick_branch(1), draw_members(stream.quick_branch(0), population, order)


def draw_trials(
    stream: Stream,
    population: Population,
    working: Structure,
    *,
    order: Array | None = None,
    count: Array | None = None,
) -> Cells | Groups:
    """One trial for each of the stream's replicates. The trials are the same under every working structure.

    Only a structure that has their effects gets a row for each subcluster.
    `order` (I,) gives each row another cluster. With `count`, the lanes after so many may be left empty.
    """
    past, apart = past_for(working, population.continuous), needs_people(working, population.continuous)

    joined = 1 if working.has_subclusters else population.subclusters

    def draw(replicates: Array, order: Array | None) -> Any:
        own, members = recruit(stream._replace(replicates=replicates), population, order)
        if apart:
            histories = draw_histories(own, population, members)
            return histories if joined == 1 else joined_histories(histories, joined, bool(population.kinds))
        if population.by_person:
            sums = sum_people(own, population, members, past)
        elif population.continuous:
            sums = gaussian_cells(own, population, members.size, past)
        else:
            sums = (conditional_cells if population.family else discrete_cells)(own, population, members.size)
        return sums if joined == 1 else joined_sums(sums, joined)

    lanes = stream.replicates.size if population.fixed_length else _LANES // (4 if population.by_person else 1)
    drawn = in_blocks(draw, (stream.replicates, order), lanes, count)
    if not apart:
        return population.as_cells(drawn)
    return as_histories(
        drawn[0], drawn[1], stream.with_lanes(population.measured[::joined].any(axis=1)).astype(drawn[0].dtype)
    )


class Generator(NamedTuple):
    """The first step of a simulation."""

    population: Population
    tuned_correlation: Any
    """The true tau and rho, if the trials are to be those that the tuned path draws."""

    def draw(self, stream: Stream, working: Structure, order: Array | None = None, count: Array | None = None) -> Any:
        if self.tuned_correlation is not None:
            return draw_tuned_trials(stream, self.population, working, self.tuned_correlation)
        return draw_trials(
            stream, self.population, working, order=order if self.population.dealt else None, count=count
        )
