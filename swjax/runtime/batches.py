"""The one runner of batches, and progress bars: for a person who is waiting, and not for a log."""

import sys
import threading
from collections import abc
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from loky import cpu_count

Item = TypeVar("Item")

_QUIET_SECONDS = 2.0
_REFRESH_SECONDS = 0.5
Job = TypeVar("Job")
Found = TypeVar("Found")

_BATCHES_PER_THREAD = 2
_SECONDS_BETWEEN_LOOKS = 1.0


def _someone_is_watching() -> bool:
    """Whether stderr is a terminal or a notebook's cell."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(total: int | None, unit: str, progress: bool | None = None) -> Iterator[Callable[[int], object]]:
    """Gives the function that advances a bar on stderr by a count. Without a total, only the time is shown.

    By default the bar appears after two seconds, on a terminal or in a notebook. `progress=True` shows it at once and
    anywhere, and `progress=False` never.
    """
    if not (_someone_is_watching() if progress is None else progress):
        yield lambda count: None
        return
    from tqdm import tqdm

    bar = tqdm(
        total=total,
        unit=f" {unit}",
        unit_scale=(total or 0) >= 1000,
        bar_format=None if total else f"{unit} [{{elapsed}}]",
        delay=0 if progress else _QUIET_SECONDS,
        mininterval=_REFRESH_SECONDS,
        miniters=0,
        smoothing=0,
        leave=False,
    )
    finished, counting = threading.Event(), threading.Lock()

    def advance(count: int) -> None:
        with counting:
            bar.update(count)

    def keep_time() -> None:  # Nothing advances during a compilation, which is often the longest wait.
        while not finished.wait(_REFRESH_SECONDS):
            advance(0)

    clock = threading.Thread(target=keep_time, daemon=True)
    with bar:
        clock.start()
        try:
            yield advance
        finally:
            finished.set()
            clock.join()


def with_progress(items: Iterable[Item], total: int, unit: str, progress: bool | None = None) -> Iterator[Item]:
    """The items, with a bar that counts them."""
    with progress_bar(total, unit, progress) as advance:
        for item in items:
            yield item
            advance(1)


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
