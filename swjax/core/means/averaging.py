"""Means and covariances of a binary or count outcome, averaged over normal effects on the scale of its link.

The log link has closed forms. The logit link takes Gauss-Hermite quadrature, and Mehler's formula for two outcomes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..covariance.random_terms import root
from ..numerics.lanes import derivatives, elementwise_slope, pad_axes
from ..numerics.linalg import follow_to_root, solve_linear
from .families import Family

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_ORDERS = np.arange(1, 21)
_HERMITE = np.polynomial.hermite_e.hermevander(_NODES, len(_ORDERS))[:, 1:] / np.sqrt(np.cumprod(_ORDERS * 1.0))
_ATTENUATION = 0.346  # Zeger, Liang and Albert (1988): the logistic curve is nearly a normal one.
_NEWTON_STEPS = 5
_LEAST_CORRELATION = 1e-9


def _is_log(family: Family) -> bool:
    return family.link_name == "log"


def _at_nodes(family: Family, predictor: Array, variance: Array) -> Array:
    predictor, variance = jnp.broadcast_arrays(predictor, variance)
    nodes = pad_axes(jnp.asarray(_NODES, predictor.dtype), predictor.ndim + 1)
    return family.mean(predictor[None] + root(variance)[None] * nodes)


def _weighted(weights: np.ndarray, values: Array) -> Array:
    return jnp.tensordot(jnp.asarray(weights, values.dtype), values, (0, 0), precision="highest")


def average_mean(family: Family, predictor: Array, variance: Array | None) -> Array:
    """Over an effect of this variance. None stands for no effect."""
    if variance is None:
        return family.mean(predictor)
    if _is_log(family):
        return jnp.exp(predictor + variance / 2)
    return _weighted(_WEIGHTS, _at_nodes(family, predictor, variance))


def variance_of_mean(family: Family, predictor: Array, variance: Array) -> Array:
    mean = average_mean(family, predictor, variance)
    if _is_log(family):
        return mean**2 * jnp.expm1(variance)
    return _weighted(_WEIGHTS, (_at_nodes(family, predictor, variance) - mean[None]) ** 2)


def average_variance(family: Family, predictor: Array, variance: Array | None) -> Array:
    """The mean of the outcome's variance, given the effect."""
    whole = family.variance(average_mean(family, predictor, variance))
    if variance is None or (family.counts and not family.overdispersed):
        return whole
    curvature = family.variance(jnp.ones_like(whole)) - 1  # The variance is mu plus this times mu^2.
    return whole + curvature * variance_of_mean(family, predictor, variance)


def covariance_of_cells(family: Family, predictor: Array, variance: Array, shared: Array) -> Array:
    """(I, T, T): of two outcomes' conditional means, whose effects have these variances (I, T) and this covariance."""
    if _is_log(family):
        mean = average_mean(family, predictor, variance)
        return mean[:, :, None] * mean[:, None] * jnp.expm1(shared)
    coefficients, sd = _weighted(_WEIGHTS[:, None] * _HERMITE, _at_nodes(family, predictor, variance)), root(variance)
    scale = sd[:, :, None] * sd[:, None]
    correlation = shared / jnp.where(scale > 0, scale, jnp.inf)

    def add(total: Array, term: Array) -> tuple[Array, None]:
        return correlation * (total + term[:, :, None] * term[:, None]), None

    zeros = jnp.zeros_like(correlation * coefficients[0][:, None] * coefficients[0][:, :, None])
    return jax.lax.scan(add, zeros, coefficients, reverse=True)[0]


def conditional_predictor(family: Family, mean: Array, variance: Array | None) -> Array:
    """The inverse of `average_mean`."""
    marginal = family.link(mean)
    if variance is None or _is_log(family):
        return marginal if variance is None else marginal - variance / 2

    def step(predictor: Array, _: None) -> tuple[Array, None]:
        found, slope = elementwise_slope(lambda at: family.link(average_mean(family, at, variance)), predictor)
        return predictor + (marginal - found) / slope, None

    return jax.lax.scan(step, marginal * jnp.sqrt(1 + _ATTENUATION * variance), length=_NEWTON_STEPS)[0]


def matching_variance(family: Family, mean: Array, correlation: Array) -> Array:
    """That of an effect which gives two outcomes of this marginal mean this covariance, over `family.variance`."""
    if _is_log(family):
        return jnp.log1p(jnp.maximum(correlation, 0) * family.variance(mean) / mean**2)
    mean, correlation = jnp.broadcast_arrays(mean, jnp.clip(correlation, _LEAST_CORRELATION, 0.9))
    wanted = family.link(jnp.stack([mean, correlation]))

    def missed(point: Array) -> Array:
        predictor, variance = point[0], jnp.exp(point[1])
        found = average_mean(family, predictor, variance)
        return (
            family.link(jnp.stack([found, variance_of_mean(family, predictor, variance) / family.variance(found)]))
            - wanted
        )

    def step(point: Array, _: Array) -> Array:
        miss, slopes = derivatives(missed, point)
        return jnp.clip(solve_linear(lambda move: jnp.sum(slopes * move[:, None], axis=0), -miss), -1, 1)

    start = jnp.stack([wanted[0], jnp.log(jnp.log1p(correlation / family.variance(mean)))])
    return jnp.exp(follow_to_root(step, start)[1])


def likelihood_share(family: Family, mean: Array, variance: Array) -> Array:
    """The noise that a likelihood sees in counts of this mean with such an effect, as a share of their mean variance.

    It gives less weight to a person whose negative binomial counts are larger, and so more variable.
    """
    predictor = conditional_predictor(family, mean, variance)
    means = _at_nodes(family, predictor, variance)
    return (
        mean**2 / _weighted(_WEIGHTS, means**2 / family.variance(means)) / average_variance(family, predictor, variance)
    )
