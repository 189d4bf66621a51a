"""Drawing a trial person by person, in linear time and constant memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.lanes import stored
from ..numerics.linalg import outer
from ..numerics.random import Stream, normal, uniform
from .membership import Members
from .population import Population, correlated, draw_averages
from .summaries import SampleSums, shifted

_LONGEST_SCANNED_TABLE = 64


class Person(NamedTuple):
    """One person of every cluster, (I, T)."""

    number: Array
    value: Array
    """The outcome, less the population's origin."""
    seen: Array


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
    if population.thresholds is None:
        return gaussian
    value, lot = _count_below(stream, population.thresholds, gaussian), uniform(stream, population.size.shape, "f4")
    if population.floor is not None and population.span is not None:
        follows = lot > stream.with_lanes(1 - population.span)
        value = jnp.where(follows, value, lot <= stream.with_lanes(population.floor))
    if population.carry_over is not None:
        value = _repeat_last(value, lot <= stream.with_lanes(population.carry_over.astype(lot.dtype)))
    return value


def _over_people(
    stream: Stream, population: Population, members: Members, add: Callable[[Any, Person], Any], totals: Any
) -> Any:
    """Draw the people in turn, and `add` each to the totals."""
    shape, average = population.size.shape, draw_averages(stream.quick_branch(0), population)
    noises, lots, leavings = (stream.quick_branch(number) for number in (1, 2, 3))

    def next_person(number: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        owed, totals = carry
        noise = normal(noises.quick_branch(number), shape, average.dtype)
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
        return owed, add(totals, Person(number, stored(value), stored(seen)))

    people = population.most_people or members.most.astype(jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), people, next_person, (jnp.zeros_like(average), totals))[1]


def draw_people(stream: Stream, population: Population, members: Members) -> tuple[Array, Array]:
    """Outcomes and whether they are seen, (most_people, I, T)."""
    origin = stream.with_lanes(population.origin)

    def add(table: tuple[Array, Array], person: Person) -> tuple[Array, Array]:
        return table[0].at[person.number].set(origin + person.value), table[1].at[person.number].set(person.seen)

    shape = (population.most_people, *population.size.shape, *stream.replicates.shape)
    return _over_people(stream, population, members, add, (jnp.zeros(shape, origin.dtype), jnp.zeros(shape, bool)))


def sum_people_by_cell(stream: Stream, population: Population, members: Members, *, paired: bool) -> SampleSums:
    """The people of `draw_people`, summed as they come. `paired` adds the sums with their previous outcomes."""
    zeros = jnp.zeros(population.size.shape + stream.replicates.shape, population.size.dtype)

    def add(sums: list[Array], person: Person) -> list[Array]:
        now, before = (
            jnp.where(person.seen, value, 0).astype(zeros.dtype)
            for value in (person.value, stored(shifted(person.value)))
        )
        terms = [person.seen, now, now * now, before, before * before, before * now]
        return [total + term for total, term in zip(sums, terms, strict=False)]

    counts, total, squares, *pairs = _over_people(stream, population, members, add, [zeros] * (6 if paired else 3))
    counts = members.size if population.retention is None else counts
    mean = total / jnp.maximum(counts, 1)
    sums = SampleSums(counts, mean, squares - total * mean)
    if not paired:
        return sums
    before = pairs[0] / jnp.maximum(counts, 1)
    return sums._replace(earlier=(before, pairs[1] - pairs[0] * before, pairs[2] - total * before))


def sum_people_by_pattern(stream: Stream, population: Population, members: Members) -> SampleSums:
    """As `sum_people_by_cell`, by the bundles of `bundle_masks`: (I, bundles, T), with whole scatter matrices."""
    (clusters, periods), dtype = population.size.shape, population.size.dtype
    lasting = 1 if population.retention is None else periods
    bundles = stream.with_lanes(jnp.arange(lasting + (0 if members.core is None else periods))[None])

    def add(sums: tuple[Array, Array, Array], person: Person) -> tuple[Array, Array, Array]:
        value = stored(jnp.where(person.seen, person.value, 0).astype(dtype))
        last = jnp.max(stream.with_lanes(jnp.arange(periods)[None]) * person.seen, axis=1, keepdims=True)
        bundle = jnp.minimum(last, lasting - 1)
        if members.core is not None:
            bundle = jnp.where(person.number < members.core, bundle, lasting + last)
        belongs = stored(bundle == bundles)[:, :, None]
        return (
            sums[0] + (belongs & person.seen[:, None]),
            sums[1] + jnp.where(belongs, value[:, None], 0),
            sums[2] + jnp.where(belongs[:, :, None], jax.vmap(outer)(value, value)[:, None], 0),
        )

    zeros = jnp.zeros((clusters, bundles.size, periods, *stream.replicates.shape), dtype)
    start = zeros, zeros, zeros[:, :, None] * zeros[:, :, :, None]
    counts, total, products = _over_people(stream, population, members, add, start)
    counts = members.size[:, None] if bundles.size == 1 else counts
    mean = total / jnp.maximum(counts, 1)
    return SampleSums(counts, mean, products - total[:, :, :, None] * mean[:, :, None])
