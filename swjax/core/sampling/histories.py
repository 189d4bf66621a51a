"""A cohort's people as groups, for a likelihood that has an effect for each of them.

People who have the same visits and the same total share the mode of their effect. So a binary cohort of any size is a
few groups.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..covariance.structures import period_lags
from ..data.groups import Groups
from ..numerics.lanes import pad_axes, stored
from ..numerics.random import Stream
from .people import Members, draw_people, summed_over_people
from .population import Population
from .summaries import People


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
    return Groups(counts, mean, None, design, jnp.arange(clusters), jnp.zeros(clusters, int), masks, weight, lags)
