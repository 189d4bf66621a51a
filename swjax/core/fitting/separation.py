"""Finding separation in the data themselves.

With a working correlation, the equations can have a finite root although a period has no events: other periods'
residuals hold it up. Such a root means nothing, so the iteration alone cannot be trusted to notice.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from ..model.families import Family
from ..model.groups import Groups, seen_cells
from ..model.mean import MeanModel


def at_limits(family: Family, groups: Groups) -> tuple[Array, Array]:
    """Whether each row has no events, and whether it has only events."""
    # A mean of whole outcomes is either at its limit or at least one event away from it.
    full = groups.counts * (1 - groups.mean) <= 0.5
    return groups.counts * groups.mean <= 0.5, full & (family.binary)


def is_separated(family: Family, groups: Groups, mean: MeanModel) -> Array:
    """Whether the period effects, alone or with any one other column, can predict some outcomes exactly.

    Under a smooth trend, the constant takes the place of the period effects.
    """
    if family.continuous:
        return jnp.zeros(groups.mean.shape[3:], bool)
    seen = seen_cells(groups)
    events, room = (seen & ~limit for limit in at_limits(family, groups))
    axes = (0, 1) if mean.time_basis is None else (0, 1, 2)
    somewhere = partial(jnp.any, axis=axes, keepdims=True)
    uniform = somewhere(seen) & ~(somewhere(events) & somewhere(room))

    def highest(values: Array, among: Array) -> Array:
        return jnp.max(jnp.where(among[:, :, :, None], values, -jnp.inf), axis=axes, keepdims=True)

    columns, everywhere = jnp.concatenate([mean.columns, -mean.columns], axis=3), (0, 1, 2)
    ordered = jnp.all(highest(columns, room) <= -highest(-columns, events), axis=everywhere)
    varies = jnp.any(highest(columns, seen) > -highest(-columns, seen), axis=everywhere)
    return uniform.any(axis=everywhere) | jnp.any(ordered & varies, axis=0)
