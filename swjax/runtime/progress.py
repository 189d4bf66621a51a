"""Progress bars: for a person who is waiting, and not for a log."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")

_QUIET_SECONDS = 2.0
_REFRESH_SECONDS = 0.5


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
