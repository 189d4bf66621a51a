"""Trial data, reduced to cells; those cells as groups; and the table that a user's own code gives and takes.

Where everybody in a cluster-period has the same mean, a few sums for each cell are all that a fit needs. Periods are
equally spaced. Arrays are (I, T), and one row stands for all clusters where they are alike.

A cohort has *members*, who may leave but do not return, and an open cohort also has *visitors*, who come once. What
a fit needs of the members' past depends on its structure: it is an `Earlier`, a `Totals` or a `History`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..covariance.structures import period_lags
from ..means.negative_binomial import Tally
from ..numerics.lanes import over_rows, pad_axes, stored
from ..numerics.linalg import matvec
from .groups import Groups

_Bundles = tuple[Array, Array, Array]
"""Counts and means, (I, bundles, T), and scatter matrices."""


class Sums(NamedTuple):
    counts: Array
    mean: Array
    squares: Array
    """About the mean."""

    def standardised(self, centre: Array, scale: Array) -> "Sums":
        """The same sums for (y - centre) * scale."""
        return Sums(self.counts, (self.mean - centre) * scale, self.squares * scale**2)

    def joined(self, other: "Sums", sign: int = 1) -> "Sums":
        """With the other people, or without them if the sign is -1."""
        counts, apart = self.counts + sign * other.counts, other.mean - self.mean
        share = sign * other.counts / jnp.maximum(counts, 1)
        squares = self.squares + sign * other.squares + share * self.counts * apart**2
        return Sums(counts, *(jnp.where(counts > 0, part, 0) for part in (self.mean + share * apart, squares)))


class Earlier(NamedTuple):
    """The outcomes of a cell's members in their cluster's previous measured period."""

    mean: Array
    squares: Array
    products: Array
    """With the present outcomes, both about their means."""

    def standardised(self, centre: Array, scale: Array, gap: Array | None) -> "Earlier":
        before = previous(scale, gap)
        mean = (self.mean - previous(centre, gap)) * before
        return Earlier(mean, self.squares * before**2, self.products * before * scale)


class Totals(Earlier):
    """The same of each member's total over all earlier periods. It serves where all periods have one scale."""

    def standardised(self, centre: Array, scale: Array, gap: Array | None) -> Earlier:
        return Earlier(
            self.mean * scale - before_now(centre * scale), self.squares * scale**2, self.products * scale**2
        )


class History(NamedTuple):
    """All outcomes of each cell's members, which give their `Totals` under any scales."""

    mean: Array
    """(I, T, T), or (I, 1, T) if nobody leaves."""
    scatter: Array
    """(I, T, T, T), or (I, 1, T, T)."""

    def standardised(self, centre: Array, scale: Array, gap: Array | None) -> Earlier:
        periods = scale.shape[1]
        past = stored(jnp.where(pad_axes(jnp.tri(periods, k=-1, dtype=bool)[None], scale.ndim + 1), scale[:, None], 0))
        now = jnp.where(pad_axes(jnp.eye(periods, dtype=bool)[None], scale.ndim + 1), scale[:, None], 0)
        pulled = stored(jnp.sum(self.scatter * past[:, :, None], axis=3))
        parts = past * (self.mean - centre[:, None]), past * pulled, now * pulled
        return Earlier(*(stored(jnp.where(scale > 0, stored(part).sum(axis=2), 0)) for part in parts))


class Cells(NamedTuple):
    counts: Array
    mean: Array
    squares: Array
    """About the cell's mean."""
    weight: Array
    """(I,): how many such clusters there are. 0 leaves one out."""
    earlier: Earlier | History | None = None
    """For cohorts."""
    gap: Array | None = None
    """For cohorts that are not measured throughout: whole periods since the cluster was last measured.

    It is 0 in a cluster's first cell, and -1 where it is not measured. It is the same in all lanes.
    """
    visitors: Sums | None = None
    """They are in the first three fields too."""
    tally: Tally | None = None

    @property
    def everybody(self) -> Sums:
        return Sums(self.counts, self.mean, self.squares)

    @property
    def members(self) -> Sums:
        return self.everybody if self.visitors is None else self.everybody.joined(self.visitors, -1)

    @property
    def groups(self) -> Groups:
        """The counts and means as one group a cluster, without a scatter or columns."""
        mean, (clusters, periods) = self.mean[:, None], self.mean.shape[:2]
        return Groups(
            counts=self.counts[:, None],
            mean=mean,
            scatter=None,
            design=jnp.expand_dims(mean, 3)[:, :, :, :0],
            cluster=jnp.arange(clusters),
            pattern=jnp.zeros(clusters, int),
            masks=pad_axes(jnp.ones((1, periods), bool), self.mean.ndim),
            weight=self.weight,
            lags=pad_axes(period_lags(periods), self.mean.ndim),
            even=(),
            tally=self.tally,
        )

    @property
    def most_people(self) -> Array:
        """In any cluster of an open cohort."""
        assert self.visitors is not None
        people = (self.counts - self.visitors.counts).max(axis=1) + self.visitors.counts.sum(axis=1)
        return jnp.max(jnp.where(self.weight > 0, people, 0), axis=0)

    def standardised(self, centre: Array, scale: Array) -> "Cells":
        """The same sums for (y - centre) * scale."""
        return self._replace(
            **self.everybody.standardised(centre, scale)._asdict(),
            earlier=self.earlier and self.earlier.standardised(centre, scale, self.gap),
            visitors=self.visitors and self.visitors.standardised(centre, scale),
        )


def shifted(cells: Array, periods: int = 1) -> Array:
    """Each cell's value so many periods before, and 0 where there is none."""
    return jnp.pad(cells[:, :-periods], [(0, 0), (periods, 0)] + [(0, 0)] * (cells.ndim - 2))


def before_now(cells: Array) -> Array:
    """The sum of each cell's earlier cells."""
    earlier = pad_axes(jnp.tri(cells.shape[1], k=-1, dtype=cells.dtype), cells.ndim)
    return jax.vmap(matvec, (None, 0))(earlier, cells)


def _moved(values: Array, by: Array) -> Array:
    """values[i, t + by[i, t]], and 0 where `by` is 0."""
    steps = by.reshape(by.shape[:2])
    moved = over_rows(lambda row, step: row[jnp.arange(len(step), dtype=step.dtype) + step], values, steps)
    return jnp.where(pad_axes(steps, moved.ndim) != 0, moved, 0)


def previous(values: Array, gap: Array | None) -> Array:
    """Each cell's value in its cluster's previous measured period, or 0."""
    return shifted(values) if gap is None else _moved(values, -jnp.maximum(gap, 0))


def following(values: Array, gap: Array | None) -> Array:
    """The transpose of `previous`."""
    if gap is None:
        return jnp.concatenate([values[:, 1:], jnp.zeros_like(values[:, :1])], axis=1)
    period = pad_axes(jnp.arange(gap.shape[1], dtype=gap.dtype), gap.ndim - 1)
    ahead = jax.vmap(lambda row: jnp.max(jnp.where((period - row)[None] == period[:, None], row[None], 0), axis=1))
    return _moved(values, jnp.maximum(ahead(gap), 0))


def _seen_once(people: Sums, together: bool) -> _Bundles:
    """In one bundle, or in one for each period."""
    unit = pad_axes(jnp.eye(people.mean.shape[1], dtype=people.mean.dtype)[None], people.mean.ndim + 1)
    counts, mean, squares = (part[:, None] if together else part[:, None] * unit for part in people)
    return counts, mean, squares[:, :, None] * unit[:, None]


def _by_last_period(cells: Cells, history: History) -> _Bundles:
    counts, (mean, scatter) = cells.members.counts, history
    if mean.shape[1] == 1:
        return counts[:, None], mean, scatter
    past = pad_axes(jnp.tri(counts.shape[1], dtype=bool)[None], mean.ndim) & (counts[:, None] > 0)

    def leaving(present: Array) -> Array:
        return present - following(present, cells.gap)

    def squared(means: Array) -> Array:
        return means[:, :, :, None] * means[:, :, None]

    people = jnp.where(past, leaving(counts)[:, :, None], 0)
    centre = jnp.where(people > 0, leaving(counts[:, :, None] * mean) / jnp.maximum(people, 1), 0)
    products = leaving(scatter + counts[:, :, None, None] * squared(mean)) - people[:, :, None] * squared(centre)
    return people, centre, jnp.where(squared(people) > 0, products, 0)


def as_groups(cells: Cells) -> Groups:
    """A cohort needs its `History`."""
    if isinstance(cells.earlier, History):
        visitors = [] if cells.visitors is None else [_seen_once(cells.visitors, together=False)]
        parts = [_by_last_period(cells, cells.earlier), *visitors]
    else:
        parts = [_seen_once(cells.everybody, together=True)]
    whole = [(jnp.broadcast_to(counts, mean.shape), mean, scatter) for counts, mean, scatter in parts]
    counts, mean, scatter = jax.tree.map(lambda *each: jnp.concatenate(each, axis=1), *whole)
    cluster = jnp.repeat(jnp.arange(len(mean)), mean.shape[1])
    counts, mean, scatter = (part.reshape(-1, 1, *part.shape[2:]) for part in (counts, mean, scatter))
    bundles = {"cluster": cluster, "pattern": jnp.arange(len(cluster)), "masks": counts[:, 0] > 0}
    return cells.groups._replace(
        counts=counts, mean=mean, scatter=scatter, design=mean[:, :, :, None][:, :, :, :0], **bundles
    )


class CellTable(NamedTuple):
    """One trial, summed up by cluster and period. It is what your own estimator receives in a sweep.

    Args:
        counts: (I, T), the people who were seen. The other arrays are 0 in a cell that the design does not measure.
        mean: (I, T), their mean outcome.
        squares: (I, T), their sum of squares about that mean.
        treatment: (I, T), with 0 for control and 1 for treated.

    Examples:
        >>> import jax.numpy as jnp
        >>> from swjax import core
        >>> counts, mean = jnp.full((2, 2), 10), jnp.array([[0.2, 0.5], [0.3, 0.3]])
        >>> core.CellTable(counts, mean, counts * mean * (1 - mean), jnp.array([[0, 1], [0, 0]])).squares.shape
        (2, 2)
    """

    counts: Array
    mean: Array
    squares: Array
    treatment: Array


class Observed(NamedTuple):
    """A user's data, ready for a fit."""

    data: Cells | Groups
    treatment: Array | None = None
    """(I, T): it takes the place of the schedule."""
    regular: Array | None = None
    """False where people come and go in a way that cells cannot hold. Such a trial must be fitted person by person."""
    covariates: Array | None = None
    """(I, 1, T, k): those that the people of a cell share. A person's own are the `design` of `Groups`."""
