"""Drawing trials, in the form that their analysis needs.

Where it can, a generator draws the sums of a cell at once. That is exact, and its cost does not grow with the size.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..covariance.structures import Structure
from ..data.cells import Cells, Sums
from ..data.groups import Groups
from ..numerics.lanes import in_blocks, stored
from ..numerics.linalg import matmul, transpose
from ..numerics.random import Stream, any_of, bartlett_factor, binomial, chi_square, normal, repeat
from ..solvers.inverses import Past, needs_people, past_for
from .cohorts import draw_tuned_trials
from .people import Members, as_histories, draw_histories, draw_members, draw_people, sum_people
from .population import Population, correlated, draw_averages
from .summaries import SampleSums, about_mean, complete_sums, interleaved, joined_histories, joined_sums

_LANES = 64  # As many replicates as fit a CPU's cache.
_BLOCKS = 8


def _gaussian_means(stream: Stream, population: Population, size: Array) -> Array:
    """A / n + B is the covariance of the `ceiling` people's average, plus A (1 / n - 1 / ceiling)."""
    share = 1 / jnp.maximum(size.max(axis=1, keepdims=True) if population.cohort else size, 1)
    if population.ceiling is not None:
        share = jnp.maximum(share - 1 / stream.with_lanes(population.ceiling[:, None]), 0)
    noise = correlated(stream, population.own, normal(stream.quick_branch(1), population.size.shape, size.dtype))
    return draw_averages(stream.quick_branch(0), population) + jnp.sqrt(share) * noise


def gaussian_cells(stream: Stream, population: Population, size: Array, past: Past) -> SampleSums:
    """For a cross-sectional trial, or for cohorts that keep all their members, whose scatter matrices are Wishart."""
    mean = stored(_gaussian_means(stream, population, size))
    if not population.cohort:
        unit = chi_square(stream.quick_branch(2), jnp.maximum(size - 1, 0).astype(jnp.float32))
        return SampleSums(Sums(size, mean, stream.with_lanes(population.own**2) * unit))
    dof = jnp.maximum(size.max(axis=1) - 1, 0).astype(jnp.float32)
    unit = bartlett_factor(stream.quick_branch(2), dof, size.shape[1])
    unit = unit.astype(size.dtype) if population.precise else unit
    roots = jax.vmap(matmul)(stream.with_lanes(population.own).astype(unit.dtype), unit).astype(size.dtype)
    return complete_sums(size, mean, jax.vmap(lambda root: matmul(root, transpose(root)))(roots), past)


def discrete_cells(stream: Stream, population: Population, size: Array) -> SampleSums:
    """For a cross-sectional trial without a ceiling, whose people are independent given the random effect.

    Of those who exceed one threshold, the number who exceed the next is binomial.
    """
    assert population.thresholds is not None
    effect, counting = draw_averages(stream.quick_branch(0), population), stream.quick_branch(1)
    thresholds = jnp.asarray(population.thresholds, effect.dtype)
    scale = stream.with_lanes(0.5**0.5 / population.own).astype(effect.dtype)

    def chance_above(number: Array | int) -> Array:
        return stored(jax.lax.erfc((stream.with_lanes(thresholds[:, :, number]) - effect) * scale) / 2)

    def next_threshold(number: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        before, reached, total, squares, tally = carry
        chance = chance_above(number)
        people = binomial(
            counting.quick_branch(number), before, jnp.where(chance < reached, chance / reached, reached > 0)
        )
        tally = tally and tally.joined(stream.with_lanes(population.origin) + number, before - people)
        return people, chance, total + people, squares + (2 * number + 1).astype(size.dtype) * people, tally

    tally = population.empty_tally(stream)
    if population.floor is not None and population.span is not None:
        chance = stream.with_lanes(population.floor) + stream.with_lanes(population.span) * chance_above(0)
        total = squares = binomial(counting, size, jnp.clip(chance, 0, 1))
    else:
        zeros = jnp.zeros(effect.shape, size.dtype)
        start = size + zeros, jnp.ones_like(effect), zeros, zeros, tally
        *_, total, squares, tally = repeat(
            next_threshold, start, thresholds.shape[2], lambda carry: any_of(carry[0] > 0)
        )
    return SampleSums(about_mean(size, total, squares), tally=tally)


def conditional_cells(stream: Stream, population: Population, size: Array) -> SampleSums:
    """For a cross-sectional trial whose people are independent given their random effects."""
    assert population.family is not None
    mean = population.means(stream, draw_averages(stream.quick_branch(0), population).astype(size.dtype))
    distribution, dispersion = population.family.distribution, population.dispersion_at(mean)
    total, squares, tally = distribution.draw_sums(stream.quick_branch(1), size, mean, dispersion, population.bins)
    return SampleSums(about_mean(size, total, squares), tally=tally)


def recruit(stream: Stream, population: Population, order: Array | None = None) -> tuple[Stream, Members]:
    """The members of the clusters, and the stream that their outcomes come from."""
    stream = stream.branch(0)
    return stream.quick_branch(1), draw_members(stream.quick_branch(0), population, order)


def people_of(stream: Stream, population: Population) -> Array:
    """The outcomes (I, N, T), with NaN where nobody is seen. If there are more than `most_people`, all are NaN."""
    stream, members = recruit(stream, population)
    outcomes, seen = draw_people(stream, population, members)
    seen &= members.most <= population.most_people
    return interleaved(jnp.where(seen, outcomes, jnp.nan), population.subclusters).swapaxes(0, 1)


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
    population = population if working.in_sds else replace(population, bins=0)

    def draw(replicates: Array, order: Array | None) -> Any:
        own, members = recruit(stream._replace(replicates=replicates), population, order)
        if apart:
            layers, tally = draw_histories(own, population, members), population.empty_tally(own)
            for each in layers:
                tally = tally and tally.joined(each.mean, each.counts)
            return [
                each if joined == 1 else joined_histories(each, joined, bool(population.kinds)) for each in layers
            ], tally
        if population.by_person:
            sums = sum_people(own, population, members, past)
        elif population.continuous:
            sums = gaussian_cells(own, population, members.size, past)
        else:
            sums = (conditional_cells if population.family else discrete_cells)(own, population, members.size)
        return sums if joined == 1 else joined_sums(sums, joined)

    lanes = _LANES // (4 if population.by_person else 1)
    if stream.accelerated:  # In a few blocks, so that a call for a few replicates costs little.
        lanes = stream.replicates.size // _BLOCKS or 1
    drawn = in_blocks(draw, (stream.replicates, order), lanes, count)
    if not apart:
        return population.as_cells(drawn)
    weight = stream.with_lanes(population.measured[::joined].any(axis=1)).astype(population.size.dtype)
    return as_histories(drawn[0], weight, drawn[1])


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
