"""The trials that the tuned path draws, in the form that any other analysis needs.

When Gaussian cohorts are complete, a fit depends on the clusters' scatter matrices only through their sum. So the
tuned path's pooled scatter, shared out among the clusters, gives every analysis the very same trials.
"""

import jax.numpy as jnp
from jax import Array

from ..fitting.tuned import draw_cohort_noise
from ..model.cells import Cells
from ..model.groups import Groups
from ..model.structures import Structure
from ..numerics.linalg import diagonal, matmul, transpose
from ..numerics.random import Stream
from .population import Population
from .summaries import Moments, as_cells, as_groups, shifted
from .trials import needs_groups


def padded_periods(periods: int) -> int:
    """The tuned path draws this many, so that three lengths of trial share a compilation."""
    return periods + (1 - periods) % 3


def draw_tuned_trials(stream: Stream, population: Population, working: Structure, correlation: Array) -> Cells | Groups:
    """`correlation` is the true tau and rho."""
    stream, periods = stream._replace(fixed_length=population.fixed_length), population.size.shape[1]
    size = jnp.where(population.measured, population.size, 0)
    means, root = draw_cohort_noise(stream, size[:, 0], padded_periods(periods), periods, correlation)
    mean, root, counts = jnp.swapaxes(means[:periods], 0, 1), root[:periods], stream.with_lanes(size)
    others = jnp.maximum(counts[:, :1] - 1, 0)
    share, pooled = others / jnp.maximum(others.sum(), 1), matmul(root, transpose(root))
    if needs_groups(population, working):
        scatter = share[:, :, None] * pooled[None]
        return as_groups(stream, population, Moments(counts[:, None], mean[:, None], scatter[:, None]))
    squares, adjacent = share * diagonal(pooled)[None], share * diagonal(jnp.roll(pooled, 1, axis=1))[None]
    earlier = shifted(mean), shifted(squares), adjacent.at[:, 0].set(0)
    return as_cells(stream, population, Moments(counts, mean, squares, earlier if working.cohort else None))
