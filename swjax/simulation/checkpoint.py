"""Finished batches on disk.

Format 2 is a directory of NumPy .npz archives, one a batch, named SWEEP-SIMULATION-START.npz after the fingerprint
of the whole sweep and the batch's first span. Each stands alone, so damage to one costs that batch and no more.

A checkpoint keeps the test with which it was begun, even where the default would now choose another.
"""

import json
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..files.writing import FilePath, as_path, atomic_file
from ..messages.errors import SwjaxError, noting, warn
from ..studies.counts import Counts
from ..studies.users_steps import Identity, UsersFunction
from ..trial.analysis import Analysis
from ..trial.lowering import chosen_for, with_test
from ..trial.trial import Trial
from . import checkpoint_format_1 as format_1
from .batches import Findings, Span
from .simulation import Simulation, digest, fingerprint

FORMAT_VERSION = 2
_NAME = re.compile(r"([0-9a-f]{16})-([0-9a-f]{16})-(\d+)\.npz")
_DAMAGE = (OSError, EOFError, KeyError, ValueError, NotImplementedError, RuntimeError, zipfile.BadZipFile)

Saved = tuple[Span, Findings]
Choose = Callable[[Trial, Analysis], Analysis]


def _read(path: Path) -> dict[str, np.ndarray]:
    """Empty if the archive fails its checksums."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            stored = dict(archive)
        version = int(stored["version"])
    except _DAMAGE:
        return {}
    if version > FORMAT_VERSION:
        raise SwjaxError(
            f"The checkpoint {path.parent} has format {version}, and this swjax reads up to {FORMAT_VERSION}. "
            "Upgrade swjax, or give another checkpoint=."
        )
    return stored


def _counts_from(record: dict[str, Any]) -> Counts:
    exact = {part: {name: Fraction(text) for name, text in record[part].items()} for part in ("sums", "squares")}
    return Counts._make((record | exact | {"versions": frozenset(record["versions"])})[name] for name in Counts._fields)


class Checkpoint:
    def __init__(self, directory: FilePath, simulations: Sequence[Simulation]) -> None:
        self.directory = as_path("checkpoint", directory)
        self.damaged: list[Path] = []
        self._simulations = simulations
        self._fingerprints = {simulation: fingerprint(simulation) for simulation in simulations}
        self._sweep = digest(sorted(set(self._fingerprints.values())))
        try:
            self.directory.mkdir(parents=True, exist_ok=True)
            self._names = [match for name in sorted(os.listdir(self.directory)) if (match := _NAME.fullmatch(name))]
        except OSError as error:
            raise SwjaxError(
                f"checkpoint= must be a directory that can be written, but {self.directory} is not ({error.strerror})."
            ) from None

    @cached_property
    def _by_old_fingerprint(self) -> dict[str, Simulation]:
        return {format_1.fingerprint(each): each for each in self._simulations}

    def _is_own(self, name: re.Match[str]) -> bool:
        return name[1] == self._sweep or name[1] == digest(sorted(self._by_old_fingerprint))

    @property
    def is_begun(self) -> bool:
        """Whether it holds any replicates of these simulations."""
        return any(map(self._is_own, self._names))

    def saved(self) -> Iterator[Saved]:
        """Every span on disk. Spans may overlap, and files that cannot be read are noted in `damaged`."""
        by_fingerprint = {name: simulation for simulation, name in self._fingerprints.items()}
        for match in self._names:
            if not self._is_own(match):
                raise self._refusal(_read(self.directory / match[0]))
        for match in self._names:
            stored = _read(self.directory / match[0])
            try:
                if match[1] == self._sweep:
                    yield from _spans(stored, by_fingerprint)
                else:
                    yield format_1.read_chunk(self._by_old_fingerprint[match[2]], int(match[3]), stored)
            except SwjaxError:
                raise
            except (KeyError, ValueError):
                self.damaged.append(self.directory / match[0])

    def _refusal(self, stored: dict[str, np.ndarray]) -> SwjaxError:
        cause, wanted = "other scenarios, methods or test options", self._simulations[0]
        for name in ("replicates", "seed"):
            if name in stored and int(stored[name]) != getattr(wanted, name):
                cause = f"{name} {stored[name]}, not {getattr(wanted, name)}"
        return SwjaxError(
            f"The checkpoint {self.directory} belongs to a sweep with {cause}. It has been left as it is. "
            "Give another checkpoint=, or delete it to start again."
        )

    def save(self, batch: Sequence[Saved]) -> None:
        records, arrays = [], dict[str, np.ndarray]()
        for number, (span, (counts, estimates)) in enumerate(batch):
            where = {"simulation": self._fingerprints[span.simulation], "start": span.start, "stop": span.stop}
            made_by = {"versions": sorted(counts.versions), "users_method": span.simulation.users_method}
            functions = {each.name: each.identity._asdict() for each in _functions(span.simulation)}
            records.append(where | counts._asdict() | made_by | ({"functions": functions} if functions else {}))
            arrays |= {f"{number}.{name}": values for name, values in (estimates or {}).items()}
        simulation = batch[0][0].simulation
        arrays |= {
            "version": np.asarray(FORMAT_VERSION),
            "seed": np.asarray(simulation.seed, np.uint64),
            "replicates": np.asarray(simulation.replicates),
            "spans": np.asarray(json.dumps(records, default=str).encode()),
        }
        path = self.directory / f"{self._sweep}-{records[0]['simulation']}-{records[0]['start']:010}.npz"
        try:
            with atomic_file(path) as file:
                np.savez(file, **arrays)  # type: ignore[arg-type]
        except SwjaxError as error:
            raise SwjaxError(
                f"{error} What was saved before is kept. Fix this, and run the same simulation again to resume."
            ) from None


def _check_method(simulation: Simulation, stored: str | None) -> None:
    method = f"method {simulation.analysis.method!r}"
    if not stored and simulation.users_method:
        warn(f"The checkpoint does not record the code of your {method}. If that changed, give another checkpoint=.")
    elif stored and stored != simulation.users_method:
        raise SwjaxError(
            f"The checkpoint was made with other code for the {method}, and has been left as it is. "
            "Give another checkpoint=."
        )


def _functions(simulation: Simulation) -> list[UsersFunction]:
    return [each for each in (simulation.function, simulation.generate) if each]


def _check_functions(simulation: Simulation, stored: dict[str, Any]) -> None:
    for each in _functions(simulation):
        if not each.identity.matches(Identity(**stored[each.name])):
            raise SwjaxError(
                f"The checkpoint was made with another function as {each.name}: its code, or a value that it uses, has "
                "changed. The checkpoint has been left as it is. Give another checkpoint=, or delete it to start again."
            )


def _spans(stored: dict[str, np.ndarray], by_fingerprint: dict[str, Simulation]) -> Iterator[Saved]:
    for number, record in enumerate(json.loads(stored["spans"].item())):
        prefix = f"{number}."
        estimates = {name.removeprefix(prefix): values for name, values in stored.items() if name.startswith(prefix)}
        span = Span(by_fingerprint[record["simulation"]], record["start"], record["stop"])
        _check_method(span.simulation, record.get("users_method"))
        _check_functions(span.simulation, record.get("functions", {}))
        yield span, Findings(_counts_from(record), estimates or None)


def choice_for(checkpoint: FilePath | None, simulations: Callable[[Choose], Sequence[Simulation]]) -> Choose:
    """How to give each analysis its test. Up to swjax 0.3.0, the default was always the paper's."""
    if checkpoint is None or not any(as_path("checkpoint", checkpoint).glob("*.npz")):
        return chosen_for

    def are_stored(choose: Choose) -> bool:
        with suppress(SwjaxError), noting(quiet=True):  # The run itself reports any error.
            return Checkpoint(checkpoint, simulations(choose)).is_begun
        return False

    if are_stored(chosen_for) or not are_stored(_always_the_papers):
        return chosen_for
    warn(
        "The checkpoint holds the test of Li (2020), so these results are for that test. The default for such a trial "
        "is another one. To simulate it, give another checkpoint=. To keep this one, use Analysis.paper()."
    )
    return _always_the_papers


def _always_the_papers(trial: Trial, analysis: Analysis) -> Analysis:
    return with_test(analysis, "paper")
