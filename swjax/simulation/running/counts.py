"""Counts and sums that stand for any number of replicates in constant memory."""

from typing import NamedTuple

import numpy as np

from ...core.fitting.status import Status
from ...core.fitting.tuned import EffectEstimate


class Tally(NamedTuple):
    """Apart from `statuses`, everything leaves failed fits out."""

    statuses: np.ndarray
    """How many fits ended in each `Status`."""
    rejections: np.ndarray
    """(tests, variances)."""
    coverings: np.ndarray
    """(tests, variances): intervals that hold the true effect."""
    sums: np.ndarray
    """Of the effect's error, its five standard errors, and the correlation parameters."""
    squares: np.ndarray

    @property
    def usable(self) -> int:
        return int(self.statuses[: Status.BOUNDARY + 1].sum())

    def merged(self, other: "Tally") -> "Tally":
        return Tally._make(mine + theirs for mine, theirs in zip(self, other, strict=True))


def final_status(estimates: EffectEstimate) -> np.ndarray:
    """A fit without a positive, finite standard error has failed, however its iteration ended."""
    errors, status = np.asarray(estimates.effect_errors), np.asarray(estimates.status)
    sound = (errors.min(axis=0) > 0) & (errors.max(axis=0) < np.inf)
    return np.where(sound | (status > Status.BOUNDARY), status, Status.SINGULAR)


def tally(estimates: EffectEstimate, true_effect: float, criticals: tuple[float, ...]) -> Tally:
    status = final_status(estimates)
    rows = np.vstack([estimates.effect - true_effect, estimates.effect_errors, estimates.correlation])
    if status.max() > Status.BOUNDARY:
        rows = rows[:, status <= Status.BOUNDARY]

    def beyond(distance: np.ndarray) -> np.ndarray:
        statistics = np.abs(distance) / rows[1:6]
        return np.array([[np.count_nonzero(row > critical) for row in statistics] for critical in criticals])

    return Tally(
        np.bincount(status, minlength=len(Status)),
        beyond(rows[0] + true_effect),
        rows.shape[1] - beyond(rows[0]),
        rows.sum(axis=1),
        np.einsum("ij,ij->i", rows, rows),
    )
