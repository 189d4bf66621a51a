"""How long each cell has been treated, and how long ago its cluster was measured."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..support.checks import Floats


def exposure_times(schedule: Floats, calendar: Any = None) -> NDArray[np.int64]:
    """1 in a cluster's first treated period, counting calendar periods from there, and 0 in other cells.

    A return to control starts the count anew. `calendar` numbers the periods, if the schedule skips some.
    """
    calendar = np.arange(schedule.shape[1]) if calendar is None else calendar
    exposure, start = np.zeros(schedule.shape, np.int64), np.full(len(schedule), np.nan)
    for period, (cells, now) in enumerate(zip(schedule.T, calendar, strict=True)):
        start = np.where(cells == 0, np.nan, np.where((cells > 0) & np.isnan(start), now, start))
        exposure[:, period] = np.where(cells > 0, now - start + 1, 0)
    return exposure


def effect_shares(schedule: Floats, ramp: tuple[float, ...] | None) -> Floats:
    """The share of the full effect that each cell truly has, and 0 where it is not measured."""
    shares = np.nan_to_num(schedule)
    return shares * np.take(ramp, exposure_times(schedule) - 1, mode="clip") if ramp else shares


def latest_measured(measured: NDArray[np.bool_]) -> NDArray[np.intp]:
    """For each cell, the last measured period up to it, or else the first measured period."""
    first = measured.argmax(axis=1)[:, None]
    return np.maximum.accumulate(np.where(measured, np.arange(measured.shape[1]), first), axis=1)


def gaps(measured: NDArray[np.bool_]) -> NDArray[np.intp]:
    latest = latest_measured(measured)
    return np.diff(latest, axis=1, prepend=latest[:, :1])
