"""From the sums of subclusters to those of their clusters. Each cluster's rows follow one another."""

import jax
import jax.numpy as jnp
from jax import Array

from ..model.cells import History, Sums
from .summaries import SampleSums


def _together(rows: Array, each: int) -> Array:
    return rows.reshape(-1, each, *rows.shape[1:])


def _centred(counts: Array, mean: Array, each: int) -> tuple[Array, Array]:
    """The clusters' means, and each subcluster's departure from its cluster's."""
    counts, mean = _together(counts, each), _together(mean, each)
    pooled = jnp.sum(counts * mean, axis=1) / jnp.maximum(counts.sum(axis=1), 1)
    return pooled, (mean - pooled[:, None]).reshape(-1, *mean.shape[2:])


def joined_sums(sums: SampleSums, each: int) -> SampleSums:
    """Where each cluster has so many subclusters."""

    def total(rows: Array) -> Array:
        return _together(rows, each).sum(axis=1)

    def of_people(people: Sums) -> Sums:
        mean, apart = _centred(people.counts, people.mean, each)
        return Sums(total(people.counts), mean, total(people.squares + people.counts * apart**2))

    counts, earlier = sums.members.counts, sums.earlier
    if isinstance(earlier, History):
        people = (counts if earlier.mean.shape[1] > 1 else counts.max(axis=1, keepdims=True))[:, :, None]
        mean, apart = _centred(people, earlier.mean, each)
        earlier = History(mean, total(earlier.scatter + (people * apart)[:, :, :, None] * apart[:, :, None]))
    elif earlier is not None:
        (mean, apart), now = _centred(counts, earlier.mean, each), _centred(counts, sums.members.mean, each)[1]
        spreads = earlier.squares + counts * apart**2, earlier.products + counts * apart * now
        earlier = type(earlier)(mean, *map(total, spreads))
    return SampleSums(of_people(sums.members), earlier, sums.visitors and of_people(sums.visitors))


def joined_histories(histories: tuple[Array, Array], each: int, by_kind: bool) -> tuple[Array, Array]:
    """The counts and means of groups of people. Groups of one kind are joined."""
    counts, mean = histories
    if not by_kind:
        return jax.tree.map(lambda rows: rows.reshape(len(rows) // each, -1, *rows.shape[2:]), histories)
    return _together(counts, each).sum(axis=1), _centred(counts, mean, each)[0]


def interleaved(people: Array, each: int) -> Array:
    """From (N, subclusters, T) to (N x each, clusters, T). Person j is then in subcluster j % each."""
    by_cluster = people.reshape(len(people), -1, each, *people.shape[2:])
    return jnp.swapaxes(by_cluster, 1, 2).reshape(len(people) * each, -1, *people.shape[2:])


def by_subcluster(outcomes: Array, each: int) -> Array:
    """The reverse, for outcomes (clusters, N, T) with NaN where nobody is seen."""
    clusters, people, periods = outcomes.shape
    whole = jnp.pad(outcomes, [(0, 0), (0, -people % each), (0, 0)], constant_values=jnp.nan)
    return jnp.swapaxes(whole.reshape(clusters, -1, each, periods), 1, 2).reshape(clusters * each, -1, periods)
