"""The trials that the tuned path draws, for itself and in the form that any other analysis needs.

When Gaussian cohorts are complete, a fit depends on the clusters' scatter matrices only through their sum. So the
tuned path's pooled scatter, shared out among the clusters, gives every analysis the very same trials. A user's own
estimator may look at each cluster's scatter, so for it the shares are drawn too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..covariance.structures import Structure, ar1, period_lags
from ..data.cells import Cells
from ..numerics.lanes import pad_axes, stored
from ..numerics.linalg import cholesky, congruence, identity, matmul, transpose
from ..numerics.random import Stream, bartlett_factor, normal
from ..solvers.inverses import past_for
from ..solvers.tuned import CohortStatistics, pooled_sums
from .population import Population
from .summaries import complete_sums

_SHARING_BRANCH = 3  # The first two draw the trial, and the next its allocation.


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


def _shared_at_random(stream: Stream, root: Array, others: Array) -> Array:
    """Each cluster's scatter, given their sum: L C^-1 W_i C^-T L', for Wisharts W_i whose sum is C C'."""
    columns = root.shape[1]
    # Where there are fewer people than periods, the last columns of L are 0.
    used = stream.with_lanes(jnp.arange(columns)) < others.sum(axis=0)[None]
    parts = jnp.where(used[None, :, None], bartlett_factor(stream, others, columns), 0)
    wisharts = jax.vmap(lambda part: matmul(part, transpose(part)))(parts)
    total = wisharts.sum(axis=0)
    frame = matmul(root, cholesky(jnp.where(used[:, None], total, identity(total)))[1])
    return jax.vmap(congruence, (None, 0))(frame, wisharts)


def draw_tuned_trials(stream: Stream, population: Population, working: Structure, correlation: Array) -> Cells:
    """`correlation` is the true tau and rho."""
    periods = population.size.shape[1]
    size = jnp.where(population.measured, population.size, 0)
    means, root = draw_cohort_noise(stream, size[:, 0], padded_periods(periods), periods, correlation)
    mean, root, counts = jnp.swapaxes(means[:periods], 0, 1), root[:periods], stream.with_lanes(size)
    others = jnp.maximum(counts[:, :1] - 1, 0)
    if population.pooled:
        scatter = (others / jnp.maximum(others.sum(), 1))[:, :, None] * matmul(root, transpose(root))[None]
    else:
        scatter = _shared_at_random(stream.branch(_SHARING_BRANCH), root, others[:, 0])
    return population.as_cells(complete_sums(counts, mean, scatter, past_for(working, one_scale=True)))
