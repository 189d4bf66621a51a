"""Drawing trials, in the form that their analysis needs."""

from jax import Array

from ..fitting.inverses import fits_cells
from ..model.cells import Cells
from ..model.groups import Groups
from ..model.structures import Structure
from ..numerics.random import Stream
from .membership import Members, draw_members
from .people import sum_people_by_cell, sum_people_by_pattern
from .population import Population
from .statistics import discrete_cells, gaussian_bundles, gaussian_cells
from .summaries import as_cells, as_groups


def needs_groups(population: Population, working: Structure) -> bool:
    """Cells cannot describe a cohort that people join."""
    return not fits_cells(working) or (working.cohort and population.churn is not None)


def recruit(stream: Stream, population: Population, order: Array | None = None) -> tuple[Stream, Members]:
    """The members of the clusters, and the stream that their outcomes come from."""
    stream = stream._replace(fixed_length=population.fixed_length).branch(0)
    return stream.twig(1), draw_members(stream.twig(0), population, order)


def draw_trials(
    stream: Stream, population: Population, working: Structure, *, order: Array | None = None
) -> Cells | Groups:
    """One trial for each of the stream's replicates. The trials are the same under every working structure.

    `order` (I,) gives each row its cluster, in place of the order that a dealt population would draw.
    """
    stream, members = recruit(stream, population, order)
    if needs_groups(population, working):
        if population.by_person:
            return as_groups(stream, population, sum_people_by_pattern(stream, population, members))
        return as_groups(stream, population, gaussian_bundles(stream, population, members.size))
    if population.by_person:
        moments = sum_people_by_cell(stream, population, members, paired=working.cohort)
    elif population.thresholds is None:
        moments = gaussian_cells(stream, population, members.size, paired=working.cohort)
    else:
        moments = discrete_cells(stream, population, members.size)
    return as_cells(stream, population, moments)
