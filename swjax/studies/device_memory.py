"""How many replicates a call can take within its device's memory."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from ..messages.errors import SwjaxError
from ..runtime.padding import power_of_two
from .calls import kernel_call
from .shapes import CallShape, accelerator_shape, cpu_shape, workload
from .study import Study

_SHARE_FOR_A_CALL = 0.4
"""Two calls are under way at a time."""
_ASSUMED_MEMORY = 2**32

_largest_sizes: dict[Hashable, int] = {}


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
    while memory is not None:
        try:
            excess = bytes_needed(study, shape, device) / (_SHARE_FOR_A_CALL * memory)
        except Exception as error:  # The compiler itself may need the device's memory.
            if not is_out_of_memory(error):
                raise
            excess = 2
        if excess <= 1:
            break
        shape = shrunk(study, shape, device, excess)
    return shape
