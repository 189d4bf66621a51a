"""Powers of Id - H_i, where H_i = O^-1 O_i is a cluster's leverage, by an inverse for each cluster."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.linalg import cholesky, congruence, identity, inverse, matmul, matvec, transpose
from .information import ClusterInformation, without_cluster

_ROOT_ITERATIONS = 24  # Enough for an eigenvalue of 1e-8, which grows fourfold each time.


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

    vectors = jnp.broadcast_to(vectors[None], matrices.shape[:1] + matrices.shape[2:])
    start = (matrices, vectors, vectors, jnp.ones(vectors.shape[2:], bool))
    _, root, full, _ = jax.lax.fori_loop(0, _ROOT_ITERATIONS, iterate, start)
    return root, full


def exact_powers(information: ClusterInformation, contrast: Array) -> Powers:
    """Principal powers, with a generalised inverse where the leverage is 1."""
    total, weight = information.total, information.weight
    _, whiten = cholesky(without_cluster(total, total, jnp.zeros_like(weight[0])))
    white = matvec(whiten, contrast)

    def complement(own: Array, own_weight: Array) -> tuple[Array, Array]:
        """Id - H_i made symmetric, with a 1 where the leverage is 1."""
        rest = congruence(whiten, without_cluster(total, own, own_weight))
        ridge = unit_leverage_tolerance(rest)
        rough = ridge * inverse(rest + ridge * identity(rest))
        return rest + matmul(rough, rough), jnp.sum(matvec(rough, white) ** 2, axis=0) / jnp.sum(white**2, axis=0)

    complements, reliance = jax.vmap(complement)(information.own, weight)
    root, full = (jax.vmap(matvec, (None, 0))(transpose(whiten), v) for v in _inverse_powers(complements, white))
    return Powers(root, full, reliance, jnp.ones(reliance.shape[1:], bool))
