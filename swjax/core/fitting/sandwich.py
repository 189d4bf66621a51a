"""Model-based and bias-corrected sandwich variances, in p dimensions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..numerics.lanes import weighted_sum
from ..numerics.linalg import cholesky, congruence, diagonal, identity, inverse, matmul, matvec, outer, transpose
from .equations import Contributions, unit_leverage_tolerance, without_cluster

VARIANCES = ("mb", "bc0", "bc1", "bc2", "bc3")
"""Model-based, Liang-Zeger, Kauermann-Carroll, Mancl-DeRouen and Fay-Graubard."""

DEFAULT_ZETA = 0.75
_ROOT_ITERATIONS = 24  # Enough for an eigenvalue of 1e-8, which grows fourfold each time.


class Sandwich(NamedTuple):
    covariances: Array
    """(5, p, p), in the order of `VARIANCES`."""
    reliance: Array
    """(I, p): the share of each coefficient's variance that rests on one cluster alone (leverage 1).

    No residual can estimate that share, so the sandwich variances leave it out.
    """


def fay_graubard_scale(leverage: Array, zeta: ArrayLike) -> Array:
    return jax.lax.rsqrt(1 - jnp.minimum(leverage, zeta))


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

    start = (matrices, vectors, vectors, jnp.ones(vectors.shape[2:], bool))
    _, root, full, _ = jax.lax.fori_loop(0, _ROOT_ITERATIONS, iterate, start)
    return root, full


def sandwich(parts: Contributions, weight: Array, dispersion: Array, zeta: ArrayLike) -> Sandwich:
    """The corrected score is (Id - O_i O^-1)^-k U_i, with k = 0, 1/2 and 1 for BC0, BC1 and BC2."""
    total = weighted_sum(weight, parts.information)
    _, whiten = cholesky(without_cluster(total, total, jnp.zeros_like(weight[0])))
    colour = transpose(whiten)
    bread = matmul(colour, whiten)

    def complement(own: Array, own_weight: Array) -> tuple[Array, Array]:
        """Id - H_i made symmetric, with a 1 where the leverage is 1 (a generalised inverse)."""
        rest = congruence(whiten, without_cluster(total, own, own_weight))
        ridge = unit_leverage_tolerance(rest)
        rough = ridge * inverse(rest + ridge * identity(rest))
        projector = matmul(rough, rough)
        return rest + projector, jnp.sum(whiten * matmul(projector, whiten), axis=0) / diagonal(bread)

    complements, reliance = jax.vmap(complement)(parts.information, weight)
    white = jax.vmap(matvec, (None, 0))(whiten, parts.score)
    leverage = jnp.sum(parts.information * bread[None], axis=2)
    capped = jax.vmap(matvec, (None, 0))(whiten, parts.score * fay_graubard_scale(leverage, zeta))

    def covariance(scores: Array) -> Array:
        influence = jax.vmap(matvec, (None, 0))(colour, scores)
        return weighted_sum(weight, jax.vmap(outer)(influence, influence))

    robust = jax.vmap(covariance)(jnp.stack([white, *_inverse_powers(complements, white), capped]))
    return Sandwich(jnp.concatenate([(bread * dispersion[None, None])[None], robust]), reliance)


def jackknife_errors(leave_one_out: ArrayLike) -> Array:
    """Standard errors from the estimates without each cluster, (I, k)."""
    estimates = jnp.asarray(leave_one_out)
    return jnp.sqrt((len(estimates) - 1) * estimates.var(axis=0))
