"""Finished chunks on disk.

Format 1 is a directory of NumPy .npz archives, one a chunk, named SWEEP-TASK-CHUNK.npz after the fingerprints of
the whole sweep and of the scenario. Each stands alone, so damage to one costs that chunk and no more.
"""

import os
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...core.fitting.tuned import EffectEstimate
from ...files.writing import FilePath, as_path, atomic_file
from ...support.errors import SwjaxError, warn
from .counted_chunks import Piece, Task, digest
from .counts import Tally

FORMAT_VERSION = 1
_NAME = re.compile(r"([0-9a-f]{16})-[0-9a-f]{16}-\d+\.npz")
_DAMAGE = (OSError, EOFError, KeyError, ValueError, NotImplementedError, RuntimeError, zipfile.BadZipFile)


def _read(path: Path) -> dict[str, np.ndarray] | None:
    """None if the archive fails its checksums."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            stored = dict(archive)
        version = int(stored["version"])
    except _DAMAGE:
        return None
    if version > FORMAT_VERSION:
        raise SwjaxError(
            f"The checkpoint {path.parent} has format {version}, and this swjax reads up to {FORMAT_VERSION}. "
            "Upgrade swjax, or give another checkpoint=."
        )
    return stored


class Checkpoint:
    def __init__(self, directory: FilePath, tasks: Sequence[Task]) -> None:
        self.directory = as_path("checkpoint", directory)
        self._sweep = digest(sorted({task.fingerprint for task in tasks}))
        try:
            self.directory.mkdir(parents=True, exist_ok=True)
            names = sorted(os.listdir(self.directory))
        except OSError as error:
            raise SwjaxError(
                f"checkpoint= must be a directory that can be written, but {self.directory} is not ({error.strerror})."
            ) from None
        for name in names:
            if (match := _NAME.fullmatch(name)) and match[1] != self._sweep:
                raise self._refusal(_read(self.directory / name) or {}, tasks[0])

    def _refusal(self, stored: dict[str, np.ndarray], task: Task) -> SwjaxError:
        cause = "other scenarios, methods or test options"
        for name in ("replicates", "seed"):
            if name in stored and int(stored[name]) != getattr(task.job, name):
                cause = f"{name} {stored[name]}, not {getattr(task.job, name)}"
        return SwjaxError(
            f"The checkpoint {self.directory} belongs to a sweep with {cause}. It has been left as it is. "
            "Give another checkpoint=, or delete it to start afresh."
        )

    def _path(self, task: Task, index: int) -> Path:
        return self.directory / f"{self._sweep}-{task.fingerprint}-{index:06}.npz"

    def load(self, task: Task, index: int) -> Piece | None:
        path = self._path(task, index)
        if not path.exists():
            return None
        stored = _read(path)
        if stored is None or not stored.keys() >= set(Tally._fields):
            warn(f"The checkpoint file {path} is truncated or damaged, so its chunk is being recomputed.")
            return None
        counts = Tally._make(stored[name] for name in Tally._fields)
        if not task.keep_estimates:
            return Piece(counts, None)
        if stored.keys() >= set(EffectEstimate._fields):
            return Piece(counts, EffectEstimate._make(stored[name] for name in EffectEstimate._fields))
        return None

    def save(self, task: Task, index: int, piece: Piece) -> None:
        estimates = {} if piece.estimates is None else piece.estimates._asdict()
        about = {
            "version": FORMAT_VERSION,
            "seed": np.uint64(task.job.seed),
            "replicates": task.job.replicates,
        }
        with atomic_file(self._path(task, index)) as file:
            np.savez(file, **about, **piece.tally._asdict(), **estimates)  # type: ignore[arg-type]
