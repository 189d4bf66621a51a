"""Drawing a trial person by person, in linear time and constant memory.

Under a likelihood that has an effect for each person, those who have the same visits and the same total share its
mode. So a binary cohort of any size is a few groups.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..data.cells import Cells, shifted
from ..data.groups import Groups, Histories
from ..means.negative_binomial import Tally
from ..numerics.lanes import pad_axes, stored, sum_of_products, sum_over
from ..numerics.random import Stream, gamma, normal, uniform
from ..solvers.inverses import Past
from .population import Population, correlated, draw_averages
from .summaries import People, RawSums, SampleSums, raw_sums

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
        value = population.family.distribution.draw(stream.branch(0), mean, population.dispersion_at(mean))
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
    def sums_of(people: People) -> tuple[RawSums, Tally | None]:
        sums = raw_sums(people, past, population.size.dtype, leaving=population.retention is not None)
        empty, counts = population.empty_tally(stream), stream.with_lanes(population.origin)[None] + people.value
        return sums, empty and empty.joined(counts, people.seen)

    raw, tally = summed_over_people(stream, population, members, sums_of)
    sums = raw.centred(past)._replace(tally=tally)
    if population.retention is None and sums.visitors is None:  # Counts that lanes share keep their one lane.
        return sums._replace(members=sums.members._replace(counts=members.size))
    return sums


def binary_kinds(periods: int, *, leaving: bool) -> int:
    """How many groups of members there can be."""
    return periods * (periods + 3) // 2 if leaving else periods + 1


def _by_kind(people: People, kinds: int, leaving: bool) -> list[tuple[Array, Array]]:
    """The visits and the events of each kind of member, (I, kinds, T), and of visitors with each outcome."""
    seen = stored(people.seen.astype(people.value.dtype))
    events = stored(seen * people.value)
    visits, total = seen.sum(axis=2, keepdims=True), events.sum(axis=2, keepdims=True)
    kind = total + (visits - 1) * (visits + 2) / 2 * leaving  # Members who have as many visits have the same ones.
    visitors = []
    if people.visiting is not None:
        come, with_event = (jnp.where(people.visiting, each, 0).sum(axis=0) for each in (seen, events))
        visitors = [(jnp.stack([come - with_event, with_event], axis=1), jnp.stack([0 * come, with_event], axis=1))]
        kind = jnp.where(people.visiting, -1, kind)
    chosen = stored((kind == pad_axes(jnp.arange(kinds, dtype=kind.dtype)[None, None], kind.ndim)).astype(seen.dtype))
    stay = jax.tree.map(lambda each: stored(jnp.sum(chosen[:, :, :, None] * each[:, :, None], axis=0)), (seen, events))
    return [stay, *visitors]


def _by_person(stream: Stream, population: Population, members: Members) -> list[Histories]:
    outcomes, seen = draw_people(stream, population, members)
    layers = [(outcomes, seen)]
    if members.core is not None:
        (stay, come), periods, core = population.rooms, seen.shape[2], members.core.astype(jnp.int32)[None]
        visitors = core + pad_axes(jnp.arange(come * periods).reshape(come, 1, periods), seen.ndim)
        layers = [
            (outcomes[:stay], seen[:stay] & (pad_axes(jnp.arange(stay), seen.ndim) < core)),
            jax.tree.map(lambda each: jnp.take_along_axis(each, visitors, 0, "fill", fill_value=0), layers[0]),
        ]
    pairs = ((jnp.broadcast_to(seen, values.shape), jnp.where(seen, values, 0)) for values, seen in layers)
    return [Histories(*(jnp.swapaxes(part, 0, 1).astype(population.size.dtype) for part in pair)) for pair in pairs]


def draw_histories(stream: Stream, population: Population, members: Members) -> list[Histories]:
    """Of the members, and of any visitors."""
    if not population.kinds:
        return _by_person(stream, population, members)
    leaving = population.retention is not None
    found = summed_over_people(stream, population, members, lambda people: _by_kind(people, population.kinds, leaving))
    layers = ((part.astype(population.size.dtype) for part in layer) for layer in found)
    return [Histories(counts, events / jnp.maximum(counts, 1)) for counts, events in layers]


def as_histories(layers: Sequence[Histories], weight: Array, tally: Tally | None = None) -> Groups:
    """One bundle for each cluster, whose one group holds its cells."""
    counts = sum(sum_over(layer.counts, 1) for layer in layers)
    totals = sum(sum_of_products(*layer, 1) for layer in layers)
    mean = totals / jnp.maximum(counts, 1)
    return Cells(jnp.asarray(counts), mean, mean, weight, tally=tally).groups._replace(people=tuple(layers))
