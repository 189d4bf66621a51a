"""Powers of Id - H_i, where H_i = O^-1 O_i is a cluster's leverage: by an inverse, or by series that only multiply.

Chebyshev's series hold up to a given leverage. A direction of leverage 1 needs no care: no score has a part in it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..numerics.lanes import over_rows, stored
from ..numerics.linalg import cholesky, congruence, identity, inverse, matmul, matvec, transpose
from .equations import ClusterInformation, own_share, without_cluster

_ROOT_ITERATIONS = 24  # Enough for an eigenvalue of 1e-8, which grows fourfold each time.
_MOST_TERMS = 512
_ERROR_OF_A_REFINEMENT = 0.1


class Powers(NamedTuple):
    root: Array
    """(Id - H_i)^-1/2 O^-1 c, (I, p)."""
    full: Array
    """(Id - H_i)^-1 O^-1 c."""
    reliance: Array
    """(I,): the share of the contrast's variance that rests on that cluster alone (leverage 1)."""
    settled: Array
    """False where a series did not converge."""


def unit_leverage_tolerance(like: Array) -> float:
    """How close to 1 a leverage must be to count as 1."""
    return float(jnp.finfo(like.dtype).eps) ** 0.5


def matrix_adjustment(information: ClusterInformation) -> Array:
    """(O - O_i)^-1 U_i, since (Id - H_i)^-1 e_i = e_i + D_i (O - O_i)^-1 U_i.

    Directions of leverage 1 are left unadjusted. With the ridge inverse X = (O - O_i + eps O)^-1, N = eps X O
    is nearly the projector on them, and (Id + N - 2 N^2) X is the generalised inverse to order eps^2.
    """
    total = information.total
    ridge = unit_leverage_tolerance(total) * total

    def shift(own: Array, score: Array, weight: Array) -> Array:
        ridged = inverse(without_cluster(total, own, weight) + ridge)
        first = matvec(ridged, score)
        once = matvec(ridged, matvec(ridge, first))
        return first + once - 2 * matvec(ridged, matvec(ridge, once))

    return jax.vmap(shift)(information.own, information.score, information.weight)


def _inverse_powers(matrices: Array, vectors: Array) -> tuple[Array, Array]:
    """S^-1/2 u and S^-1 u for each cluster, by the product form of the Denman-Beavers iteration."""
    unit = identity(matrices[0])[None]
    # Convergence is quadratic, so one more step from here is exact to rounding.
    close = jnp.finfo(matrices.dtype).eps ** 0.5

    def refine(first: Array, matrices: Array, root: Array, full: Array, active: Array) -> tuple[Array, ...]:
        inverses = jax.vmap(inverse)(matrices)
        solved = jax.vmap(matvec)(inverses, root)
        return (
            (unit + (matrices + inverses) / 2) / 2,
            jnp.where(active[None, None], (root + solved) / 2, root),
            jnp.where(first, solved, full),
            active & (jnp.abs(matrices - unit).max(axis=(0, 1, 2)) > close),
        )

    # A loop of fixed length, unlike a while loop, can be differentiated in reverse.
    def iterate(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        return jax.lax.cond(carry[3].any(), lambda: refine(k == 0, *carry), lambda: carry)

    vectors = jnp.broadcast_to(vectors, matrices.shape[:1] + matrices.shape[2:])
    start = (matrices, vectors, vectors, jnp.ones(vectors.shape[2:], bool))
    _, root, full, _ = jax.lax.fori_loop(0, _ROOT_ITERATIONS, iterate, start)
    return root, full


def exact_powers(information: ClusterInformation, contrasts: Array) -> Powers:
    """Principal powers, with a generalised inverse where the leverage is 1. Each cluster may have its own contrast."""
    total, weight = information.total, information.weight
    _, whiten = cholesky(without_cluster(total, total, jnp.zeros_like(weight[0])))
    white = jax.vmap(matvec, (None, 0))(whiten, contrasts)

    def complement(own: Array, own_weight: Array, white: Array) -> tuple[Array, Array]:
        """Id - H_i made symmetric, with a 1 where the leverage is 1."""
        rest = congruence(whiten, without_cluster(total, own, own_weight))
        ridge = unit_leverage_tolerance(rest)
        rough = ridge * inverse(rest + ridge * identity(rest))
        return rest + matmul(rough, rough), jnp.sum(matvec(rough, white) ** 2, axis=0) / jnp.sum(white**2, axis=0)

    complements, reliance = over_rows(complement, information.own, weight, white)
    root, full = (jax.vmap(matvec, (None, 0))(transpose(whiten), v) for v in _inverse_powers(complements, white))
    return Powers(root, full, reliance, jnp.ones(reliance.shape[1:], bool))


class Polynomial(NamedTuple):
    terms: Any
    coefficients: Any
    """(functions, terms), padded with zeros. A new leverage then compiles nothing."""


class Series(NamedTuple):
    largest: Any
    """The leverage up to which they hold. It may be as high as 0.999."""
    rough: Polynomial
    """For 1 / (1 - leverage), to a tenth of its value."""
    powers: Polynomial
    """For its root and for itself, to the tolerance of the fit."""


def series_up_to(largest: float, tolerance: float) -> Series:
    nodes = np.cos(np.pi * (np.arange(2 * _MOST_TERMS) + 0.5) / (2 * _MOST_TERMS))
    rest, gain = 1 - largest * (1 + nodes) / 2, np.arccosh(2 / largest - 1)

    def polynomial(terms: int, *values: np.ndarray) -> Polynomial:
        coefficients = np.stack(values) @ np.polynomial.chebyshev.chebvander(nodes, terms - 1) / _MOST_TERMS
        return Polynomial(np.int32(terms), np.pad(coefficients, [(0, 0), (0, _MOST_TERMS - terms)]))

    few = math.ceil(np.arccosh(1 / _ERROR_OF_A_REFINEMENT) / gain)
    many = math.ceil(-np.log(tolerance * np.sqrt(1 - largest)) / gain)
    error = np.cos(few * np.arccos(nodes)) / np.cosh(few * gain)  # The least that any polynomial can leave.
    return Series(np.asarray(largest), polynomial(few, (1 - error) / rest), polynomial(many, rest**-0.5, 1 / rest))


def _applied(leverage: Callable[[Array], Array], vectors: Array, largest: Array, polynomial: Polynomial) -> list[Array]:
    """Each of its functions of H_i, times v_i."""
    terms, coefficients = polynomial

    def add(order: Array, carry: tuple[Array, Array, list[Array]]) -> tuple[Array, Array, list[Array]]:
        last, term, sums = carry
        later = stored(jnp.minimum(order, 2).astype(term.dtype) * (leverage(term) * (2 / largest) - term) - last)
        return term, later, [total + each[order] * later for total, each in zip(sums, coefficients, strict=True)]

    start = jnp.zeros_like(vectors), vectors, [each[0] / 2 * vectors for each in coefficients]
    return jax.lax.fori_loop(jnp.int32(1), terms, add, start)[2]


def _own_part(information: ClusterInformation, vectors: Array) -> Array:
    return own_share(information.weight)[:, None] * information.times(vectors)


def refined_adjustment(information: ClusterInformation, pulled: Array, series: Series) -> Array:
    """Nearer to O times the `matrix_adjustment`. Unlike the adjustment, that stays clear of leverage 1 as O changes."""

    def leverage(vectors: Array) -> Array:
        return _own_part(information, information.solve(vectors))

    left = stored(information.score + leverage(pulled) - pulled)
    return pulled + _applied(leverage, left, series.largest, series.rough)[0]


def series_powers(information: ClusterInformation, contrasts: Array, series: Series, tolerance: ArrayLike) -> Powers:
    def leverage(vectors: Array) -> Array:
        return information.solve(_own_part(information, vectors))

    solved = information.solve(contrasts)
    first = jnp.broadcast_to(solved, information.score.shape)
    root, full = _applied(leverage, first, series.largest, series.powers)
    # What is left of the equation for `full`, measured by the variance that it would give to a score.
    left = stored(first - full + leverage(full))
    pulled = _own_part(information, left)
    variance = jnp.sum(stored(pulled * (left - information.solve(pulled))), axis=1)
    allowed = jnp.maximum(10 * tolerance**2, 100 * jnp.finfo(first.dtype).eps) * jnp.sum(contrasts * solved, axis=1)
    return Powers(root, full, jnp.zeros_like(variance), ~jnp.any(jnp.abs(variance) > allowed, axis=0))
