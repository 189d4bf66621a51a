"""The trials that the tuned path draws, for itself and in the form that any other analysis needs.

When Gaussian cohorts are complete, a fit depends on the clusters' scatter matrices only through their sum. So the
tuned path's pooled scatter, shared out among the clusters, gives every analysis the very same trials.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..fitting.inverses import past_for
from ..fitting.tuned_statistics import CohortStatistics, pooled_sums
from ..model.cells import Cells
from ..model.structures import Structure, ar1, period_lags
from ..numerics.lanes import pad_axes, stored
from ..numerics.linalg import cholesky, matmul, transpose
from ..numerics.random import Stream, bartlett_factor, normal
from .population import Population
from .summaries import as_cells, complete_sums


def padded_periods(periods: int) -> int:
    """The tuned path draws this many, so that three lengths of trial share a compilation."""
    return periods + (1 - periods) % 3


def draw_cohort_noise(
    stream: Stream, size: Array, rows: int, periods: ArrayLike, correlation: Array
) -> tuple[Array, Array]:
    """For an outcome of mean 0 and variance 1: the clusters' means (rows, I), and a root of the pooled scatter."""
    tau, rho = correlation
    factor = cholesky(ar1(rho, period_lags(rows)))[0] * (jnp.arange(rows) < periods)[:, None]
    noise = jnp.swapaxes(normal(stream.branch(0), (len(size), rows), size.dtype), 0, 1)
    spread = jnp.sqrt(tau + (1 - tau) / jnp.maximum(size, 1)) * (size > 0)
    wishart = bartlett_factor(stream.branch(1), stream.with_lanes(jnp.sum(jnp.maximum(size - 1, 0))), rows)

    def correlate(vectors: Array) -> Array:
        return matmul(factor, vectors.reshape(rows, -1)).reshape(vectors.shape)

    return pad_axes(spread[None], noise.ndim) * correlate(noise), jnp.sqrt(1 - tau) * correlate(wishart)


class TunedGenerator(NamedTuple):
    """The first step of a simulation on the tuned path, for an outcome of variance 1."""

    schedule: Array
    size: Array
    periods: Array
    correlation: Array
    effect: Array

    def draw(self, stream: Stream, working: Structure, order: None = None, count: None = None) -> CohortStatistics:
        """Exact sufficient statistics. Period effects are left at zero: they shift their own estimates alone."""
        noise, root = draw_cohort_noise(stream, self.size, self.schedule.shape[1], self.periods, self.correlation)
        schedule, size = stored(pad_axes(self.schedule.T, noise.ndim)), pad_axes(self.size, noise.ndim - 1)
        means = stored(self.effect * schedule + noise)
        return CohortStatistics(schedule, size, means, self.periods, pooled_sums(root, self.periods))


def draw_tuned_trials(stream: Stream, population: Population, working: Structure, correlation: Array) -> Cells:
    """`correlation` is the true tau and rho."""
    stream, periods = stream._replace(fixed_length=population.fixed_length), population.size.shape[1]
    size = jnp.where(population.measured, population.size, 0)
    means, root = draw_cohort_noise(stream, size[:, 0], padded_periods(periods), periods, correlation)
    mean, root, counts = jnp.swapaxes(means[:periods], 0, 1), root[:periods], stream.with_lanes(size)
    others = jnp.maximum(counts[:, :1] - 1, 0)
    share, pooled = others / jnp.maximum(others.sum(), 1), matmul(root, transpose(root))
    sums = complete_sums(counts, mean, share[:, :, None] * pooled[None], past_for(working, one_scale=True))
    return as_cells(stream, population, sums)
