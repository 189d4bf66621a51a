"""Running tasks to the end: resuming, saving, showing progress, and adding up in a fixed order."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from ...files.writing import FilePath
from .backends import Chunk, check_client, run_locally, run_on_dask
from .checkpoint import Checkpoint
from .counted_chunks import Piece, Task
from .counts import Tally

_QUIET_SECONDS = 2


class _Total:
    """Adds chunks in their own order, whichever finishes first, so that even rounding is reproducible."""

    def __init__(self) -> None:
        self._early: dict[int, Piece] = {}
        self._next = 0
        self._tally: Tally | None = None
        self._estimates: list[Any] = []

    def add(self, index: int, piece: Piece) -> None:
        self._early[index] = piece
        while self._next in self._early:
            tally, estimates = self._early.pop(self._next)
            self._tally = tally if self._tally is None else self._tally.merged(tally)
            if estimates is not None:
                self._estimates.append(estimates)
            self._next += 1

    def whole(self) -> Piece:
        assert self._tally is not None and not self._early
        joined = jax.tree.map(lambda *parts: np.concatenate(parts, -1), *self._estimates) if self._estimates else None
        return Piece(self._tally, joined)


def run_tasks(
    tasks: Sequence[Task],
    *,
    client: Any = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> list[Piece]:
    """Each task's whole result. By default a long run shows a progress bar on stderr."""
    if client is not None:
        check_client(client)
    totals = {task: _Total() for task in tasks}
    store = None if checkpoint is None else Checkpoint(checkpoint, tasks)
    bar = tqdm(
        total=sum(task.job.replicates for task in totals),
        unit=" fits",
        unit_scale=True,
        delay=0 if progress else _QUIET_SECONDS,
        mininterval=0.5,
        disable=progress is False,
        leave=False,
    )

    def record(chunk: Chunk, piece: Piece) -> None:
        totals[chunk[0]].add(chunk[1], piece)
        bar.update(chunk[0].job.count(chunk[1]))

    def still_to_run() -> Iterator[Chunk]:
        for task in totals:
            for index in range(task.job.chunks):
                saved = None if store is None else store.load(task, index)
                if saved is None:
                    yield task, index
                else:
                    record((task, index), saved)

    finished: Any = run_locally(still_to_run()) if client is None else run_on_dask(still_to_run(), client)
    with bar, closing(finished):
        for chunk, piece in finished:
            if store is not None:
                store.save(chunk[0], chunk[1], piece)
            record(chunk, piece)
    return [totals[task].whole() for task in tasks]
