"""A job together with what is to be kept of it."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from ...core.fitting.tuned import EffectEstimate
from ...trial.inference import WaldTest
from .counts import Tally, tally
from .replicate_chunks import Job


class Piece(NamedTuple):
    """What one chunk gave."""

    tally: Tally
    estimates: EffectEstimate | None


def digest(description: Any) -> str:
    """Numbers count to 12 digits, so that the last bit of a computed input does not matter."""
    rounded = json.loads(json.dumps(description), parse_float=lambda text: f"{float(text):.12g}", parse_int=str)
    return hashlib.sha256(json.dumps(rounded, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Task:
    job: Job
    tests: tuple[WaldTest, ...]
    keep_estimates: bool = False

    @cached_property
    def _criticals(self) -> tuple[float, ...]:
        return tuple(test.critical for test in self.tests)

    @cached_property
    def fingerprint(self) -> str:
        """Part of the checkpoint format: a change here would orphan users' checkpoints."""
        job = self.job
        trial = {part: getattr(job.trial, part).to_dict() for part in ("design", "correlation", "outcome")}
        tests = [[test.alpha, test.dof] for test in self.tests]
        return digest([trial, job.working, job.method, job.replicates, job.seed, job.dtype, job.chunk, tests])

    def run(self, index: int, device: Any = None) -> Piece:
        estimates = self.job.run(index, device)
        counts = tally(estimates, self.job.trial.outcome.effect, self._criticals)
        return Piece(counts, estimates if self.keep_estimates else None)
