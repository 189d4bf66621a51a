"""Small matrices with or without lanes, and roots whose derivatives of every order come from their equations.

LAPACK is avoided on purpose: batched calls inside a loop can deadlock XLA's CPU thread pool.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from .lanes import derivatives, pad_axes, stored, sum_of_products

_MOST_STEPS = 100
_UNSETTLED = 1e-2  # A root at a kink can be circled in steps shorter than this.
_Move = Callable[[Array, Array], Array]


def identity(like: Array) -> Array:
    return pad_axes(jnp.eye(len(like), dtype=like.dtype), like.ndim)


def transpose(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, 0, 1)


def diagonal(matrix: Array) -> Array:
    return jnp.sum(matrix * identity(matrix), axis=0)


def diagonal_matrix(vector: Array) -> Array:
    return vector[None] * identity(vector[:, None])


def outer(left: Array, right: Array) -> Array:
    return left[:, None] * right[None]


def inner(left: Array, right: Array) -> Array:
    """tr(left' right)."""
    return stored(jnp.sum(stored(left) * stored(right), axis=(0, 1)))


def matmul(left: Array, right: Array) -> Array:
    if left.ndim == 2:
        # GPUs would otherwise round float32 products to ten bits.
        return jnp.matmul(left, right, precision="highest")
    return sum_of_products(stored(left)[:, :, None], stored(right)[None], 1)


def matvec(matrix: Array, vector: Array) -> Array:
    if matrix.ndim == 2:
        return matmul(matrix, vector)
    return sum_of_products(stored(matrix), stored(vector)[None], 1)


def quadratic_form(matrix: Array, vector: Array) -> Array:
    return jnp.sum(vector * matvec(matrix, vector), axis=0)


def congruence(frame: Array, middle: Array) -> Array:
    """frame middle frame'."""
    return matmul(matmul(frame, middle), transpose(frame))


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix, by the sweep operator."""
    index = pad_axes(jnp.arange(len(matrix)), matrix.ndim - 1)

    def sweep(k: Array, swept: Array) -> Array:
        at_pivot = index == k
        row, off_pivot = stored(jnp.where(at_pivot, -1, swept[k])), (~at_pivot).astype(swept.dtype)
        # The matrix is symmetric. Read in its own order it would be updated in place, which stops lanes vectorising.
        same = transpose(swept) if swept.ndim > 2 else swept
        return same * stored(outer(off_pivot, off_pivot)) - outer(row, stored(row / swept[k, k][None]))

    # Two sweeps in a turn of the loop write to each other's memory, and neither needs a copy.
    return -jax.lax.fori_loop(0, len(matrix), sweep, matrix, unroll=2 if matrix.ndim > 2 and len(matrix) > 16 else 1)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(primals[0])
    return result, -matmul(matmul(result, tangents[0]), result)


def masked_inverse(matrix: Array, mask: Array) -> Array:
    """The inverse of the rows and columns where `mask` is true, padded with zeros."""
    both = mask[:, None] & mask[None]
    return jnp.where(both, inverse(jnp.where(both, matrix, identity(matrix))), 0)


def observed_inverse(matrix: Array) -> Array:
    """With zeros where the diagonal is 0, as it is for a period that nobody measures."""
    return masked_inverse(matrix, diagonal(matrix) > 0)


def log_pivots(matrix: Array, mask: Array) -> Array:
    """They sum to the log determinant of the rows and columns where `mask` is true, and are 0 elsewhere."""

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        return rest - outer(stored(rest[k]), stored(rest[k] / rest[k, k][None])), rest[k, k]

    masked = jnp.where(mask[:, None] & mask[None], matrix, identity(matrix))
    return jnp.log(jax.lax.scan(eliminate, masked, jnp.arange(len(matrix)))[1])


@jax.custom_jvp
def observed_log_determinant(matrix: Array) -> Array:
    """Of the rows and columns whose diagonal is not 0."""
    return log_pivots(matrix, diagonal(matrix) > 0).sum(axis=0)


@observed_log_determinant.defjvp
def _log_determinant_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """One inverse serves every direction."""
    return observed_log_determinant(*primals), inner(observed_inverse(*primals), *tangents)


def cholesky(matrix: Array) -> tuple[Array, Array]:
    """The lower Cholesky factor of a positive definite matrix, and its inverse."""
    size = len(matrix)
    index = pad_axes(jnp.arange(size), matrix.ndim - 1)

    def eliminate(k: Array, rows: Array) -> Array:
        pivot_row = stored(rows[k] * jax.lax.rsqrt(rows[k, k])[None])
        multiples = stored(jnp.where(index > k, -pivot_row[:size], (index == k).astype(rows.dtype)))
        return rows * stored((index != k).astype(rows.dtype))[:, None] + outer(multiples, pivot_row)

    augmented = jnp.concatenate([matrix, jnp.broadcast_to(identity(matrix), matrix.shape)], axis=1)
    rows = jax.lax.fori_loop(0, size, eliminate, augmented)
    return jnp.where(index[:, None] >= index[None], transpose(rows[:, :size]), 0), rows[:, size:]


def solve_linear(linear: Callable[[Array], Array], value: Array) -> Array:
    """The x at which `linear(x)` is `value`. It takes the normal equations, so the map must be well scaled."""
    transposed = derivatives(linear, jnp.zeros_like(value))[1]
    normal = matmul(transposed, transpose(transposed))
    # The effect of a period that nobody measures is in no equation.
    return matvec(matmul(masked_inverse(normal, diagonal(normal) != 0), transposed), value)


def _longest(old: Array, new: Array) -> Array:
    return jnp.abs(new - old).max(axis=0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_root(move: Callable[..., Array], root: Array, inputs: list[Any]) -> Array:
    """The root of `move(inputs, point, 0)`, as a function of the inputs."""
    return root


@_as_root.defjvp
def _root_jvp(move: Callable[..., Array], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    root, inputs = _as_root(move, *primals), primals[1]
    still = jnp.zeros_like(root)
    pushed = jax.jvp(lambda given: move(given, root, still), (inputs,), (tangents[1],))[1]
    return root, solve_linear(jax.linearize(lambda point: move(inputs, point, still), root)[1], -pushed)


def follow_to_root(step: _Move, start: Array, distance: _Move = _longest, digits: float = 0.5) -> Array:
    """Add `step(point, previous_step)` until its `distance` is 0 to this share of the digits, or else give NaN.

    The step is traced once. `jax.lax.custom_root` would trace and linearise it even where no derivative is wanted.
    """
    tolerance, still = jnp.finfo(start.dtype).eps ** digits, jnp.zeros_like(start)
    traced = jax.make_jaxpr(step)(start, still)
    program, inputs = traced.jaxpr, [*map(jnp.asarray, traced.consts)]

    def move(given: list[Any], point: Array, previous: Array) -> Array:
        return jaxpr_as_fun(ClosedJaxpr(program, given))(point, previous)[0]

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        point, previous, length, iteration = carry
        change = jnp.where((length > tolerance)[None], move(jax.lax.stop_gradient(inputs), point, previous), 0)
        return point + change, change, jax.lax.stop_gradient(distance(point, point + change)), iteration + 1

    def going(carry: tuple[Array, ...]) -> Array:
        return (carry[2] > tolerance).any() & (carry[3] < _MOST_STEPS)

    begin: tuple[Array, ...] = jax.lax.stop_gradient(start), still, jnp.ones_like(start[0]), jnp.int32(0)
    point, _, length, _ = jax.lax.while_loop(going, iterate, begin)
    return _as_root(move, jnp.where((length < _UNSETTLED)[None], point, jnp.nan), inputs)
