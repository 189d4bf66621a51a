"""Cells as groups, for a structure that has no inverse on cells."""

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.lanes import pad_axes
from .cells import Cells, History, Sums, following
from .groups import Groups

_Bundles = tuple[Array, Array, Array]
"""Counts and means, (I, bundles, T), and scatter matrices."""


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
