"""What each cell is given, how long it has had that, and which clusters are alike."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..messages.errors import Floats

TREATMENT = "treatment"
"""The name of a design's only one."""


class DistinctRows(NamedTuple):
    """In order of first appearance."""

    first: NDArray[np.intp]
    """Where each distinct row first appears."""
    counts: NDArray[np.intp]
    which: NDArray[np.intp]
    """For each row, the distinct row that it equals."""


def distinct_rows(rows: NDArray[Any]) -> DistinctRows:
    _, first, which, counts = np.unique(
        np.nan_to_num(rows, nan=-1), axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    order = np.argsort(first)
    return DistinctRows(first[order], counts[order], np.argsort(order)[which.ravel()])


def label_codes(labels: Iterable[Hashable]) -> tuple[NDArray[np.intp], list[Any]]:
    """Each label's number, and the distinct labels in order of first appearance."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels]), list(numbers)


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


@dataclass(frozen=True, eq=False)
class Treatments:
    """The named columns of the mean that the truth and the analysis share."""

    names: tuple[str, ...]
    shares: Floats
    """(I, T, k): how much of each treatment a cell has, and 0 where it is not measured."""
    measured: NDArray[np.bool_]
    stated_exposure: Any = None
    """(I, T, k), where the data tell more than the schedule does."""

    @classmethod
    def of(cls, schedules: Mapping[str, Floats], exposure: Any = None) -> Self:
        """From schedules that have NaN in the cells that are not measured."""
        stacked = np.stack([*schedules.values()], axis=2)
        return cls(tuple(schedules), np.nan_to_num(stacked), ~np.isnan(stacked[:, :, 0]), exposure)

    @property
    def schedules(self) -> Floats:
        """(I, T, k), with NaN where a cell is not measured."""
        return np.where(self.measured[:, :, None], self.shares, np.nan)

    @property
    def several(self) -> bool:
        return len(self.names) > 1

    @property
    def any(self) -> Floats:
        """(I, T): the most that a cell has of any treatment, and NaN where it is not measured."""
        return self.schedules.max(axis=2)

    @property
    def by_name(self) -> dict[str, Floats]:
        return dict(zip(self.names, np.moveaxis(self.schedules, 2, 0), strict=True))

    @cached_property
    def conditions(self) -> tuple[NDArray[np.intp], list[str]]:
        """Each cell's number, or -1 if it is not measured, and their names, such as "control", "a" and "a+b"."""
        mixes, which = np.unique(self.shares[self.measured][:, ::-1], axis=0, return_inverse=True)
        numbers = np.full(self.measured.shape, -1)
        numbers[self.measured] = which.ravel()
        parts = (zip(self.names, mix[::-1], strict=True) for mix in mixes)
        return numbers, [
            "+".join(f"{share:.3g} " * (share != 1).item() + name for name, share in mix if share) or "control"
            for mix in parts
        ]

    @property
    def cells(self) -> NDArray[np.str_]:
        """The name of each cell's condition, which is empty where it is not measured."""
        numbers, names = self.conditions
        return np.array([*names, ""])[numbers]

    @cached_property
    def exposure(self) -> NDArray[np.int64]:
        if self.stated_exposure is not None:
            return self.stated_exposure
        return np.stack([exposure_times(each) for each in np.moveaxis(self.schedules, 2, 0)], axis=2)

    @cached_property
    def sequences(self) -> DistinctRows:
        return distinct_rows(self.schedules.reshape(len(self.shares), -1))

    def sequences_by(self, strata: Any) -> DistinctRows:
        return self.sequences if strata is None else distinct_rows(np.column_stack([self.sequences.which, strata]))

    def of_rows(self, rows: Any) -> "Treatments":
        return Treatments(self.names, self.shares[rows], self.measured[rows])

    def by_cell(self, size: Any) -> Floats:
        """From one size for all clusters, for each cluster or for each cell. It is 0 where a cell is not measured."""
        return np.where(self.measured, size[:, None] if np.ndim(size) == 1 else size, 0.0)

    def mean_of(self, size: Any) -> float:
        return size if np.ndim(size) == 0 else float(np.mean(size if size.ndim == 1 else size[self.measured]))


def latest_measured(measured: NDArray[np.bool_]) -> NDArray[np.intp]:
    """For each cell, the last measured period up to it, or else the first measured period."""
    first = measured.argmax(axis=1)[:, None]
    return np.maximum.accumulate(np.where(measured, np.arange(measured.shape[1]), first), axis=1)


def gaps(measured: NDArray[np.bool_]) -> NDArray[np.intp]:
    latest = latest_measured(measured)
    return np.diff(latest, axis=1, prepend=latest[:, :1])


def earliest_first(schedule: Floats) -> NDArray[np.intp]:
    """The clusters, in the order in which they are first seen under treatment."""
    treated = np.column_stack([schedule > 0, np.ones(len(schedule))])
    return np.argsort(treated.argmax(axis=1), kind="stable")
