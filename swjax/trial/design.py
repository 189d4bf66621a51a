"""Who is measured when, and under which condition."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..numpy_maths.rows import DistinctRows, distinct_rows
from ..support.checks import DESIGN_RANGES, Floats, as_floats, check_number, check_range
from ..support.errors import SwjaxError

MOST_PERIODS = 200
_MOST_CELLS = 20_000_000


def contrasts_treatment(schedule: Floats, present: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Whether some period has cells that differ in treatment. `present` is (..., clusters, periods)."""
    highest = np.where(present, schedule, -np.inf).max(axis=-2)
    return np.any(highest > np.where(present, schedule, np.inf).min(axis=-2), axis=-1)


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A schedule, and the number of people who follow it.

    Args:
        schedule: Clusters x periods. 0 is control, 1 treated, a fraction a partial effect, NaN not measured.
        size: People per cluster-period: one number, one per cluster, or (cross-sectional) one per cell.
        dropout: The chance per period, after a cluster's first measurement, that a member leaves for good.
        churn: The share of members that any two periods do not have in common.
        size_cv: The coefficient of variation of cluster sizes that are not yet known; `size` is their mean.

    Examples:
        >>> import swjax as sw
        >>> sw.Design([[0, 1, 1], [0, 0.5, 1], [0, 0, None]], size=[20, 35, 12])
        Design(3 clusters x 3 periods, unequal sizes)
    """

    schedule: Any
    size: Any
    _: KW_ONLY
    dropout: float = 0.0
    churn: float = 0.0
    size_cv: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "schedule", _checked_schedule(self.schedule))
        object.__setattr__(self, "size", _checked_size(self.size, self.measured))
        for name in ("dropout", "churn", "size_cv"):
            object.__setattr__(self, name, check_number(name, getattr(self, name), DESIGN_RANGES[name]))
        if self.size_cv and np.ndim(self.size):
            raise SwjaxError("Give either the sizes themselves, or one mean size with size_cv=, but not both.")

    @property
    def clusters(self) -> int:
        """The number of clusters."""
        return len(self.schedule)

    @property
    def periods(self) -> int:
        """The number of periods."""
        return self.schedule.shape[1]

    @property
    def measured(self) -> NDArray[np.bool_]:
        """For each cluster and period, whether it is measured."""
        return ~np.isnan(self.schedule)

    @property
    def cell_sizes(self) -> Floats:
        """People in each cell before any dropout, and 0 where it is not measured."""
        size = np.asarray(self.size, dtype=float)
        return np.where(self.measured, size[:, None] if size.ndim == 1 else size, 0.0)

    @property
    def sequences(self) -> Floats:
        """The distinct rows of the schedule."""
        return self.schedule[self._sequence_rows.first]

    @property
    def clusters_per_sequence(self) -> tuple[int, ...]:
        """How many clusters follow each of the `sequences`."""
        return tuple(self._sequence_rows.counts.tolist())

    @cached_property
    def _sequence_rows(self) -> DistinctRows:
        return distinct_rows(self.schedule)

    def to_dict(self) -> dict[str, Any]:
        """The arguments that make this design, with None for NaN."""
        return {
            "schedule": [[None if np.isnan(cell) else cell for cell in row] for row in self.schedule.tolist()],
            "size": np.asarray(self.size).tolist(),
            "dropout": self.dropout,
            "churn": self.churn,
            "size_cv": self.size_cv,
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.schedule.shape, self.cell_sizes.tobytes()))

    def __repr__(self) -> str:
        extras = "".join(f", {n}={getattr(self, n):g}" for n in ("dropout", "churn", "size_cv") if getattr(self, n))
        size = f"size={self.size:g}" if np.ndim(self.size) == 0 else "unequal sizes"
        return f"Design({self.clusters} clusters x {self.periods} periods, {size}{extras})"


def sequence_rows(design: Design) -> DistinctRows:
    return design._sequence_rows


def mean_size(design: Design) -> float:
    if np.ndim(design.size) == 0:
        return design.size
    return float(np.mean(design.size if np.ndim(design.size) == 1 else design.size[design.measured]))


def check_cells(clusters: int, periods: int) -> None:
    if clusters * periods > _MOST_CELLS:
        raise SwjaxError(
            f"{clusters:,} clusters over {periods} periods would take too much memory and time: the limit is "
            f"{_MOST_CELLS:,} cluster-periods. Merge periods. To plan for more clusters, use power_grid(clusters=)."
        )


def _checked_schedule(given: Any) -> Floats:
    schedule = as_floats("schedule", given)
    if schedule.ndim != 2 or not schedule.size:
        raise SwjaxError(
            f"schedule must have a row for each cluster and a column for each period, not shape {schedule.shape}. "
            "For numbers of clusters at each step, use stepped_wedge."
        )
    if schedule.shape[1] > MOST_PERIODS:
        raise SwjaxError(
            f"schedule has {schedule.shape[1]} periods, and the limit is {MOST_PERIODS}. Are its rows clusters?"
        )
    check_cells(*schedule.shape)
    for cluster, period in np.argwhere((schedule < 0) | (schedule > 1))[:1]:
        raise SwjaxError(
            f"schedule has {schedule[cluster, period]:g} for cluster {cluster + 1} in period {period + 1}. "
            "Use 0 for control, 1 for treated, a fraction for a partial effect, and NaN for not measured."
        )
    measured = ~np.isnan(schedule)
    for cluster in np.flatnonzero(~measured.any(axis=1))[:1]:
        raise SwjaxError(f"Cluster {cluster + 1} of the schedule is never measured. Remove its row.")
    if not contrasts_treatment(schedule, measured):
        raise SwjaxError(
            "The effect is confounded with time: in every period, all measured clusters have the same treatment. "
            "Stagger the schedule so that some period has both control and treated clusters."
        )
    return schedule


def _checked_size(given: Any, measured: NDArray[np.bool_]) -> Any:
    size, allowed = as_floats("size", given), DESIGN_RANGES["size"]
    if size.ndim == 0:
        number = check_number("size", given, allowed)
        return int(number) if number.is_integer() else number
    if size.shape == measured.shape:
        hint = "Mark a cell that is not measured with NaN in the schedule."
        check_range("size", size[measured], allowed._replace(meaning=hint))
        return as_floats("size", np.where(measured, size, 0))
    if size.shape != measured.shape[:1]:
        raise SwjaxError(
            f"size has shape {size.shape}. Give one number, one for each of the {len(measured)} clusters, "
            f"or one for each cell, {measured.shape}."
        )
    return check_range("size", size, allowed)
