"""Where chunks run: on this machine's devices, or on a Dask cluster. Results come back as they finish."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from queue import SimpleQueue
from typing import Any

import jax

from ...support.bridge import processors, worker_threads
from ...support.errors import SwjaxError, import_extra
from .counted_chunks import Piece, Task

Chunk = tuple[Task, int]
Finished = Iterator[tuple[Chunk, Piece]]

_QUEUED_PER_THREAD = 4
_MOST_CPU_THREADS = 16
"""Each thread holds a chunk, and Python's share of the work limits the gain from more."""


def _keep_busy(
    chunks: Iterable[Chunk],
    submit: Callable[[Chunk], Any],
    first_done: Callable[..., Any],
    slots: Callable[[], int],
) -> Finished:
    """Keep a bounded number of chunks under way, so that memory does not grow with the run."""
    waiting, running = iter(chunks), dict[Any, Chunk]()
    try:
        while True:
            room = max(_QUEUED_PER_THREAD * slots() - len(running), 0)
            running.update({submit(chunk): chunk for chunk in itertools.islice(waiting, room)})
            if not running:
                return
            for future in first_done(list(running), return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def run_locally(chunks: Iterable[Chunk]) -> Finished:
    devices = jax.local_devices()
    # An accelerator gets two threads, so that one feeds it while the other counts.
    on_cpu = devices[0].platform == "cpu"
    threads = max(min(processors(), _MOST_CPU_THREADS), len(devices)) if on_cpu else 2 * len(devices)
    free: SimpleQueue[Any] = SimpleQueue()
    for device in itertools.islice(itertools.cycle(devices), threads):
        free.put(device)

    def run(chunk: Chunk) -> Piece:
        device = free.get()
        try:
            return chunk[0].run(chunk[1], device)
        finally:
            free.put(device)

    with worker_threads(threads) as pool:
        yield from _keep_busy(chunks, lambda chunk: pool.submit(run, chunk), wait, lambda: threads)


def check_client(client: Any) -> None:
    if not isinstance(client, import_extra("distributed", "dask", "Running on Dask").Client):
        raise SwjaxError(f"client= must be a Dask client, such as distributed.Client(address), not {client!r:.60}.")


def run_on_dask(chunks: Iterable[Chunk], client: Any) -> Finished:
    """The scheduler gives a lost worker's chunks to another."""
    distributed = import_extra("distributed", "dask", "Running on Dask")

    def submit(chunk: Chunk) -> Any:
        return client.submit(Task.run, *chunk, pure=False)

    with client.as_current():
        yield from _keep_busy(chunks, submit, distributed.wait, lambda: max(sum(client.nthreads().values()), 2))
