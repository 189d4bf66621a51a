"""Working on many replicates at once.

Every floating-point array in the core may carry one extra, last axis of *lanes* (of length 1 where lanes
share a value). Code indexes from the front and never looks at that axis. `jax.vmap` would put replicates
first, and a CPU cannot vectorise the 5 x 5 matrices that are then left innermost.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def floating(array: ArrayLike) -> Array:
    """Whole numbers, such as binary outcomes, take JAX's default float type. Floats keep their own."""
    return jnp.asarray(array, jnp.result_type(jnp.asarray(array), float))


def pad_axes(array: ArrayLike, rank: int) -> Array:
    """Append axes of length 1 up to `rank`, so that an array broadcasts from the front."""
    array = jnp.asarray(array)
    return array.reshape(array.shape + (1,) * (rank - array.ndim))


def lanes_of(arrays: Any, lane_axes: int) -> tuple[int, ...]:
    """The shape of the lanes to which the arrays of a pytree broadcast."""
    return jnp.broadcast_shapes(*(leaf.shape[leaf.ndim - lane_axes :] for leaf in jax.tree.leaves(arrays)))


def stored(array: Array) -> Array:
    """Ask XLA to compute an array once. Fused into a sum, it is recomputed for each use, and not vectorised."""
    return jax.lax.optimization_barrier(array)


def weighted_sum(weight: Array, values: Array) -> Array:
    """Sum over the first axis. `weight` is that axis and the lanes."""
    between = (1,) * (values.ndim - weight.ndim)
    return stored(jnp.sum(weight.reshape(weight.shape[:1] + between + weight.shape[1:]) * stored(values), axis=0))


def over_rows(function: Callable[..., Any], *arrays: Array) -> Any:
    """`jax.vmap` over first axes. An array with one row is shared, and is worked on once."""
    if all(len(array) == 1 for array in arrays):
        return jax.tree.map(lambda leaf: leaf[None], function(*(array[0] for array in arrays)))
    axes = [None if len(array) == 1 else 0 for array in arrays]
    return jax.vmap(function, axes)(*(array[0] if len(array) == 1 else array for array in arrays))


def derivatives(function: Callable[[Array], Any], point: Array) -> tuple[Any, Any]:
    """`jax.jacfwd` lane by lane: the value, and the derivatives with the parameter as first axis."""
    basis = pad_axes(jnp.eye(len(point), dtype=point.dtype), point.ndim + 1)

    def along(direction: Array) -> Any:
        return jax.jvp(function, (point,), (jnp.broadcast_to(direction, point.shape),))

    return jax.vmap(along, out_axes=(None, 0))(basis)


def select(keep_new: Array, new: Any, old: Any) -> Any:
    """Choose between two pytrees lane by lane."""
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(keep_new, a.shape), a, b), new, old)
