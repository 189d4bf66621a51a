"""Roots of equations, whose derivatives of every order come from the equations and not from the iteration."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .lanes import derivatives
from .linalg import inverse, matmul, matvec, transpose

_MOST_STEPS = 60


def solve_linear(linear: Callable[[Array], Array], value: Array) -> Array:
    """The x at which `linear(x)` is `value`. It takes the normal equations, so the map must be well scaled."""
    transposed = derivatives(linear, jnp.zeros_like(value))[1]
    return matvec(matmul(inverse(matmul(transposed, transpose(transposed))), transposed), value)


def follow_to_root(step: Callable[[Array, Array], Array], start: Array, digits: float = 0.5) -> Array:
    """Add `step(point, previous_step)` until it is 0 to this share of the digits. Newton's last step doubles them."""
    tolerance, still = jnp.finfo(start.dtype).eps ** digits, jnp.zeros_like(start)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        point, previous, active, iteration = carry
        move = step(point, previous)
        moving = active & (jnp.abs(move).max(axis=0) > tolerance)
        return jnp.where(active[None], point + move, point), move, moving, iteration + 1

    def solve(_: object, point: Array) -> Array:
        begin: tuple[Array, ...] = point, still, jnp.ones(start.shape[1:], bool), jnp.int32(0)
        return jax.lax.while_loop(lambda carry: carry[2].any() & (carry[3] < _MOST_STEPS), iterate, begin)[0]

    return jax.lax.custom_root(lambda point: step(point, still), start, solve, solve_linear)
