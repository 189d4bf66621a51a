"""Roots of equations, whose derivatives of every order come from the equations and not from the iteration."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .lanes import derivatives
from .linalg import diagonal, masked_inverse, matmul, matvec, transpose

_MOST_STEPS = 100
_UNSETTLED = 1e-2  # A root at a kink can be circled in steps shorter than this.
_Move = Callable[[Array, Array], Array]


def solve_linear(linear: Callable[[Array], Array], value: Array) -> Array:
    """The x at which `linear(x)` is `value`. It takes the normal equations, so the map must be well scaled."""
    transposed = derivatives(linear, jnp.zeros_like(value))[1]
    normal = matmul(transposed, transpose(transposed))
    # The effect of a period that nobody measures is in no equation.
    return matvec(matmul(masked_inverse(normal, diagonal(normal) != 0), transposed), value)


def _longest(old: Array, new: Array) -> Array:
    return jnp.abs(new - old).max(axis=0)


def follow_to_root(step: _Move, start: Array, distance: _Move = _longest, digits: float = 0.5) -> Array:
    """Add `step(point, previous_step)` until its `distance` is 0 to this share of the digits, or else give NaN."""
    tolerance, still = jnp.finfo(start.dtype).eps ** digits, jnp.zeros_like(start)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        point, previous, length, iteration = carry
        move = jnp.where((length > tolerance)[None], step(point, previous), 0)
        return point + move, move, distance(point, point + move), iteration + 1

    def going(carry: tuple[Array, ...]) -> Array:
        return (carry[2] > tolerance).any() & (carry[3] < _MOST_STEPS)

    def solve(_: object, point: Array) -> Array:
        begin: tuple[Array, ...] = point, still, jnp.ones_like(point[0]), jnp.int32(0)
        point, _, length, _ = jax.lax.while_loop(going, iterate, begin)
        return jnp.where((length < _UNSETTLED)[None], point, jnp.nan)

    return jax.lax.custom_root(lambda point: step(point, still), start, solve, solve_linear)
