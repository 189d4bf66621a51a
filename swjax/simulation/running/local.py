"""Running batches on this machine's devices."""

import itertools
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any

import jax
from loky import cpu_count

from ...runtime.batches import worker_threads
from .batches import Batch, BatchResult, run_batch
from .device_memory import memory_of

_MOST_CPU_THREADS = 16
"""Each thread holds a call's arrays, and Python's share of the work limits the gain from more."""


class LocalWorkers:
    batch_seconds = 1.0

    def __init__(self, pool: ThreadPoolExecutor, devices: list[Any]) -> None:
        self._pool, self._threads = pool, len(devices)
        self.accelerated = memory_of(devices[0]) is not None
        self._free: SimpleQueue[Any] = SimpleQueue()
        for device in devices:
            self._free.put(device)

    def threads(self) -> int:
        return self._threads

    def submit(self, batch: Batch, keep_estimates: bool) -> Future[BatchResult]:
        return self._pool.submit(self._run, batch, keep_estimates)

    def result(self, future: Future[BatchResult]) -> BatchResult:
        return future.result()

    def _run(self, batch: Batch, keep_estimates: bool) -> BatchResult:
        device = self._free.get()
        try:
            return run_batch(batch, keep_estimates, device)
        finally:
            self._free.put(device)


@contextmanager
def local_workers() -> Iterator[LocalWorkers]:
    devices = jax.local_devices()
    # An accelerator gets two threads, so that one feeds it while the other counts.
    on_cpu = devices[0].platform == "cpu"
    threads = max(min(cpu_count(), _MOST_CPU_THREADS), len(devices)) if on_cpu else 2 * len(devices)
    with worker_threads(threads) as pool:
        yield LocalWorkers(pool, list(itertools.islice(itertools.cycle(devices), threads)))
