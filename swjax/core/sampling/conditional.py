"""Binary outcomes and counts that are independent given their random effects."""

import jax
import jax.numpy as jnp
from jax import Array

from ..model.cells import Sums
from ..numerics.lanes import stored
from ..numerics.random import Stream, any_of, binomial, gamma, normal, uniform
from .population import Population, draw_averages
from .summaries import SampleSums

_MANY_TRIALS = 2.0**32  # A binomial count of so many is a Poisson count.
LARGE_COUNT = 2**20
"""Beyond this mean, a count is a normal variable with the right skewness."""
_LONGEST_COUNTING = 2**24


def _means(stream: Stream, population: Population, effects: Array) -> Array:
    assert population.family is not None and population.predictor is not None
    return stored(population.family.mean(stream.with_lanes(population.predictor).astype(effects.dtype) + effects))


def draw_outcome(stream: Stream, population: Population, effects: Array) -> Array:
    """One person's, in each cell. The stream must be a branch."""
    mean = _means(stream, population, effects)
    if population.family is not None and population.family.name == "binomial":
        return (uniform(stream.quick_branch(0), population.size.shape, jnp.float32) < mean).astype(mean.dtype)
    if population.dispersion is not None:  # A gamma mean gives a negative binomial count.
        extra = jnp.maximum(population.dispersion - 1, 1e-6).astype(mean.dtype)
        mean = jnp.where(population.dispersion > 1, gamma(stream.quick_branch(1), mean / extra) * extra, mean)
    chance = jnp.minimum(mean, LARGE_COUNT) / _MANY_TRIALS
    counts = binomial(stream.quick_branch(0), jnp.full_like(mean, _MANY_TRIALS), chance)

    def with_large() -> Array:
        z = normal(stream.quick_branch(2), stream.shape_of(mean), mean.dtype)
        return jnp.where(mean > LARGE_COUNT, jnp.round(mean + jnp.sqrt(mean) * z + (z * z - 1) / 6), counts)

    return with_large() if stream.fixed_length else jax.lax.cond(any_of(mean > LARGE_COUNT), with_large, lambda: counts)


def conditional_cells(stream: Stream, population: Population, size: Array) -> SampleSums:
    """For a cross-sectional trial. Of those whose count reaches one value, the number who exceed it is binomial."""
    counting, effects = stream.quick_branch(1), draw_averages(stream.quick_branch(0), population)
    mean = _means(stream, population, effects.astype(size.dtype))
    if population.family is not None and population.family.name == "binomial":
        total = squares = binomial(counting, size, mean)
    else:
        scale = jnp.ones((), mean.dtype) if population.dispersion is None else population.dispersion
        negligible = 10 * jnp.finfo(mean.dtype).eps

        def next_value(value: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            (people, reached, log_mass, total, squares), count = carry, value.astype(mean.dtype)
            mass = jnp.exp(log_mass)
            above = jnp.where((count > mean) & (mass < negligible), 0, jnp.maximum(reached - mass, 0))
            people = binomial(counting.quick_branch(value), people, stored(above / jnp.maximum(reached, negligible)))
            log_mass += jnp.log((mean + (scale - 1) * count) / (scale * (count + 1)))
            return people, above, log_mass, total + people, squares + (2 * count + 1) * people

        zeros = jnp.zeros_like(mean)
        at_zero = -mean * jnp.where(scale > 1, jnp.log(scale) / jnp.where(scale > 1, scale - 1, 1), 1)
        # No bound on a count is known beforehand, so an accelerator too must ask whether anybody is left.
        *_, total, squares = stream._replace(fixed_length=False).repeat(
            next_value,
            (size + zeros, zeros + 1, at_zero, zeros, zeros),
            _LONGEST_COUNTING,
            lambda _, now: any_of(now[0] > 0),
        )
    average = total / jnp.maximum(size, 1)
    return SampleSums(Sums(size, average, squares - total * average))
