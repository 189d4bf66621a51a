"""The one runner of batches."""

from collections import abc
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from loky import cpu_count

from .progress import progress_bar

Job = TypeVar("Job")
Found = TypeVar("Found")

_BATCHES_PER_THREAD = 2
_SECONDS_BETWEEN_LOOKS = 1.0


@contextmanager
def worker_threads(most: int | None = None) -> Iterator[ThreadPoolExecutor]:
    """Threads to run kernels on: XLA keeps a loop of small steps on one core. Waiting work is dropped on exit."""
    pool = ThreadPoolExecutor(most or cpu_count())
    interrupted = False
    try:
        yield pool
    except (KeyboardInterrupt, GeneratorExit):  # A kernel cannot be stopped, but nobody need wait for it.
        interrupted = True
        raise
    finally:
        pool.shutdown(wait=not interrupted, cancel_futures=True)


def finished_batches(
    start: Callable[[], tuple[Job, Any] | None],
    threads: Callable[[], int],
    meanwhile: Callable[[], object] = lambda: None,
) -> abc.Generator[tuple[Job, Any]]:
    """Each batch with its future, as it ends. `start` submits the next one, and gives None when there is none.

    Only a few are under way at a time, so that memory does not grow with the run.
    """
    running: dict[Any, Job] = {}
    done: SimpleQueue[Any] = SimpleQueue()

    def top_up() -> None:
        while len(running) < _BATCHES_PER_THREAD * threads() and (started := start()):
            batch, future = started
            running[future] = batch
            future.add_done_callback(done.put)

    try:
        top_up()
        meanwhile()
        while running:
            with suppress(Empty):
                future = done.get(timeout=_SECONDS_BETWEEN_LOOKS)
                yield running.pop(future), future
            top_up()
    finally:
        for future in running:
            with suppress(Exception):  # A lost scheduler has been reported already.
                future.cancel()


def in_batches(
    function: Callable[[Job], Found], batches: Sequence[Job], unit: str = "", threads: int | None = None
) -> list[Found]:
    """The result of each, in their order. With a `unit`, a long run shows its progress."""
    waiting, found, count = enumerate(batches), {}, threads or cpu_count()
    with worker_threads(count) as pool, progress_bar(len(batches), unit, None if unit else False) as advance:
        started = ((place, pool.submit(function, batch)) for place, batch in waiting)
        with closing(finished_batches(partial(next, started, None), lambda: count)) as finished:
            for place, future in finished:
                found[place] = future.result()
                advance(1)
    return [found[place] for place in range(len(batches))]
