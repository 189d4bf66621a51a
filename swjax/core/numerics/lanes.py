"""Working on many replicates at once.

Every floating-point array in the core may carry one extra, last axis of *lanes* (of length 1 where lanes
share a value). Code indexes from the front and never looks at that axis. `jax.vmap` would put replicates
first, and a CPU cannot vectorise the 5 x 5 matrices that are then left innermost.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.extend.mlir.dialects.stablehlo import OptimizationBarrierOp
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

_LONGEST_SUM, _MOST_PARTS = 20, 4
STATIC = {"static": True}
"""The metadata of a pytree's field on which a compilation depends."""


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


_stored = Primitive("stored")
_stored.def_impl(lambda array: array)
_stored.def_abstract_eval(lambda array: array)
ad.deflinear(_stored, lambda cotangent: [_stored.bind(cotangent)])
batching.defvectorized(_stored)
mlir.register_lowering(_stored, lambda _, array: [array])
mlir.register_lowering(_stored, lambda _, array: OptimizationBarrierOp([array]).results, platform="cpu")


def stored(array: Array) -> Array:
    """Ask a CPU to compute an array once. Fused into a sum, it is recomputed for each use, and not vectorised.

    An accelerator gains from that fusion, so there this does nothing.
    """
    return _stored.bind(jnp.asarray(array))


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def sum_of_products(left: Array, right: Array, axis: int) -> Array:
    """A CPU vectorises such a sum only if it is short enough to be written out, so a longer one goes in parts."""
    length = max(left.shape[axis], right.shape[axis])
    if not _LONGEST_SUM < length <= _MOST_PARTS * _LONGEST_SUM:
        return stored(jnp.sum(left * right, axis=axis))
    ends = np.linspace(0, length, 1 - (-length // _LONGEST_SUM)).astype(int).tolist()
    first, *others = (
        jnp.sum(
            math.prod(x if x.shape[axis] == 1 else jax.lax.slice_in_dim(x, *part, axis=axis) for x in (left, right)),
            axis=axis,
        )
        for part in itertools.pairwise(ends)
    )
    return stored(sum(others, first))


@partial(sum_of_products.defjvp, symbolic_zeros=True)
def _product_rule(axis: int, primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    """Term by term, because a CPU does not vectorise a sum over two products at once."""
    (left, right), (left_change, right_change) = primals, tangents
    pairs = [pair for pair in ((left_change, right), (left, right_change)) if SymbolicZero not in map(type, pair)]
    first, *others = (sum_of_products(*pair, axis) for pair in pairs)
    return sum_of_products(left, right, axis), stored(sum(others, first))


def sum_over(values: Array, axis: int) -> Array:
    """A sum that may be long."""
    return sum_of_products(stored(values), jnp.ones((1,) * values.ndim, values.dtype), axis)


def weighted_sum(weight: Array, values: Array) -> Array:
    """Sum over the first axis. `weight` is that axis and the lanes."""
    between = (1,) * (values.ndim - weight.ndim)
    shaped = weight.reshape(weight.shape[:1] + between + weight.shape[1:])
    return (
        sum_of_products(shaped, stored(values), 0)
        if weight.ndim > 1
        else stored(jnp.sum(shaped * stored(values), axis=0))
    )


def _by_comparison(values: Array, places: Array, count: int) -> Array:
    bins = pad_axes(jnp.arange(count, dtype=places.dtype), values.ndim + 1)
    return jnp.sum(jnp.where(pad_axes(places, values.ndim)[None] == bins, values[None], 0), axis=1)


def _by_scatter(values: Array, places: Array, count: int) -> Array:
    lanes = (jnp.arange(size)[None] for size in places.shape[1:])
    return jnp.zeros((count, *values.shape[1:]), values.dtype).at[places, *lanes].add(values)


def sum_by_place(values: Array, places: Array, count: int) -> Array:
    """The sums of the rows that share a place, which may have lanes. An accelerator's scatter has no fixed order."""
    ways = {"cpu": _by_scatter, "default": _by_comparison}
    return jax.lax.platform_dependent(values, places, **{name: partial(way, count=count) for name, way in ways.items()})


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


def elementwise_slope(function: Callable[[Array], Array], points: Array) -> tuple[Array, Array]:
    """The values and the slopes of a function that works on each entry by itself."""
    return jax.jvp(function, (points,), (jnp.ones_like(points),))


@dataclass(frozen=True)
class Composed:
    """`outer(parameters, inner(few(parameters)))`, where all the work is in a function of fewer numbers."""

    few: Callable[[Array], Array]
    inner: Callable[[Array], Any]
    outer: Callable[[Array, Any], Array]

    def __call__(self, parameters: Array) -> Array:
        return self.outer(parameters, self.inner(self.few(parameters)))


def taylor(function: Callable[[Array], Any], centre: Array, order: int) -> Callable[[Array], Any]:
    """The polynomial of the first or second order that has the function's value and derivatives at the centre."""
    if not len(centre):
        value = function(centre)
        return lambda _: value
    series = derivatives(function, centre) if order == 1 else derivatives(lambda at: derivatives(function, at), centre)
    terms = series if order == 1 else (*series[0], series[1][1])

    def polynomial(point: Array) -> Any:
        def along(rows: Array, step: Array = point - centre) -> Array:
            return jnp.sum(rows * jnp.expand_dims(step, range(1, 1 + rows.ndim - step.ndim)), axis=0)

        return jax.tree.map(lambda a, b, c=None: a + along(b if c is None else b + along(c) / 2), *terms)

    return polynomial


def near(function: Callable[[Array], Array], point: Array) -> Callable[[Array], Array]:
    """A function with the same value and first two derivatives at the point, which may be cheaper to find."""
    if not isinstance(function, Composed) or len(centre := function.few(point)) == len(point):
        return function
    return replace(function, inner=taylor(function.inner, centre, 2))


def select(keep_new: Array, new: Any, old: Any) -> Any:
    """Choose between two pytrees lane by lane."""
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(keep_new, a.shape), a, b), new, old)


def in_blocks(function: Callable[..., Any], arrays: tuple[Any, ...], lanes: int, count: Array | None = None) -> Any:
    """`function(*arrays)`, so many lanes at a time. Blocks after the first `count` lanes are left at zero."""
    size = jax.tree.leaves(arrays)[0].shape[-1:]
    if not size or size[0] <= lanes or size[0] % lanes or lanes == 1:  # One lane would be taken for a shared one.
        return function(*arrays)

    @jax.jit  # So that it is traced once.
    def block(number: Array) -> Any:
        return function(
            *jax.tree.map(lambda whole: jax.lax.dynamic_slice_in_dim(whole, number * lanes, lanes, -1), arrays)
        )

    def empty(part: Any) -> Array:
        return jnp.zeros((*part.shape[:-1], size[0] if part.shape[-1] > 1 else 1), part.dtype)

    def fill(number: Array, results: Any) -> Any:
        put = jax.lax.dynamic_update_slice_in_dim  # It moves a lane that all share to the only place there is.
        return jax.tree.map(lambda whole, part: put(whole, part, number * lanes, -1), results, block(number))

    zeros = jax.tree.map(empty, block.eval_shape(jnp.int32(0)))
    if count is None:  # Reverse mode needs a loop whose length is known.
        numbers = jnp.arange(size[0] // lanes, dtype=jnp.int32)
        return jax.lax.scan(lambda results, number: (fill(number, results), None), zeros, numbers)[0]
    return jax.lax.fori_loop(jnp.int32(0), (count.astype(jnp.int32) + lanes - 1) // lanes, fill, zeros)
