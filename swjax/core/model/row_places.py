"""Where the rows of real data lie in their groups, so that other outcomes can take their place."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .families import Family
from .groups import Groups


class RowPlaces(NamedTuple):
    """One entry for each row."""

    outcome: Any
    group: Any
    """Among all the groups, bundle after bundle."""
    period: Any
    person: Any
    """For a cohort, the row that stands for this row's person. Otherwise None."""
    people: Any
    """How many the row sums up, or 1 for all rows."""
    to_mean: Any
    """What turns its outcome into their mean."""
    within: Any
    """Their sum of squares about that mean."""
    level: Any
    """What is taken from every outcome."""


def with_outcomes(groups: Groups, rows: RowPlaces, outcomes: Array, family: Family) -> Groups:
    """The means and scatter matrices of `analysis/reduction.py`, as a function that JAX can differentiate."""
    shape, periods = groups.mean.shape, groups.mean.shape[2]
    cell, values = rows.group * periods + rows.period, outcomes * rows.to_mean - rows.level

    def by_cell(parts: Array) -> Array:
        return jax.ops.segment_sum(parts, cell, math.prod(shape)).reshape(shape)

    mean = by_cell(rows.people * values) / jnp.where(groups.counts > 0, groups.counts, 1)
    if groups.scatter is None:
        return groups._replace(mean=mean)
    apart = values - mean.ravel()[cell]
    if rows.person is not None:
        histories = jnp.zeros((len(values), periods), apart.dtype).at[rows.person, rows.period].set(apart)
        scatter = jax.ops.segment_sum(apart[:, None] * histories[rows.person], cell, math.prod(shape))
        return groups._replace(mean=mean, scatter=scatter.reshape(*shape, periods))
    binary = family.binary
    squares = groups.counts * family.variance(mean) if binary else by_cell(rows.people * apart**2 + rows.within)
    return groups._replace(mean=mean, scatter=squares[..., None] * jnp.eye(periods, dtype=mean.dtype)[None, None])
