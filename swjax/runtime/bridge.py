"""Calling the core from NumPy code."""

import logging
import threading
from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any, Literal

import jax
import jax.core
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from ..core.numerics.lanes import stored
from . import kept_programs
from .mappings import make_room

Work = Literal["ordinary", "small", "lanes", "solver"]

outside_any_trace = jax.core.eval_context

# The library that XLA hands sums to is built for long axes, and ours are short.
_OWN_SUMS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
# Many small steps over lanes: keep `core.numerics.lanes.stored`, and leave each step on one thread.
_LANES = _OWN_SUMS | {
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting,cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}
_CPU_OPTIONS: dict[Work, dict[str, Any]] = {
    "ordinary": _OWN_SUMS,
    # A small job would take longer to optimise than to run.
    "small": {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
    "lanes": _LANES,
    # The solver has hundreds of such steps. These nearly halve its compilation, and slow it by a few percent.
    "solver": _LANES
    | {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 1,
        "xla_llvm_disable_expensive_passes": True,
    },
}
_GPU_OPTIONS = {
    "xla_gpu_exclude_nondeterministic_ops": True,  # The order of a scatter's sum would change from run to run.
    "xla_gpu_enable_while_loop_double_buffering": True,  # A loop over periods then need not copy what it carries.
}
_IN_SOME_VERSIONS = {"xla_cpu_use_fusion_emitters", *_OWN_SUMS}
"""Each turns off a part that only some versions of XLA have. The tests say which."""
_log = logging.getLogger("swjax")
_compiling = threading.RLock()


def _small_loop(start: jax.Array) -> jax.Array:
    return jax.lax.while_loop(lambda value: value < 9, lambda value: stored(value + 1), start)


def _compiles_with(options: dict[str, Any]) -> bool:
    try:
        jax.jit(_small_loop, compiler_options=options).lower(1.0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def accepted_options(wanted: dict[str, Any]) -> dict[str, Any]:
    """XLA options change speed alone, so each one that this XLA refuses is left out."""
    if not wanted or _compiles_with(wanted):
        return wanted
    accepted: dict[str, Any] = {}
    for name, value in wanted.items():
        if _compiles_with(accepted | {name: value}):
            accepted[name] = value
        elif name not in _IN_SOME_VERSIONS:
            _log.warning("jax %s refuses the compiler option %s, so swjax may be slower.", jax.__version__, name)
    return accepted


@cache
def compiler_options(work: Work, platform: str) -> dict[str, Any]:
    return accepted_options(_CPU_OPTIONS[work] if platform == "cpu" else _GPU_OPTIONS if platform == "gpu" else {})


def _jit(static: int, work: Work, platform: str, function: Callable[..., Any]) -> Any:
    with _compiling:
        return jax.jit(function, static_argnums=range(static), compiler_options=compiler_options(work, platform))


_shared_jit = cache(_jit)


def jitted(function: Callable[..., Any], static: int, work: Work, platform: str) -> Any:
    """`jax.jit` for a function whose first `static` arguments are static. Threads share one compilation."""

    def shared() -> Any:
        with _compiling:
            return _shared_jit(static, work, platform, function)

    def kept(*arguments: Any) -> Any:
        program = kept_programs.kept_program(function, work, partial(_jit, static, work, platform), static, arguments)
        return shared()(*arguments) if program is None else program(*arguments[static:])

    with _compiling:
        make_room()
    return kept if kept_programs.in_use() else shared()


@cache
def _host() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        return jax.local_devices()[0]


def numpy_kernel(function: Callable[..., Any], *, static: int = 0, work: Work = "ordinary") -> Callable[..., Any]:
    """Compile a function to run in float64 on the CPU, and return NumPy arrays.

    A GPU takes longer to compile a formula or a single fit, and runs it no faster.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        with outside_any_trace(), jax.enable_x64(True), jax.default_device(_host()):
            return jax.device_get(jitted(function, static, work, _host().platform)(*arguments))

    return call


def is_traced(arrays: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arrays))


def traceable_kernel(function: Callable[..., Any], *, static: int = 0, work: Work = "ordinary") -> Callable[..., Any]:
    """Compile a function that also runs within the caller's transformations. There, XLA takes no options of ours."""
    inner = jax.jit(function, static_argnums=range(static))

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if is_traced(arguments[static:]):
            return inner(*arguments)
        with outside_any_trace():
            return jitted(function, static, work, jax.default_backend())(*arguments)

    return call


def mapped_as_lanes(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """For `function(batch, shared)`, whose batch has replicates first, and whose results have them last.

    Under a caller's `vmap` over the batch, it runs once on a longer batch. `vmap` would put its axis first, which
    is ten times slower. Derivatives are those of the function as it is.
    """
    joined = jax.custom_batching.custom_vmap(function)

    @joined.def_vmap
    def as_one_batch(size: int, mapped: Any, batch: Any, shared: Any) -> tuple[Any, Any]:
        def longer(array: Any, has_axis: bool) -> Any:
            return jnp.broadcast_to(array, (size, *array.shape[has_axis:])).reshape(-1, *array.shape[1 + has_axis :])

        if any(jax.tree.leaves(mapped[1])):
            found = jax.vmap(function, jax.tree.map(lambda has_axis: 0 if has_axis else None, mapped))(batch, shared)
        else:
            found = whole(jax.tree.map(longer, batch, mapped[0]), shared)
            found = jax.tree.map(lambda array: jnp.moveaxis(array.reshape(*array.shape[:-1], size, -1), -2, 0), found)
        return found, jax.tree.map(lambda _: True, found)

    whole = jax.custom_jvp(lambda batch, shared: joined(batch, shared))

    @partial(whole.defjvp, symbolic_zeros=True)
    def with_slopes(primals: Any, tangents: Any) -> Any:
        (leaves, tree), slopes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
        moving = [k for k, slope in enumerate(slopes) if not isinstance(slope, SymbolicZero)]

        def of_moving(*values: Any) -> Any:
            new = dict(zip(moving, values, strict=True))
            return function(*jax.tree.unflatten(tree, [new.get(k, leaf) for k, leaf in enumerate(leaves)]))

        return jax.jvp(of_moving, [leaves[k] for k in moving], [slopes[k] for k in moving])

    return whole
