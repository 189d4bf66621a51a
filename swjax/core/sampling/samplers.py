"""Drawing trials: person by person, or as the sufficient statistics of a Gaussian outcome."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..fitting.precision import mean_covariance
from ..model.groups import Groups
from ..model.structures import Blocks, period_lags
from ..numerics.lanes import pad_axes, stored
from ..numerics.linalg import cholesky, identity, matmul, matvec, outer, transpose
from ..numerics.random import Stream, bartlett_factor, chi_square, normal, uniform
from ..planning.variance import leaving_patterns


class Population(NamedTuple):
    """What a trial is drawn from. Nothing here has lanes; the stream brings them."""

    schedule: Array
    size: Array
    """(I, T): whole people, and 0 where the cell is not measured."""
    mean: Array
    """(I, T): the outcome's mean."""
    blocks: Blocks
    """(I, T, T) each: the Gaussian's covariance, which is latent when there are thresholds."""
    thresholds: Array | None = None
    """(I, T, K), rising. The outcome is `lowest` plus the number of them that the Gaussian exceeds."""
    lowest: Array | None = None
    carry_over: Array | None = None
    """(I, T): the chance that a person repeats their last outcome instead."""
    retention: Array | None = None
    """(I, T): the chance of still being in the cohort."""
    masks: Array | None = None
    """(K, T): the distinct rows of `size > 0`, for cohorts that are not measured throughout."""
    pattern: Array | None = None
    """(I,): each cluster's row of `masks`."""


def _factors(covariances: Array, stream: Stream) -> Array:
    """Each cluster's Cholesky factor, shaped to meet the stream's lanes."""
    return pad_axes(jax.vmap(cholesky)(covariances)[0], 3 + stream.replicates.ndim)


def _draw_vectors(stream: Stream, covariances: Array) -> Array:
    """One normal vector for each cluster, with that cluster's covariance."""
    noise = normal(stream, covariances.shape[:2], covariances.dtype)
    return jax.vmap(matvec)(_factors(covariances, stream), noise)


class _Cluster(NamedTuple):
    """What the people of each cluster have in common."""

    average: Array
    factor: Array
    members: Array


def _draw_clusters(stream: Stream, population: Population) -> _Cluster:
    individual, shared = population.blocks
    members = jnp.maximum(population.size.max(axis=1), 1)
    average = _draw_vectors(stream.branch(0), individual / members[:, None, None] + shared)
    return _Cluster(average, _factors(individual, stream), pad_axes(members, average.ndim))


def _count_below(thresholds: Array, values: Array) -> Array:
    if thresholds.shape[-1] == 1:
        return values > pad_axes(thresholds[..., 0], values.ndim)
    return jax.vmap(jax.vmap(lambda row, at: jnp.searchsorted(row, at, method="scan_unrolled")))(thresholds, values)


def _repeat_last(fresh: Array, repeats: Array) -> Array:
    outcomes, repeats = [fresh[:, 0]], stored(repeats)
    for period in range(1, fresh.shape[1]):
        outcomes.append(jnp.where(repeats[:, period], outcomes[-1], fresh[:, period]))
    return stored(jnp.stack(outcomes, axis=1))


def _draw_person(
    stream: Stream, population: Population, cluster: _Cluster, owed: Array, person: Array
) -> tuple[Array, tuple[Array, Array]]:
    """The next person of every cluster: their outcomes, and whether each is seen, (I, T).

    People are drawn given their cluster's average, so their deviations must sum to zero: `owed` is what the
    rest have to make up. Unlike a random effect, this allows a negative correlation.
    """
    stream, shape, dtype = stream.branch(person + 1), population.size.shape, owed.dtype
    rest = jnp.maximum(cluster.members - person.astype(dtype), 1)
    deviation = owed / rest + jnp.sqrt(1 - 1 / rest) * normal(stream.branch(0), shape, dtype)
    outcome = cluster.average + jax.vmap(matvec)(cluster.factor, deviation)
    if population.thresholds is None or population.lowest is None:
        outcome += pad_axes(population.mean, outcome.ndim)
    else:
        outcome = pad_axes(population.lowest, owed.ndim) + _count_below(population.thresholds, outcome).astype(dtype)
    if population.carry_over is not None:
        repeats = uniform(stream.branch(2), shape, dtype) <= pad_axes(population.carry_over, outcome.ndim)
        outcome = _repeat_last(outcome, repeats)
    seen = pad_axes(person.astype(dtype) < population.size, outcome.ndim)
    if population.retention is not None:
        seen &= uniform(stream.branch(1), (shape[0], 1), dtype) <= pad_axes(population.retention, seen.ndim)
    return owed - deviation, (outcome, seen)


def draw_people(stream: Stream, population: Population, people: int) -> tuple[Array, Array]:
    """Outcomes and whether they are seen, (people, I, T). `people` is at least the largest size."""
    cluster = _draw_clusters(stream, population)
    return jax.lax.scan(
        lambda owed, person: _draw_person(stream, population, cluster, owed, person),
        jnp.zeros_like(cluster.average),
        jnp.arange(people),
    )[1]


def _as_groups(population: Population, count: Array, mean: Array, scatter: Array, alike: bool) -> Groups:
    """From sums by cluster, or with dropout by cluster and last period: (B, T) and (B, T, T)."""
    clusters, periods = population.size.shape
    cluster = jnp.arange(clusters)
    masks = jnp.ones((1, periods), bool) if population.masks is None else population.masks
    pattern = jnp.zeros_like(cluster) if population.pattern is None else population.pattern
    if population.retention is not None:
        masks = leaving_patterns(masks).reshape(-1, periods)
        pattern = (pattern[:, None] * periods + jnp.arange(periods)[None]).ravel()
        cluster = jnp.repeat(cluster, periods)
    return Groups(
        counts=(count[:1] if alike else count)[:, None],
        mean=mean[:, None],
        scatter=scatter[:, None],
        design=pad_axes(population.schedule[cluster][:, None], mean.ndim + 2),
        cluster=cluster,
        pattern=pattern,
        masks=pad_axes(masks, mean.ndim),
        weight=pad_axes(population.size.any(axis=1).astype(mean.dtype), mean.ndim - 1),
        lags=pad_axes(period_lags(periods), mean.ndim),
    )


def draw_groups(stream: Stream, population: Population, *, alike: bool = False) -> Groups:
    """The people of `draw_people`, summed into groups as they come: linear time and constant memory in N.

    `alike` promises that all clusters have the same sizes and no dropout, so that they share inverses.
    """
    cluster = _draw_clusters(stream, population)
    centre = pad_axes(population.mean, cluster.average.ndim)
    periods, dtype = centre.shape[1], centre.dtype
    kinds = 1 if population.retention is None else periods

    def add(person: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        owed, count, total, products = carry
        owed, (outcome, seen) = _draw_person(stream, population, cluster, owed, person)
        deviation = jnp.where(seen, outcome - centre, 0)
        kind = jnp.ones_like(seen[:, :1])
        if population.retention is not None:
            period = pad_axes(jnp.arange(periods)[None], seen.ndim)
            kind = period == jnp.max(period * seen, axis=1, keepdims=True)
        return (
            owed,
            count + (kind[:, :, None] & seen[:, None]).astype(dtype),
            total + jnp.where(kind[:, :, None], deviation[:, None], 0),
            products + jnp.where(kind[:, :, None, None], jax.vmap(outer)(deviation, deviation)[:, None], 0),
        )

    total = jnp.zeros((len(centre), kinds, *cluster.average.shape[1:]), dtype)
    count = total if population.retention is not None else jnp.zeros_like(centre[:, None])
    start = (jnp.zeros_like(cluster.average), count, total, total[:, :, None] * total[:, :, :, None])
    sums = jax.lax.fori_loop(0, population.size.max().astype(int), add, start)
    count, total, products = (array.reshape(-1, *array.shape[2:]) for array in sums[1:])
    offset = total / jnp.maximum(count, 1)
    scatter = products - jax.vmap(outer)(total, offset)
    return _as_groups(population, count, jnp.repeat(centre, kinds, axis=0) + offset, scatter, alike)


def draw_gaussian_groups(stream: Stream, population: Population, *, cohort: bool, alike: bool = False) -> Groups:
    """The distribution of `draw_groups` for a Gaussian outcome without dropout, at a cost free of N."""
    size, blocks = population.size, population.blocks
    seen = size > 0
    covariances = jax.vmap(mean_covariance)(blocks, size)
    covariances = jnp.where(seen[:, :, None] & seen[:, None], covariances, identity(covariances[0])[None])
    noise = _draw_vectors(stream.branch(0), covariances)
    if cohort:
        unit = bartlett_factor(stream.branch(1), jnp.maximum(size.max(axis=1) - 1, 0), size.shape[1])
        roots = jax.vmap(matmul)(_factors(blocks.individual, stream), unit)
        scatter = jax.vmap(lambda root: matmul(root, transpose(root)))(roots)
    else:
        squares = chi_square(stream.branch(1), jnp.maximum(size - 1, 0))
        scatter = pad_axes(blocks.individual, noise.ndim + 1) * squares[:, None]
    mean = pad_axes(population.mean, noise.ndim) + noise
    return _as_groups(population, pad_axes(size, noise.ndim), mean, scatter, alike)
