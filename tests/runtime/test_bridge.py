import threading

import jax
import jax.numpy as jnp
import pytest

from swjax.runtime.batches import worker_threads
from swjax.runtime.bridge import numpy_kernel, outside_any_trace


def test_an_interrupt_does_not_wait_for_running_work():
    started, release = threading.Event(), threading.Event()
    with pytest.raises(KeyboardInterrupt), worker_threads(1) as pool:
        running, waiting = pool.submit(lambda: (started.set(), release.wait(60))), pool.submit(int)
        started.wait()
        raise KeyboardInterrupt
    assert running.running()
    assert waiting.cancelled()
    release.set()


def test_an_array_that_is_made_outside_a_trace_is_not_traced():
    def doubled(value):
        with outside_any_trace():
            two = jnp.asarray(1, float) + 1
        return value * float(two)

    assert jax.jit(doubled)(3.0) == 6


def test_a_numpy_kernel_runs_on_the_cpu():
    where = numpy_kernel(lambda: jax.lax.platform_dependent(cpu=lambda: True, default=lambda: False))
    assert where()
