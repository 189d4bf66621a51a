"""The closed forms of Li (2020), for continuous outcomes, equal cohorts and complete data.

All variances are for an outcome of variance 1. `effect_variance` covers every design; these show why.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..numerics.lanes import floating

Number = Array | float


class DesignConstants(NamedTuple):
    clusters: int
    u: Array
    """Treated cells."""
    w: Array
    """The sum over periods of the squared number of treated clusters."""
    v: Array
    """Pairs of neighbouring cells that are both treated."""
    q: Array
    """The sum of the products of neighbouring periods' numbers of treated clusters."""


def design_constants(schedule: ArrayLike) -> DesignConstants:
    """For a 0/1 schedule. The forms that use these need every cluster to start in control and end treated."""
    schedule = floating(schedule)
    treated = schedule.sum(axis=0)
    neighbours = jnp.sum(schedule[:, :-1] * schedule[:, 1:])
    return DesignConstants(
        len(schedule), treated.sum(), jnp.sum(treated**2), neighbours, jnp.sum(treated[:-1] * treated[1:])
    )


def _mean_variance(size: Number, tau: Number) -> Number:
    """The variance of a cluster-period mean."""
    return (1 + (size - 1) * tau) / size


def _per_mean_variance(constants: DesignConstants, rho: Number) -> Array:
    clusters, u, w, v, q = constants
    return clusters * (1 - rho**2) / ((clusters * u - w) * (1 + rho**2) - 2 * (clusters * v - q) * rho)


def stepped_wedge_variance(constants: DesignConstants, size: Number, tau: Number, rho: Number) -> Array:
    return _mean_variance(size, tau) * _per_mean_variance(constants, rho)


def limiting_variance(constants: DesignConstants, tau: Number, rho: Number) -> Array:
    """`stepped_wedge_variance` as the cohorts grow without end."""
    return tau * _per_mean_variance(constants, rho)


def stepped_design_effect(steps: Number, step_length: Number, size: Number, tau: Number, rho: Number) -> Number:
    """Against as many people randomised individually and measured once, for S equal steps of c periods."""
    decay = (1 - rho**2) / ((steps + 1) * step_length * (1 - rho) ** 2 + 6 * rho)
    return 3 * steps / (2 * (steps - 1)) * decay * size * _mean_variance(size, tau)


def standard_variance(clusters: Number, periods: Number, size: Number, tau: Number, rho: Number) -> Number:
    """For one baseline period and equally many clusters crossing in each later one."""
    return 4 / (clusters * size) * stepped_design_effect(periods - 1, 1, size, tau, rho)


def peak_rho(steps: Number, step_length: Number = 1) -> Array:
    """The rho at which `stepped_design_effect` is largest, in a form without the paper's 0 / 0."""
    root = jnp.sqrt(2 * (steps + 1) * step_length / 3 - 1)
    return (root - 1) / (root + 1)


def block_exchangeable_variance(
    clusters: Number, periods: Number, size: Number, tau: Number, between: Number, within: Number
) -> Number:
    """The counterpart of `standard_variance` under block exchangeable correlation."""
    same, other = 1 + (size - 1) * tau, (size - 1) * between + within
    contrast, total = same - other, same + (periods - 1) * other
    weights = (periods - 1) * contrast + (periods + 1) * total
    return 12 * (periods - 1) * contrast * total / (size * clusters * (periods - 2) * weights)


def variance_ratio(periods: Number, size: Number, tau: Number, rho: Number, between: Number, within: Number) -> Number:
    """Proportional decay over block exchangeable, in a standard design."""
    return standard_variance(1, periods, size, tau, rho) / block_exchangeable_variance(
        1, periods, size, tau, between, within
    )


class EqualVarianceLine(NamedTuple):
    heights: Array
    """(2,), rising: the variances are equal where (N - 1) between + within is one of these."""
    exists: Array
    """If false, block exchangeable always gives the smaller variance, and `heights` is where it is closest."""


def equal_variance_line(periods: Number, size: Number, tau: Number, rho: Number) -> EqualVarianceLine:
    # With x = height / (1 + (N - 1) tau), a ratio of 1 is (T - 1) x^2 + b x + c = 0.
    uncorrelated = variance_ratio(periods, size, tau, rho, 0.0, 0.0)
    b = uncorrelated * (periods - 1) / 2 - (periods - 2)
    discriminant = jnp.asarray(b**2 - 4 * (periods - 1) * (uncorrelated - 1))
    spread = jnp.sqrt(jnp.maximum(discriminant, 0))
    roots = jnp.stack([-b - spread, -b + spread]) / (2 * (periods - 1))
    return EqualVarianceLine(roots * (1 + (size - 1) * tau), discriminant >= 0)
