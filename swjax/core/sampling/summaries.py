"""From simulated people, or their sums, to the cells that a fit takes.

The rows of a cluster's subclusters follow one another.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..data.cells import Cells, Earlier, History, Sums, Totals, before_now, previous, shifted
from ..data.groups import Histories
from ..means.negative_binomial import Tally
from ..numerics.lanes import pad_axes, stored
from ..numerics.linalg import diagonal
from ..solvers.inverses import Past


class SampleSums(NamedTuple):
    """Of the outcome less the population's origin."""

    members: Sums
    earlier: Earlier | History | None = None
    visitors: Sums | None = None
    tally: Tally | None = None


class People(NamedTuple):
    """Some people of every cluster, (n, I, T)."""

    value: Array
    """The outcome, less the population's origin."""
    seen: Array
    visiting: Array | None = None
    """(n, I, 1): whether each is a visitor to an open cohort."""


def about_mean(counts: Array, total: Array, squares: Array) -> Sums:
    return Sums(counts, mean := total / jnp.maximum(counts, 1), squares - total * mean)


class RawSums(NamedTuple):
    """Sums of powers and of products, which add over people."""

    members: list[Array]
    earlier: list[Array]
    visitors: list[Array]

    def centred(self, past: Past) -> SampleSums:
        members, earlier = about_mean(*self.members), None
        if past is History:
            total, products = self.earlier
            counts = members.counts if total.shape[1] > 1 else members.counts.max(axis=1, keepdims=True)
            mean = total / jnp.maximum(counts, 1)[:, :, None]
            earlier = History(mean, products - total[:, :, :, None] * mean[:, :, None])
        elif past is not None:
            _, mean, squares = about_mean(members.counts, *self.earlier[:2])
            earlier = past(mean, squares, self.earlier[2] - self.members[1] * mean)  # type: ignore[call-arg,assignment]
        return SampleSums(members, earlier, about_mean(*self.visitors) if self.visitors else None)


def raw_sums(people: People, past: Past, dtype: Any, *, leaving: bool) -> RawSums:
    """Under `Earlier`, a cell that is not measured must hold the last outcome that is. Members may be `leaving`."""

    def total(left: Array, right: Array | None = None) -> Array:
        return stored(jnp.sum(left.astype(dtype) * (1 if right is None else right.astype(dtype)), axis=0))

    def powers(seen: Array) -> tuple[Array, list[Array]]:
        value = stored(jnp.where(seen, people.value, 0))
        return value, [total(stored(seen.astype(value.dtype))), total(value), total(value, value)]

    apart = past is not None and people.visiting is not None
    present = people.seen & ~people.visiting if apart else people.seen  # type: ignore[operator]
    (now, members), earlier = powers(present), []
    if past is History:
        rows = stored(present.astype(now.dtype))[:, :, :, None] if leaving else jnp.ones((), now.dtype)
        counted = stored(rows * now[:, :, None])
        # Whole numbers, a few at a time, lose nothing in the precision that they were drawn in.
        earlier = [
            total(counted),
            stored(jnp.sum(counted[:, :, :, :, None] * now[:, :, None, None], axis=0)).astype(dtype),
        ]
    elif past is not None:
        before = jax.vmap(before_now)(now) if past is Totals else jax.vmap(shifted)(people.value)
        before = stored(jnp.where(present, before, 0))
        earlier = [total(before), total(before, before), total(before, now)]
    return RawSums(members, earlier, powers(people.seen & ~present)[1] if apart else [])


def complete_sums(counts: Array, mean: Array, scatter: Array, past: Past) -> SampleSums:
    """For cohorts that keep all their members, from their scatter matrices (I, T, T)."""
    members, history = Sums(counts, mean, jax.vmap(diagonal)(scatter)), History(mean[:, None], scatter[:, None])
    if past is Totals:
        seen = (counts > 0).astype(mean.dtype)
        return SampleSums(members, Totals(*history.standardised(jnp.zeros_like(mean), seen, None)))
    if past is Earlier:
        products = jax.vmap(diagonal)(shifted(scatter))
        return SampleSums(members, Earlier(shifted(mean), shifted(members.squares), products))
    return SampleSums(members, None if past is None else history)


def as_cells(sums: SampleSums, origin: Array, measured: Array, gap: Array | None, alike: bool = False) -> Cells:
    """The other arguments are as in a `Population`."""
    origin, measured = (pad_axes(array, sums.members.mean.ndim) for array in (origin, measured))

    def placed(people: Sums) -> Sums:
        return Sums(
            people.counts, *(jnp.where(people.counts > 0, x, 0) for x in (origin + people.mean, people.squares))
        )

    members, visitors, earlier = placed(sums.members), sums.visitors and placed(sums.visitors), sums.earlier
    gap = None if gap is None or earlier is None else jnp.where(measured, pad_axes(gap, measured.ndim), -1)
    if isinstance(earlier, History):
        earlier = earlier._replace(mean=earlier.mean + origin[:, None])
    elif earlier is not None:
        before = before_now(origin * measured) if isinstance(earlier, Totals) else previous(origin, gap)
        paired = members.counts > 0 if gap is None else (members.counts > 0) & (gap > 0)
        earlier = jax.tree.map(lambda part: jnp.where(paired, part, 0), earlier._replace(mean=earlier.mean + before))
    counts, mean, squares = members if visitors is None else members.joined(visitors)
    weight = measured.any(axis=1).astype(mean.dtype)
    return Cells(counts[:1] if alike else counts, mean, squares, weight, earlier, gap, visitors, sums.tally)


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
    return SampleSums(of_people(sums.members), earlier, sums.visitors and of_people(sums.visitors), sums.tally)


def joined_histories(histories: Histories, each: int, by_kind: bool) -> Histories:
    """Groups of one kind are joined."""
    counts, mean = histories
    if not by_kind:
        return jax.tree.map(lambda rows: rows.reshape(len(rows) // each, -1, *rows.shape[2:]), histories)
    return Histories(_together(counts, each).sum(axis=1), _centred(counts, mean, each)[0])


def interleaved(people: Array, each: int) -> Array:
    """From (N, subclusters, T) to (N x each, clusters, T). Person j is then in subcluster j % each."""
    by_cluster = people.reshape(len(people), -1, each, *people.shape[2:])
    return jnp.swapaxes(by_cluster, 1, 2).reshape(len(people) * each, -1, *people.shape[2:])


def by_subcluster(outcomes: Array, each: int) -> Array:
    """The reverse, for outcomes (clusters, N, T) with NaN where nobody is seen."""
    clusters, people, periods = outcomes.shape
    whole = jnp.pad(outcomes, [(0, 0), (0, -people % each), (0, 0)], constant_values=jnp.nan)
    return jnp.swapaxes(whole.reshape(clusters, -1, each, periods), 1, 2).reshape(clusters * each, -1, periods)
