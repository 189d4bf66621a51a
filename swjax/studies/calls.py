"""One call of a kernel: how many replicates fit its device's memory, and their estimates by name."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.numerics.lanes import in_blocks
from ..core.numerics.random import Stream
from ..core.sampling.steps import Compile, Results, Steps, draw_stage
from ..messages.errors import SwjaxError
from ..runtime.bridge import jitted
from ..runtime.padding import power_of_two
from .counts import Counter, Estimates, side_by_side
from .population import seed_key
from .shapes import CallShape, accelerator_shape, cpu_shape, workload
from .steps import EXACT, GENERAL, shape_at, steps_of
from .study import Study

Call = tuple[Any, tuple[Any, ...]]
_SHARE_FOR_A_CALL = 0.4
"""Two calls are under way at a time."""
_WORTH_COUNTING_ON_THE_DEVICE = 2**18
_ASSUMED_MEMORY = 2**32

_largest_sizes: dict[Hashable, int] = {}
_known_to_fit: set[Hashable] = set()
"""Asking a program for its memory can take longer than a call."""


def general_call(
    lanes: int, accelerated: bool, key: Array, replicates: Array, count: Array, steps: Steps, **how: Compile
) -> Any:
    """For the first `count` replicates with these numbers."""
    return steps.run(Stream(key, replicates, accelerated), lanes, count, **how)


def tuned_call(lanes: int, accelerated: bool, key: Array, replicates: Array, count: Array, steps: Steps) -> Any:
    """A block of lanes goes through all the steps while it is in the cache."""
    return in_blocks(lambda block: steps.run(Stream(key, block, accelerated), lanes, None), (replicates,), lanes, count)


def kernel_call(study: Study, replicates: np.ndarray, shape: CallShape, platform: str, attempt: int = 0) -> Call:
    """The kernel and its arguments.

    A CPU compiles the stages apart, so that studies share them. An accelerator's call is one program, whose memory
    can be known beforehand.
    """
    key, steps = seed_key(study.seed), steps_of(study, attempt)
    function, work = (tuned_call, "lanes") if study.tuned else (general_call, "solver")
    # The lanes beyond the last replicate take the next numbers, so that it has its usual neighbours.
    numbers = np.append(replicates, replicates[-1] + np.arange(1, 1 + shape.size - len(replicates), dtype=np.uint32))
    arguments = shape.lanes, shape.accelerated, key, numbers, np.int32(len(replicates)), steps
    # Cohorts with cells that are not measured run a tenth slower in stages.
    has_gaps = study.structure.cohort and not study.truth.measured.all()
    if study.tuned or shape.accelerated or (has_gaps and not study.generate):
        return jitted(function, 2, work, platform), arguments  # type: ignore[arg-type]

    def compiled(stage: Callable[..., Any], static: int) -> Callable[..., Any]:
        kernel = jitted(stage, static, "solver", platform)
        if stage is not draw_stage or not study.generate:
            return kernel
        return lambda *given: (steps.generator.simplified(kernel(*given)[0], len(replicates)), None)

    return partial(general_call, compiled=compiled), arguments


def _counts_on_the_device(study: Study, shape: CallShape) -> bool:
    """A short run would spend longer on compiling that than on counting in NumPy."""
    return shape.accelerated and study.replicates >= _WORTH_COUNTING_ON_THE_DEVICE


def _run(study: Study, replicates: np.ndarray, shape: CallShape, device: Any, attempt: int) -> Any:
    kernel, arguments = kernel_call(study, replicates, shape, device.platform, attempt)
    with jax.enable_x64(study.dtype == "float64"), jax.default_device(device):
        fetched: Any = jnp.asarray if _counts_on_the_device(study, shape) else np.asarray
        return jax.tree.map(lambda array: fetched(array)[..., : len(replicates)], kernel(*arguments))


def until_settled(run: Callable[[np.ndarray, int], Results], count: int) -> Results:
    """`run(places, attempt)` gives some of `count` replicates. The few that a short cut does not serve go again."""
    found = run(np.arange(count), 0)
    for attempt in (GENERAL, 1, EXACT):
        served = found.regular if attempt == GENERAL else found.fit.settled
        if served is not None and not served.all():
            found, places = jax.tree.map(np.array, found._replace(regular=None)), np.flatnonzero(~served)
            again = run(places, attempt)._replace(regular=None)
            for whole, part in zip(jax.tree.leaves(found), jax.tree.leaves(again), strict=True):
                whole[..., places] = part
    return found


def in_calls(run: Callable[[np.ndarray], Results], places: np.ndarray, size: int, mapped: Any = map) -> Results:
    parts = list(mapped(run, [places[start : start + size] for start in range(0, len(places), size)]))
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *each: np.concatenate(each, axis=-1), *parts)


def _settled(study: Study, replicates: np.ndarray, shape: CallShape, device: Any) -> Results:
    def run(places: np.ndarray, attempt: int) -> Results:
        own = shape_at(study, shape, attempt)
        return in_calls(lambda some: _run(study, replicates[some], own, device, attempt), places, own.size)

    return until_settled(run, len(replicates))


def estimates_of(study: Study, start: int, stop: int, shape: CallShape, device: Any) -> Estimates:
    """For replicates within one call, in the outcome's units."""
    # The tuned path's lanes share their iterations, so a replicate must always have the same neighbours.
    first = start - start % shape.lanes if study.tuned else start
    numbers = np.arange(first, stop, dtype=np.uint32)
    if study.function:
        found = [Results(fit) for fit in _run(study, numbers, shape, device, 0).fit]
    else:
        found = [_settled(study, numbers, shape, device)._replace(regular=None)]
    listed = len(steps_of(study, 0).test.allocations) if study.test.resamples else 0
    named = Counter.estimates
    if _counts_on_the_device(study, shape):
        named = jitted(named, 0, "ordinary", device.platform)
    with jax.enable_x64(True), jax.default_device(device):
        parts = [
            named(Counter.of(each), own, listed) for each, own in zip(study.results or [study], found, strict=True)
        ]
        return {
            name: row[start - first :] for name, row in (side_by_side(parts) if study.results else parts[0]).items()
        }


def _kind(study: Study, device: Any) -> Hashable:
    return workload(study), study.dtype, device


def memory_of(device: Any) -> int | None:
    """In bytes. None for a CPU, whose calls are sized for its cache."""
    return None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)


def bytes_needed(study: Study, shape: CallShape, device: Any) -> int:
    """By the compiled program's own account. The call that follows uses the same compilation."""
    kernel, arguments = kernel_call(study, np.zeros(1, np.uint32), shape, device.platform)
    with jax.enable_x64(study.dtype == "float64"), jax.default_device(device):
        use = kernel.lower(*arguments).compile().memory_analysis()
    return 0 if use is None else use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes


def is_out_of_memory(error: Exception) -> bool:
    """JAX raises a `ValueError` from its fast path, which a repeated call takes."""
    return isinstance(error, jax.errors.JaxRuntimeError | ValueError) and "RESOURCE_EXHAUSTED" in str(error)


def shrunk(study: Study, shape: CallShape, device: Any, by: float = 2) -> CallShape:
    """A smaller call, which later ones of this kind will not exceed."""
    if shape.size <= 2:
        raise SwjaxError(
            f"The device {device} has too little free memory for two replicates of this trial. Stop the other "
            "programs that use it, or run on a CPU with JAX_PLATFORMS=cpu."
        )
    size = _largest_sizes[_kind(study, device)] = power_of_two(shape.size / max(by, 2), 2, shape.size)
    return shape.at_most(size)


def call_shape(study: Study, device: Any) -> CallShape:
    memory = memory_of(device)
    shape = cpu_shape(study) if memory is None else accelerator_shape(study)
    shape = shape.at_most(_largest_sizes.get(_kind(study, device), shape.size))
    while memory is not None and (checked := (_kind(study, device), shape)) not in _known_to_fit:
        try:
            excess = bytes_needed(study, shape, device) / (_SHARE_FOR_A_CALL * memory)
        except Exception as error:  # The compiler itself may need the device's memory.
            if not is_out_of_memory(error):
                raise
            excess = 2
        if excess <= 1:
            _known_to_fit.add(checked)
        else:
            shape = shrunk(study, shape, device, excess)
    return shape
