"""What a simulation found."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.fitting.sandwich import VARIANCES
from ..core.fitting.status import Status
from ..support.errors import SwjaxError
from ..support.report import Result, labelled, table
from ..trial.correlations import structure_title
from ..trial.inference import Dof, WaldTest, design_test, variance_index
from ..trial.trial import Trial, describe
from .running.counted_chunks import Piece, Task
from .running.counts import Tally, final_status
from .running.runner import run_tasks

_AVERAGES = ("mean", "sd", "bias", "mean_standard_error")


@dataclass(frozen=True, repr=False, eq=False)
class SimulatedPower(Result):
    """A failed fit counts as not rejecting. Coverage, means and spreads are over the other fits."""

    predicted: float
    """By the formula. At an effect of 0 it counts both tails, and so is alpha."""
    variance: str
    _task: Task
    _piece: Piece
    _other_tests: dict[WaldTest, Tally] = field(default_factory=dict)

    @property
    def trial(self) -> Trial:
        return self._task.job.trial

    @property
    def replicates(self) -> int:
        return self._task.job.replicates

    @property
    def power(self) -> float:
        """The rejection rate of the planned test: the type I error, if the effect is 0."""
        return float(self._piece.tally.rejections[0, variance_index(self.variance)] / self.replicates)

    @property
    def mc_error(self) -> float:
        return self._error_of(self.power)

    def _error_of(self, rate: Any) -> Any:
        return (rate * (1 - rate) / self.replicates) ** 0.5

    @property
    def failures(self) -> int:
        return self.replicates - self._piece.tally.usable

    @property
    def on_boundary(self) -> int:
        """Fits whose correlation stopped at the edge of its region. They count like any other."""
        return int(self._piece.tally.statuses[Status.BOUNDARY])

    def _counts(self, test: str, dof: Dof) -> tuple[Tally, int]:
        wanted = design_test(self.trial.design, self._task.tests[0].alpha, test, dof)
        for row, counted in enumerate(self._task.tests):
            if counted.dof == wanted.dof:
                return self._piece.tally, row
        if wanted not in self._other_tests:  # Replicates are not kept, but the seed brings them back.
            self._other_tests[wanted] = run_tasks([Task(self._task.job, (wanted,))])[0].tally
        return self._other_tests[wanted], 0

    def rejection_rate(self, variance: str = "bc1", test: str = "t", dof: Dof = None) -> float:
        """Degrees of freedom that are not in the report are counted by running the replicates again."""
        column, (counts, row) = variance_index(variance), self._counts(test, dof)
        return float(counts.rejections[row, column] / self.replicates)

    def coverage(self, variance: str = "bc1", test: str = "t", dof: Dof = None) -> float:
        column, (counts, row) = variance_index(variance), self._counts(test, dof)
        return float(counts.coverings[row, column] / self._usable)

    def _estimated(self, values: np.ndarray) -> dict[str, float]:
        names = ["effect", *self._task.job.structure.parameters]
        return dict(zip(names, np.delete(values, slice(1, 6)).tolist(), strict=True))

    @property
    def _usable(self) -> int:
        if self.failures == self.replicates:
            raise SwjaxError("Every simulated fit failed, so there are no estimates to sum up.")
        return self._piece.tally.usable

    @property
    def mean(self) -> dict[str, float]:
        """Of the estimates of the effect and of each correlation."""
        means = self._estimated(self._piece.tally.sums / self._usable)
        return means | {"effect": means["effect"] + self.trial.outcome.effect}

    @property
    def sd(self) -> dict[str, float]:
        tally = self._piece.tally
        squares = np.maximum(tally.squares - tally.sums**2 / self._usable, 0)
        return self._estimated(np.sqrt(squares / max(tally.usable - 1, 1)))

    @property
    def _truth(self) -> dict[str, float]:
        """Another structure's parameters have no true values."""
        correlation = self.trial.correlation
        same = correlation.structure is self._task.job.structure
        return {"effect": self.trial.outcome.effect, **(correlation.parameters if same else {})}

    @property
    def bias(self) -> dict[str, float]:
        return {name: self.mean[name] - true for name, true in self._truth.items()}

    @property
    def mean_standard_error(self) -> dict[str, float]:
        """Of the effect, by each variance, to set against `sd["effect"]`."""
        means = self._piece.tally.sums[1:6] / self._usable
        return dict(zip(VARIANCES, means.tolist(), strict=True))

    def estimates(self) -> pd.DataFrame:
        """One row a replicate, failed ones included with their status. This runs the replicates again."""
        found = self._piece.estimates or run_tasks([replace(self._task, keep_estimates=True)])[0].estimates
        assert found is not None
        statuses = pd.Categorical.from_codes(final_status(found), [status.name.lower() for status in Status])
        return pd.DataFrame(
            {
                "replicate": np.arange(1, self.replicates + 1),
                "status": statuses,
                "effect": found.effect,
                **{f"se_{name}": row for name, row in zip(VARIANCES, found.effect_errors, strict=True)},
                **dict(zip(self._task.job.structure.parameters, found.correlation, strict=True)),
            }
        )

    def to_frame(self) -> pd.DataFrame:
        """One row for each test and variance."""
        tally = self._piece.tally
        frame = pd.DataFrame(
            [{"test": test.name, "dof": test.dof, "variance": name} for test in self._task.tests for name in VARIANCES]
        )
        rates = tally.rejections.ravel() / self.replicates
        return frame.assign(
            rejection_rate=rates,
            mc_error=self._error_of(rates),
            coverage=tally.coverings.ravel() / max(tally.usable, 1),
        )

    def to_dict(self) -> dict[str, Any]:
        job, rates = self._task.job, self.to_frame().astype(object)
        return {
            "power": self.power,
            "mc_error": self.mc_error,
            "predicted": self.predicted,
            "variance": self.variance,
            **self._task.tests[0].to_dict(),
            **{name: getattr(job, name) for name in ("replicates", "seed", "method", "working", "dtype")},
            "failures": self.failures,
            "on_boundary": self.on_boundary,
            **{name: getattr(self, name) if self._piece.tally.usable else {} for name in _AVERAGES},
            "rates": rates.where(rates.notna(), None).to_dict("records"),
            "trial": self.trial.to_dict(),
        }

    def _failure_text(self) -> str:
        counts = self._piece.tally.statuses
        causes = [
            f"{counts[s]:,} {s.name.lower().replace('_', ' ')}" for s in Status if s > Status.BOUNDARY and counts[s]
        ]
        failed = f"{self.failures:,} failed ({', '.join(causes)})" if causes else "none failed"
        return f"{failed}; a failed fit counts as not rejecting, and is left out of coverage and means"

    def _lines(self) -> list[tuple[str, str]]:
        job, tests = self._task.job, self._task.tests
        return [
            *describe(self.trial),
            (
                "analysis",
                f"{job.method.upper()}, {structure_title(job.structure)}, {self.variance.upper()} variance",
            ),
            ("test", str(tests[0])),
            (
                "replicates",
                f"{self.replicates:,} (seed {job.seed}); {self.on_boundary:,} stopped at a boundary, and are kept",
            ),
            ("fits", self._failure_text()),
        ]

    def summary(self) -> str:
        tally, tests = self._piece.tally, self._task.tests
        digits = max(1, math.ceil(math.log10(self.replicates) / 2) - 1)
        title = (
            f"Simulated {'power' if self.trial.outcome.effect else 'type I error'} {self.power:.{digits}%} "
            f"(Monte Carlo error {self.mc_error:.2%}); predicted {self.predicted:.{digits}%}"
        )
        names = ["z" if test.dof is None else f"t({test.dof:g})" for test in tests]
        rates = [["", *map(str.upper, VARIANCES)]]
        for name, row in zip(names, tally.rejections / self.replicates, strict=True):
            rates.append([f"rejects, {name}", *(f"{100 * r:.{digits}f} ({100 * self._error_of(r):.2f})" for r in row)])
        for name, row in zip(names, tally.coverings / max(tally.usable, 1), strict=True):
            rates.append([f"covers, {name}", *(f"{100 * rate:.{digits}f}" for rate in row)])
        spreads = [["", "true", "mean", "bias", "SD"]]
        for name in self.mean if tally.usable else ():
            known = name in self._truth
            true, bias = (f"{self._truth[name]:.4g}", f"{self.bias[name]:+.4f}") if known else ("", "")
            spreads.append([name, true, f"{self.mean[name]:.4f}", bias, f"{self.sd[name]:.4f}"])
        return "\n\n".join(
            [
                labelled(title, self._lines()),
                f"Percent of trials (Monte Carlo error)\n{table(rates)}",
                f"Estimates\n{table(spreads)}",
            ]
        )
