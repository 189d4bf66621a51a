"""From simulated people, or their sums, to the cells that a fit takes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..fitting.inverses import Past
from ..model.cells import Cells, Earlier, History, Sums, Totals, before_now, previous, shifted
from ..numerics.lanes import pad_axes, stored
from ..numerics.linalg import diagonal


class SampleSums(NamedTuple):
    """Of the outcome less the population's origin."""

    members: Sums
    earlier: Earlier | History | None = None
    visitors: Sums | None = None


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
    return Cells(counts[:1] if alike else counts, mean, squares, weight, earlier, gap, visitors)
