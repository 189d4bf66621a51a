"""The estimating equations of Li (2020) for the mean, and the residuals that feed the correlation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.families import Family
from ..model.groups import Groups
from ..numerics.lanes import derivatives, over_rows, weighted_sum
from ..numerics.linalg import diagonal, identity, inverse, matvec, outer
from .precision import Precision, gram_matrices, residual_form


class Contributions(NamedTuple):
    information: Array
    """O_i = D_i' V_i^-1 D_i, (I, p, p), at a dispersion of 1."""
    score: Array
    """U_i = D_i' V_i^-1 (y_i - mu_i), (I, p)."""


def linear_predictor(theta: Array, design: Array) -> Array:
    """Period effects, then treatment and covariates, for one bundle: (G, T)."""
    periods = design.shape[1]
    return theta[None, :periods] + jnp.sum(design * theta[None, None, periods:], axis=2)


def marginal_mean(family: Family, theta: Array, count: Array, design: Array) -> Array:
    # Where nobody is seen, the predictor may be out of range: put a harmless mean there.
    harmless = family.link(jnp.asarray(0.5, theta.dtype))
    return family.mean(jnp.where(count > 0, linear_predictor(theta, design), harmless))


def _inverse_sd(family: Family, mean: Array, count: Array) -> Array:
    return jnp.where(count > 0, jax.lax.rsqrt(family.variance(mean)), 0)


def standardised(family: Family, theta: Array, count: Array, outcome: Array, design: Array) -> Array:
    """The p columns of D and then the residual, each over the outcome's SD, for one bundle: (p + 1, G, T)."""
    mean, slopes = derivatives(lambda at: marginal_mean(family, at, count, design), theta)
    return jnp.concatenate([slopes, (outcome - mean)[None]]) * _inverse_sd(family, mean, count)[None]


def contributions(family: Family, groups: Groups, precision: Precision, theta: Array) -> Contributions:
    gram = gram_matrices(groups, precision, lambda *rows: standardised(family, theta, *rows), len(theta) + 1)
    return Contributions(gram[:, :-1, :-1], gram[:, :-1, -1])


def unit_leverage_tolerance(like: Array) -> float:
    """How close to 1 a leverage must be to count as 1."""
    return float(jnp.finfo(like.dtype).eps) ** 0.5


def without_cluster(total: Array, own: Array, weight: Array) -> Array:
    """O - O_i. A cluster of weight 0 is not in O. A period that nobody measures gets a 1 on the diagonal."""
    unmeasured = identity(total) * (diagonal(total) == 0)[None]
    return total + unmeasured - jnp.minimum(weight, 1)[None, None] * own


def matrix_adjustment(total: Array, own: Array, score: Array, weight: Array) -> Array:
    """(O - O_i)^-1 U_i, since (Id - H_i)^-1 e_i = e_i + D_i (O - O_i)^-1 U_i.

    Directions of leverage 1 are left unadjusted. With the ridge inverse X = (O - O_i + eps O)^-1, N = eps X O
    is nearly the projector on them, and (Id + N - 2 N^2) X is the generalised inverse to order eps^2.
    """
    ridge = unit_leverage_tolerance(total) * total
    ridged = inverse(without_cluster(total, own, weight) + ridge)
    shift = matvec(ridged, score)
    once = matvec(ridged, matvec(ridge, shift))
    return shift + once - 2 * matvec(ridged, matvec(ridge, once))


def residual_sums(
    family: Family, groups: Groups, theta: Array, shifts: Array
) -> tuple[Callable[[Precision], Array], Array]:
    """sum r' R^-1 r~ as a function of R^-1, and sum r' r~, where r~ = r + D_i shifts_i, standardised."""

    def residuals(count: Array, outcome: Array, design: Array, shift: Array) -> tuple[Array, Array, Array]:
        mean, moved = jax.jvp(lambda at: marginal_mean(family, at, count, design), (theta,), (shift,))
        scale = _inverse_sd(family, mean, count)
        return (outcome - mean) * scale, (outcome - mean + moved) * scale, scale

    residual, adjusted, scale = over_rows(
        residuals, groups.counts, groups.mean, groups.design, groups.per_bundle(shifts)
    )
    squares, scatter = jnp.sum(groups.counts * residual * adjusted, axis=(1, 2)), None
    if groups.scatter is not None:
        scatter = jnp.sum(groups.scatter * jax.vmap(jax.vmap(outer))(scale, scale), axis=1)
        squares += jax.vmap(diagonal)(scatter).sum(axis=1)
    return residual_form(groups, residual, adjusted, scatter), weighted_sum(groups.bundle_weight, squares)


def pearson_dispersion(groups: Groups, squares: Array, total: Array) -> Array:
    """sum r' r~ / (observations - p)."""
    observations = weighted_sum(groups.bundle_weight, groups.counts.sum(axis=(1, 2)))
    return squares / (observations - jnp.sum(diagonal(total) > 0, axis=0).astype(squares.dtype))
