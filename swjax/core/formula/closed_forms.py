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
    """The sums over a schedule that the closed forms use. Every cluster must start in control and end treated.

    Args:
        schedule: Clusters by periods, of 0 and 1.

    Returns:
        The number of clusters, and the constants U, W, V and Q of the paper.

    Examples:
        >>> from swjax import core
        >>> constants = core.design_constants([[0, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 1]] * 5)
        >>> print(f"{constants.u:.4f}")
        30.0000
    """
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
    """The variance of the effect in a stepped wedge under proportional decay.

    Args:
        constants: As from `design_constants`.
        size: The people in a cohort.
        tau: The within-period ICC.
        rho: The correlation that is kept from one period to the next.

    Returns:
        The variance, for an outcome of variance 1.

    Examples:
        >>> from swjax import core
        >>> constants = core.design_constants([[0, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 1]] * 5)
        >>> print(f"{core.stepped_wedge_variance(constants, 22, 0.03, 0.2):.4f}")
        0.0114
    """
    return _mean_variance(size, tau) * _per_mean_variance(constants, rho)


def limiting_variance(constants: DesignConstants, tau: Number, rho: Number) -> Array:
    """The limit of `stepped_wedge_variance` as the cohorts become infinitely large.

    Args:
        constants: As from `design_constants`.
        tau: The within-period ICC.
        rho: The correlation that is kept from one period to the next.

    Returns:
        The variance, for an outcome of variance 1.

    Examples:
        >>> from swjax import core
        >>> constants = core.design_constants([[0, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 1]] * 5)
        >>> print(f"{core.limiting_variance(constants, 0.03, 0.2):.4f}")
        0.0046
    """
    return tau * _per_mean_variance(constants, rho)


def stepped_design_effect(steps: Number, step_length: Number, size: Number, tau: Number, rho: Number) -> Number:
    """The design effect of a stepped wedge with equal steps, under proportional decay.

    Args:
        steps: The number of steps, S.
        step_length: The periods in each step, c.
        size, tau, rho: As in `stepped_wedge_variance`.

    Returns:
        The variance, divided by that of an individually randomised trial that measures as many people once.

    Examples:
        >>> from swjax import core
        >>> print(f"{core.stepped_design_effect(3, 1, 22, 0.03, 0.2):.4f}")
        0.9364
    """
    decay = (1 - rho**2) / ((steps + 1) * step_length * (1 - rho) ** 2 + 6 * rho)
    return 3 * steps / (2 * (steps - 1)) * decay * size * _mean_variance(size, tau)


def standard_variance(clusters: Number, periods: Number, size: Number, tau: Number, rho: Number) -> Number:
    """The variance of the effect with one baseline period, and equally many clusters crossing in each later one.

    Args:
        clusters: The number of clusters.
        periods: The number of periods.
        size, tau, rho: As in `stepped_wedge_variance`.

    Returns:
        The variance, for an outcome of variance 1.

    Examples:
        >>> from swjax import core
        >>> print(f"{core.standard_variance(15, 4, 22, 0.03, 0.2):.4f}")
        0.0114
    """
    return 4 / (clusters * size) * stepped_design_effect(periods - 1, 1, size, tau, rho)


def peak_rho(steps: Number, step_length: Number = 1) -> Array:
    """The rho at which `stepped_design_effect` is largest. This form avoids the paper's 0 / 0.

    Args:
        steps: The number of steps, S.
        step_length: The periods in each step, c.

    Returns:
        That rho.

    Examples:
        >>> from swjax import core
        >>> print(f"{core.peak_rho(3):.4f}")
        0.1270
    """
    root = jnp.sqrt(2 * (steps + 1) * step_length / 3 - 1)
    return (root - 1) / (root + 1)


def block_exchangeable_variance(
    clusters: Number, periods: Number, size: Number, tau: Number, between: Number, within: Number
) -> Number:
    """The counterpart of `standard_variance` under block exchangeable correlation.

    Args:
        clusters: The number of clusters.
        periods: The number of periods.
        size: The people in a cohort.
        tau: The within-period ICC.
        between: The correlation of two people in different periods.
        within: The correlation of one person's outcomes.

    Returns:
        The variance, for an outcome of variance 1.

    Examples:
        >>> from swjax import core
        >>> print(f"{core.block_exchangeable_variance(15, 4, 22, 0.03, 0.01, 0.2):.4f}")
        0.0106
    """
    same, other = 1 + (size - 1) * tau, (size - 1) * between + within
    contrast, total = same - other, same + (periods - 1) * other
    weights = (periods - 1) * contrast + (periods + 1) * total
    return 12 * (periods - 1) * contrast * total / (size * clusters * (periods - 2) * weights)


def variance_ratio(periods: Number, size: Number, tau: Number, rho: Number, between: Number, within: Number) -> Number:
    """`standard_variance` divided by `block_exchangeable_variance`.

    Args:
        periods: The number of periods.
        size, tau, rho: As in `stepped_wedge_variance`.
        between: The correlation of two people in different periods.
        within: The correlation of one person's outcomes.

    Returns:
        The ratio. Above 1, ignoring the decay gives too small a trial.

    Examples:
        >>> from swjax import core
        >>> print(f"{core.variance_ratio(4, 22, 0.03, 0.2, 0.01, 0.2):.4f}")
        1.0711
    """
    return standard_variance(1, periods, size, tau, rho) / block_exchangeable_variance(
        1, periods, size, tau, between, within
    )


class EqualVarianceLine(NamedTuple):
    heights: Array
    """(2,), rising: the variances are equal where (N - 1) between + within is one of these."""
    exists: Array
    """If false, block exchangeable always gives the smaller variance, and `heights` is where it is closest."""


def equal_variance_line(periods: Number, size: Number, tau: Number, rho: Number) -> EqualVarianceLine:
    """The block exchangeable correlations at which `variance_ratio` is 1.

    Args:
        periods: The number of periods.
        size, tau, rho: As in `stepped_wedge_variance`.

    Returns:
        `heights`, the two values of (size - 1) between + within at which it is, and `exists`, whether there are any.

    Examples:
        >>> from swjax import core
        >>> print(f"{core.equal_variance_line(4, 22, 0.03, 0.5).heights[1]:.4f}")
        0.7649
    """
    # With x = height / (1 + (N - 1) tau), a ratio of 1 is (T - 1) x^2 + b x + c = 0.
    uncorrelated = variance_ratio(periods, size, tau, rho, 0.0, 0.0)
    b = uncorrelated * (periods - 1) / 2 - (periods - 2)
    discriminant = jnp.asarray(b**2 - 4 * (periods - 1) * (uncorrelated - 1))
    spread = jnp.sqrt(jnp.maximum(discriminant, 0))
    roots = jnp.stack([-b - spread, -b + spread]) / (2 * (periods - 1))
    return EqualVarianceLine(roots * (1 + (size - 1) * tau), discriminant >= 0)
