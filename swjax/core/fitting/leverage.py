"""Powers of Id - H_i, where H_i = O^-1 O_i is a cluster's leverage.

The exact forms invert a matrix for each cluster. The series need none, but slow down as a leverage nears 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..numerics.lanes import stored
from ..numerics.linalg import cholesky, congruence, identity, inverse, matmul, matvec, transpose
from .information import ClusterInformation, own_share, without_cluster

_ROOT_ITERATIONS = 24  # Enough for an eigenvalue of 1e-8, which grows fourfold each time.
_CENTRE = 0.2  # The series are about this leverage, near the middle of those in ordinary trials.
_MOST_TERMS = 80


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


def _own_part(information: ClusterInformation, vectors: Array) -> Array:
    return own_share(information.weight)[:, None] * information.times(vectors)


def refined_adjustment(information: ClusterInformation, shifts: Array) -> Array:
    """One step towards `matrix_adjustment`, which solves shift = O^-1 (U_i + O_i shift)."""
    return (information.solve(information.score + _own_part(information, shifts)) - _CENTRE * shifts) / (1 - _CENTRE)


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


def series_powers(information: ClusterInformation, contrast: Array, tolerance: ArrayLike) -> Powers:
    """The binomial series in (H_i - centre) / (1 - centre)."""
    first = jnp.broadcast_to(matvec(information.bread, contrast)[None], information.score.shape)
    units = jnp.sqrt(jnp.sum(information.total * identity(information.total), axis=0))[None]

    def size(term: Array) -> Array:
        return stored(stored(jnp.sum(stored(term * units) ** 2, axis=(0, 1))) ** 0.5)

    small = tolerance * size(first)

    def add(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        order, coefficient, term, root, full, active = carry
        term = (information.solve(_own_part(information, term)) - _CENTRE * term) / (1 - _CENTRE)
        term, coefficient = stored(jnp.where(active[None, None], term, 0)), coefficient * (1 - 0.5 / order)
        return order + 1, coefficient, term, root + coefficient * term, full + term, size(term) > small

    one = jnp.ones((), first.dtype)
    start: tuple[Array, ...] = one, one, first, first, first, size(first) > 0
    *_, root, full, active = jax.lax.while_loop(lambda carry: carry[-1].any() & (carry[0] <= _MOST_TERMS), add, start)
    return Powers(root / (1 - _CENTRE) ** 0.5, full / (1 - _CENTRE), jnp.zeros_like(first[:, 0]), ~active)
