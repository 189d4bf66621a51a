"""Drawing a trial person by person, in linear time and constant memory.

A cohort's people as groups, for a likelihood that has an effect for each of them.

People who have the same visits and the same total share the mode of their effect. So a binary cohort of any size is a
few groups.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..covariance.structures import period_lags
from ..data.cells import shifted
from ..data.groups import Groups
from ..numerics.lanes import pad_axes, stored
from ..numerics.random import Stream, gamma, normal, uniform
from ..solvers.inverses import Past
from .population import Population, correlated, draw_averages
from .summaries import People, SampleSums, raw_sums

_LONGEST_SCANNED_TABLE = 64
_PEOPLE_PER_STEP = 8  # Their sums are taken at once, which spares the memory that holds the totals.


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


def _count_below(stream: Stream, thresholds: Array, values: Array) -> Array:
    thresholds = thresholds.astype(values.dtype)
    if thresholds.shape[-1] <= _LONGEST_SCANNED_TABLE:
        return jnp.sum(values[:, :, None] > stream.with_lanes(thresholds), axis=2, dtype=values.dtype)
    search = jax.vmap(jax.vmap(lambda row, at: jnp.searchsorted(row, at, method="scan_unrolled")))
    return search(thresholds, values).astype(values.dtype)


def _repeat_last(fresh: Array, repeats: Array) -> Array:
    """Each pass doubles how far back a repeated outcome has been looked for."""
    outcome = stored(jnp.where(repeats, -1, fresh))
    for power in range((fresh.shape[1] - 1).bit_length()):
        outcome = stored(jnp.where(outcome < 0, shifted(outcome, 2**power), outcome))
    return outcome


def _outcome(stream: Stream, population: Population, gaussian: Array) -> Array:
    if population.continuous:
        return gaussian
    lot = uniform(stream, population.size.shape, "f4")
    if population.family is not None:
        mean = population.means(stream, gaussian)
        value = population.family.distribution.draw(stream.branch(0), mean, population.dispersion)
    else:
        assert population.thresholds is not None
        value = _count_below(stream, population.thresholds, gaussian)
    if population.floor is not None and population.span is not None:
        follows = lot > stream.with_lanes(1 - population.span)
        value = jnp.where(follows, value, lot <= stream.with_lanes(population.floor))
    if population.carry_over is not None:
        value = _repeat_last(value, lot <= stream.with_lanes(population.carry_over.astype(lot.dtype)))
    return value


def _in_steps(stream: Stream, population: Population, members: Members) -> tuple[Callable[..., Any], Array]:
    """A function from what is owed and a step's number to what is then owed and its people; and the first debt."""
    shape, average = population.size.shape, draw_averages(stream.quick_branch(0), population)
    noises, lots, leavings = (stream.quick_branch(number) for number in (1, 2, 3))

    def next_person(owed: Array, number: Array) -> tuple[Array, People]:
        noise = normal(noises.quick_branch(number), population.own.shape[:2], average.dtype)
        if population.ceiling is not None:
            # Given their average, people's deviations sum to zero: `owed` is what the rest have to make up.
            rest = stream.with_lanes(jnp.maximum(population.ceiling[:, None] - number, 1).astype(noise.dtype))
            noise = stored(owed / rest + jnp.sqrt(1 - 1 / rest) * noise)
            owed -= noise
        value = _outcome(lots.quick_branch(number), population, average + correlated(stream, population.own, noise))
        seen = members.expected(stream, number)
        if population.retention is not None:
            lot = stored(uniform(leavings.quick_branch(number), (shape[0], 1), population.retention.dtype))
            seen &= lot <= stream.with_lanes(population.retention)
        return owed, People(stored(value), stored(seen), None if members.core is None else number >= members.core)

    def next_step(owed: Array, step: Array) -> tuple[Array, People]:
        return jax.lax.scan(next_person, owed, step * _PEOPLE_PER_STEP + jnp.arange(_PEOPLE_PER_STEP, dtype=step.dtype))

    return next_step, jnp.zeros_like(average)


def draw_people(stream: Stream, population: Population, members: Members) -> tuple[Array, Array]:
    """Outcomes and whether they are seen, (most_people, I, T)."""
    steps = jnp.arange(-(-population.most_people // _PEOPLE_PER_STEP), dtype=jnp.int32)
    drawn = jax.lax.scan(*_in_steps(stream, population, members), steps)[1]
    value, seen = (part.reshape(-1, *part.shape[2:])[: population.most_people] for part in drawn[:2])
    return stream.with_lanes(population.origin)[None] + value, seen


def summed_over_people(
    stream: Stream, population: Population, members: Members, sums_of: Callable[[People], Any]
) -> Any:
    """The people of `draw_people`, summed as they come."""
    next_step, owed = _in_steps(stream, population, members)

    @jax.jit  # So that it is traced once.
    def summed(owed: Array, step: Array) -> Any:
        owed, people = next_step(owed, step)
        return owed, sums_of(people)

    def add(step: Array, carry: Any) -> Any:
        owed, sums = summed(carry[0], step)
        return owed, jax.tree.map(jnp.add, carry[1], sums)

    zeros = jax.tree.map(jnp.zeros_like, summed.eval_shape(owed, jnp.int32(0))[1])
    steps = -(-(population.most_people or members.most.astype(jnp.int32)) // _PEOPLE_PER_STEP)
    return jax.lax.fori_loop(jnp.int32(0), steps, add, (owed, zeros))[1]


def sum_people(stream: Stream, population: Population, members: Members, past: Past) -> SampleSums:
    sums_of = partial(raw_sums, past=past, dtype=population.size.dtype, leaving=population.retention is not None)
    sums = summed_over_people(stream, population, members, sums_of).centred(past)
    if population.retention is None and sums.visitors is None:  # Counts that lanes share keep their one lane.
        return sums._replace(members=sums.members._replace(counts=members.size))
    return sums


def binary_kinds(periods: int, *, leaving: bool, visitors: bool) -> int:
    """How many groups there can be."""
    return (periods * (periods + 3) // 2 if leaving else periods + 1) + 2 * periods * visitors


def _by_kind(people: People, kinds: int, leaving: bool) -> tuple[Array, Array]:
    """The visits and the events of each kind of person, (I, kinds, T)."""
    seen = stored(people.seen.astype(people.value.dtype))
    events, periods = stored(seen * people.value), seen.shape[2]
    visits, total = seen.sum(axis=2, keepdims=True), events.sum(axis=2, keepdims=True)
    kind = total + (visits - 1) * (visits + 2) / 2 * leaving  # Members who have as many visits have the same ones.
    if people.visiting is not None:
        period = jnp.sum(
            seen * pad_axes(jnp.arange(periods, dtype=seen.dtype)[None, None], seen.ndim), 2, keepdims=True
        )
        kind = jnp.where(people.visiting, kinds - 2 * periods + 2 * period + total, kind)
    chosen = stored((kind == pad_axes(jnp.arange(kinds, dtype=kind.dtype)[None, None], kind.ndim)).astype(seen.dtype))
    return jax.tree.map(lambda each: stored(jnp.sum(chosen[:, :, :, None] * each[:, :, None], axis=0)), (seen, events))


def draw_histories(stream: Stream, population: Population, members: Members) -> tuple[Array, Array]:
    """The counts and the means of the groups, (I, G, T)."""
    if not population.kinds:
        outcomes, seen = (jnp.swapaxes(part, 0, 1) for part in draw_people(stream, population, members))
        return jnp.broadcast_to(seen, outcomes.shape).astype(population.size.dtype), jnp.where(seen, outcomes, 0)
    leaving = population.retention is not None
    found = summed_over_people(stream, population, members, lambda people: _by_kind(people, population.kinds, leaving))
    counts, events = (part.astype(population.size.dtype) for part in found)
    return counts, events / jnp.maximum(counts, 1)


def as_histories(counts: Array, mean: Array, weight: Array) -> Groups:
    """One bundle for each cluster. Such a likelihood reads no patterns."""
    clusters, _, periods = mean.shape[:3]
    masks, lags = (pad_axes(part, mean.ndim - 1) for part in (jnp.ones((1, periods), bool), period_lags(periods)))
    design = mean[:, :, :, None][:, :, :, :0]
    return Groups(counts, mean, None, design, jnp.arange(clusters), jnp.zeros(clusters, int), masks, weight, lags, ())
