"""Hypotheses, the Wald test and its power, and a test of several contrasts that holds its level with few clusters.

Wald's statistic inverts a sandwich matrix, and few clusters estimate that badly. Here the q contrasts are made
orthonormal under the working model, and the sum of their squares is divided by the sum of their sandwich variances.
It is referred to F on q and Satterthwaite's degrees of freedom. For q = 1 it is the square of the small-sample t.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc, betaln, ndtr, ndtri
from jax.typing import ArrayLike

from ..numerics.lanes import pad_axes
from ..numerics.linalg import cholesky, congruence, follow_to_root, inner, matmul, matvec, transpose
from ..solvers.equations import ClusterInformation
from ..solvers.leverage import exact_powers
from ..solvers.problem import Estimate, Problem
from ..solvers.sandwich import AVERAGED, Moments, influences, mean_of

_GAUSS_LEGENDRE = np.polynomial.legendre.leggauss(64)


def towards(side: Any, difference: Any) -> Any:
    """How far a difference goes towards the alternative: above 0 (`side` 1), below it (-1), or either way (0)."""
    return side * difference + (side == 0) * abs(difference)


class Hypothesis(NamedTuple):
    """Its methods take NumPy and JAX arrays alike."""

    side: Any = 0
    margin: Any = 0.0
    alpha: Any = 0.05

    @property
    def tails(self) -> Any:
        return 2 - abs(self.side)

    @property
    def two_sided_alpha(self) -> Any:
        """The level of the two-sided test that has the same critical value. The interval is that test's."""
        return self.alpha * 2 / self.tails

    def distance(self, effect: Any) -> Any:
        """From the margin, towards the alternative. The null hypothesis holds where it is not above 0."""
        return towards(self.side, effect - self.margin)

    def holds_at(self, effect: Any) -> Any:
        """Whether the null hypothesis holds, but for rounding."""
        return self.distance(effect) <= 1e-12 * abs(self.margin)


@jax.custom_jvp
def student_cdf(t: Array, dof: Array) -> Array:
    """Student's distribution function. It is differentiable in both arguments.

    Args:
        t: The values.
        dof: The degrees of freedom.

    Returns:
        The chance of a value below `t`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from swjax import core
        >>> print(f"{core.student_cdf(jnp.array(2.16), jnp.array(13.0)):.3f}")
        0.975
    """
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


def _density(t: Array, dof: Array) -> Array:
    log_kernel = -(dof + 1) / 2 * jnp.log1p(t * t / dof)
    return jnp.exp(log_kernel - _log_beta_half(dof / 2)) / jnp.sqrt(dof)


def _slope_in_dof(t: Array, dof: Array) -> Array:
    """The density's derivative in the degrees of freedom, integrated from 0 to t in the variable asinh(t)."""
    t, dof = jnp.broadcast_arrays(t, dof)
    nodes, weights = (pad_axes(jnp.asarray(part, t.dtype), t.ndim + 1) for part in _GAUSS_LEGENDRE)
    half = jnp.arcsinh(t)[None] / 2
    at = half * (nodes + 1)
    _, slopes = jax.jvp(lambda value: _density(jnp.sinh(at), value[None]), (dof,), (jnp.ones_like(dof),))
    return jnp.sum(half * weights * jnp.cosh(at) * slopes, axis=0)


def _log_beta_half(a: Array) -> Array:
    """log B(a, 1/2). JAX's `betaln` is good to about 1e-7 only for a large a; there a series takes over."""
    series = math.log(math.pi) / 2 - jnp.log(a) / 2 + 1 / (8 * a) - 1 / (192 * a**3) + 1 / (640 * a**5)
    series -= 17 / (14336 * a**7)
    return jnp.where(a < 8, betaln(a, jnp.asarray(0.5, a.dtype)), series)


student_cdf.defjvps(
    lambda tangent, _, t, dof: tangent * _density(t, dof), lambda tangent, _, t, dof: tangent * _slope_in_dof(t, dof)
)


def _student_quantile(tail: Array, dof: Array) -> Array:
    """The t above which lies this much. The log of the tail is concave in log t, so Newton's steps are safe."""

    def step(logs: Array, _: Array) -> Array:
        t = jnp.exp(logs)
        found = student_cdf(-t, dof[None])
        return jnp.log(found / tail[None]) * found / (t * _density(t, dof[None]))

    return jnp.exp(follow_to_root(step, jnp.log(-ndtri(tail))[None]))[0]


def critical_value(alpha: Any, dof: Any = None) -> Any:
    """The two-sided critical value of t or z. Works under `jit`, `vmap` and `grad`, in both arguments.

    Args:
        alpha: The two-sided significance level.
        dof: The degrees of freedom, or None for z.

    Returns:
        A float for plain numbers, and otherwise an array.

    Examples:
        >>> from swjax import core
        >>> round(core.critical_value(0.05, 13), 3)
        2.16
    """
    if isinstance(alpha, jax.core.Tracer) or isinstance(dof, jax.core.Tracer):
        if dof is None:
            return -ndtri(alpha / 2)
        dtype = jnp.result_type(alpha, dof, float)
        return _student_quantile(*jnp.broadcast_arrays(jnp.asarray(alpha / 2, dtype), jnp.asarray(dof, dtype)))
    from scipy import special

    value = -(special.ndtri(alpha / 2) if dof is None else special.stdtrit(dof, alpha / 2))
    return value if value.ndim else float(value)


def wald_power(
    effect: ArrayLike, variance: ArrayLike, critical: ArrayLike, dof: Any = None, *, both_tails: bool = False
) -> Array:
    """The chance that the Wald test rejects, from a shifted central t distribution, as in the paper.

    Args:
        effect: The value that the estimate tends to.
        variance: The variance of the estimate.
        critical: The critical value, as from `critical_value`.
        dof: The degrees of freedom, or None for the normal distribution.
        both_tails: Whether to count rejections in the direction opposite to the effect too.

    Returns:
        The power.

    Examples:
        >>> from swjax import core
        >>> print(f"{core.wald_power(0.3, 0.01, core.critical_value(0.05)):.3f}")
        0.851
    """
    return power_at(jnp.abs(effect) / jnp.sqrt(variance), critical, dof, both_tails)


def power_at(shift: Array, critical: ArrayLike, dof: Any, both_tails: bool) -> Array:
    """`shift` is the distance from the margin in standard errors, which is negative on the wrong side."""
    tails = jnp.stack([shift - critical, -shift - critical][: 1 + both_tails])
    if dof is None:
        return ndtr(tails).sum(axis=0)
    return student_cdf(tails, jnp.broadcast_to(jnp.asarray(dof, tails.dtype), tails.shape)).sum(axis=0)


def _pooled_moments(information: ClusterInformation, weights: Array) -> Moments:
    """`sandwich.moments` for the sum of q variances, whose G has a q x q block for each pair of clusters."""
    pulled = jax.vmap(information.times)(weights)
    solved = jax.vmap(information.solve)(pulled)
    own, shared = (jnp.einsum("sip,tip->ist", left, pulled, precision="highest") for left in (weights, solved))
    pooled = jnp.einsum("i,sip,sir->pr", information.weight, solved, pulled, precision="highest")
    squares = jnp.sum(information.weight[:, None, None] * own * (own - 2 * shared)) + inner(pooled, transpose(pooled))
    return Moments(jnp.einsum("i,iss->", information.weight, own - shared, precision="highest"), squares)


def joint_test(problem: Problem, estimate: Estimate, contrasts: Array) -> tuple[Array, Array]:
    """F and its denominator degrees of freedom, for contrasts (q, p). There are no lanes here."""
    information = problem.information_at(estimate)
    contrasts = matmul(cholesky(congruence(contrasts, information.bread))[1], contrasts)
    powers = jax.vmap(lambda contrast: exact_powers(information, contrast[None]))(contrasts)
    errors = {
        name: jnp.sqrt(jnp.sum(information.weight[None] * influences(information, weights) ** 2))
        for name, weights in (("bc1", powers.root), ("bc2", powers.full))
    }
    error = mean_of(errors, AVERAGED)
    return jnp.sum(matvec(contrasts, estimate.theta) ** 2) / error**2, _pooled_moments(information, powers.root).dof
