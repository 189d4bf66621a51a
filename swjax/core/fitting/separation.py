"""Finding separation in the data themselves.

With a working correlation, the equations can have a finite root although a period has no events: other periods'
residuals hold it up. Such a root means nothing, so the iteration alone cannot be trusted to notice.
"""

import jax.numpy as jnp
from jax import Array

from ..model.families import GAUSSIAN, Family
from ..model.groups import Groups


def is_separated(family: Family, groups: Groups) -> Array:
    """Whether the period effects, alone or with any one other column, can predict some outcomes exactly."""
    if family == GAUSSIAN:
        return jnp.zeros(groups.mean.shape[3:], bool)
    seen = (groups.counts > 0) & (groups.bundle_weight > 0)[:, None, None]
    # A mean of whole outcomes is either at its limit or at least one event away from it.
    events = seen & (groups.counts * groups.mean > 0.5)
    room = seen & (groups.counts * (1 - groups.mean) > 0.5) if family.name == "binomial" else seen
    uniform_period = seen.any(axis=(0, 1)) & ~(events.any(axis=(0, 1)) & room.any(axis=(0, 1)))

    columns = jnp.concatenate([groups.design, -groups.design], axis=3)

    def highest(values: Array, among: Array) -> Array:
        return jnp.max(jnp.where(among[:, :, :, None], values, -jnp.inf), axis=(0, 1))

    ordered = jnp.all(highest(columns, room) <= -highest(-columns, events), axis=0)
    varies = jnp.any(highest(columns, seen) > -highest(-columns, seen), axis=0)
    return uniform_period.any(axis=0) | jnp.any(ordered & varies, axis=0)
