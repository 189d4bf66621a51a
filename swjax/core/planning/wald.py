"""The Wald test and its power."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc, betaln, ndtr
from jax.typing import ArrayLike


@jax.custom_jvp
def student_cdf(t: Array, dof: Array) -> Array:
    """Student's distribution function. It is differentiable in t, and not in the degrees of freedom."""
    square = t * t
    # Each branch keeps its argument away from 1, where digits are lost.
    central = square < 1
    area = betainc(
        jnp.where(central, 0.5, dof / 2),
        jnp.where(central, dof / 2, 0.5),
        1 / (1 + jnp.where(central, dof / square, square / dof)),
    )
    tail = jnp.where(central, 1 - area, area) / 2
    return jnp.where(t > 0, 1 - tail, tail)


def _density_times(tangent: Array, _: Array, t: Array, dof: Array) -> Array:
    log_kernel = -(dof + 1) / 2 * jnp.log1p(t * t / dof)
    return tangent * jnp.exp(log_kernel - _log_beta_half(dof / 2)) / jnp.sqrt(dof)


def _log_beta_half(a: Array) -> Array:
    """log B(a, 1/2). JAX's `betaln` is good to about 1e-7 only for a large a; there a series takes over."""
    series = math.log(math.pi) / 2 - jnp.log(a) / 2 + 1 / (8 * a) - 1 / (192 * a**3) + 1 / (640 * a**5)
    return jnp.where(a < 8, betaln(a, jnp.asarray(0.5, a.dtype)), series)


student_cdf.defjvps(_density_times, None)


def critical_value(alpha: float, dof: float | None = None) -> float:
    """The two-sided critical value of t, or of z when `dof` is None. The arguments cannot be traced."""
    from scipy import special

    return -float(special.ndtri(alpha / 2) if dof is None else special.stdtrit(dof, alpha / 2))


def wald_power(
    effect: ArrayLike, variance: ArrayLike, critical: ArrayLike, dof: Any = None, *, both_tails: bool = False
) -> Array:
    """The chance of rejecting, from a shifted central t (or normal, when `dof` is None), as in the paper."""
    shift = jnp.abs(effect) / jnp.sqrt(variance)
    tails = jnp.stack([shift - critical, -shift - critical][: 1 + both_tails])
    if dof is None:
        return ndtr(tails).sum(axis=0)
    return student_cdf(tails, jnp.broadcast_to(jnp.asarray(dof, tails.dtype), tails.shape)).sum(axis=0)


def p_value(statistic: ArrayLike, dof: Any = None) -> Array:
    """Two-sided. It is the test's size, were the observed statistic its critical value."""
    return wald_power(0.0, 1.0, jnp.abs(statistic), dof, both_tails=True)
