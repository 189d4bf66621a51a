"""Who is measured when, and under which condition."""

import sys
import zlib
from collections.abc import Mapping, Set
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..messages.errors import DESIGN_RANGES, Floats, SwjaxError, as_floats, check_number, check_range, check_whole
from ..schedules.allocations import Space, packed, unpacked
from ..schedules.terms import contrasts_treatment
from ..schedules.treatments import TREATMENT, Treatments, label_codes

MOST_CLUSTERS, MOST_PERIODS = 1_000_000, 200
_MOST_CELLS = 20_000_000


# A design that swjax 0.3.0 pickled holds its `DistinctRows` under this name.
sys.modules["swjax.numpy_maths.rows"] = sys.modules[Treatments.__module__]


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A schedule, and the number of people who follow it.

    Args:
        schedule: Clusters x periods. 0 is control, 1 treated, a fraction a partial effect, NaN not measured.
            It may have at most a million clusters, 200 periods, and 20 million cells.
        size: People per cluster-period: one number, one per cluster, or (cross-sectional) one per cell.
        dropout: The chance per period, after a cluster's first measurement, that a member leaves for good.
        churn: The share of members that any two periods do not have in common.
        size_cv: The coefficient of variation of cluster sizes that are not yet known; `size` is their mean, which
            may differ between the sequences.
        subclusters: How many each cluster has, such as the wards of a hospital. `size` then counts the people of one.
        strata: A label for each cluster. Clusters are randomised within their strata.
        allocations: Those that a constrained randomisation allowed, as `Randomisation.design` gives them. Each row
            has every cluster's place in `sequences`, from 1.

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
    subclusters: int | None = None
    strata: Any = None
    allocations: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "schedule", _checked_schedule(self.schedule))
        object.__setattr__(self, "size", _checked_size(self.size, self.measured))
        for name in ("dropout", "churn", "size_cv"):
            object.__setattr__(self, name, check_number(name, getattr(self, name), DESIGN_RANGES[name]))
        if self.subclusters is not None:
            most = int(DESIGN_RANGES["subclusters"].high)
            object.__setattr__(self, "subclusters", check_whole("subclusters", self.subclusters, 1, most))
        if self.strata is not None:
            object.__setattr__(self, "strata", _checked_strata(self.strata, self.clusters))
        if self.allocations is not None:
            object.__setattr__(self, "allocations", _checked_allocations(self))
        if self.size_cv and np.ndim(self.size) and not has_sizes_by_sequence(self):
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
        """People in each cell, over all its subclusters and before any dropout, and 0 where it is not measured."""
        return stated_sizes(self) * subcluster_count(self)

    @property
    def sequences(self) -> Floats:
        """The distinct rows of the schedule."""
        return self.schedule[self._treatments.sequences.first]

    @property
    def clusters_per_sequence(self) -> tuple[int, ...]:
        """How many clusters follow each of the `sequences`."""
        return tuple(self._treatments.sequences.counts.tolist())

    @cached_property
    def _treatments(self) -> Treatments:
        return Treatments.of({TREATMENT: self.schedule})

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def to_dict(self) -> dict[str, Any]:
        """The arguments that make this design, with None for NaN."""
        levels = {"subclusters": self.subclusters, "strata": self.strata and list(self.strata)}
        levels["allocations"] = None if self.allocations is None else packed(self.allocations)
        return {
            "schedule": [[None if np.isnan(cell) else cell for cell in row] for row in self.schedule.tolist()],
            "size": np.asarray(self.size).tolist(),
            "dropout": self.dropout,
            "churn": self.churn,
            "size_cv": self.size_cv,
            **{name: value for name, value in levels.items() if value is not None},
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.schedule.shape, self.cell_sizes.tobytes()))

    def __repr__(self) -> str:
        extras = "".join(
            f", {n}={getattr(self, n):g}" for n in ("dropout", "churn", "size_cv", "subclusters") if getattr(self, n)
        )
        extras += "" if self.strata is None else f", {len(set(self.strata))} strata"
        extras += "" if self.allocations is None else f", {len(self.allocations):,} allocations"
        size = f"size={self.size:g}" if np.ndim(self.size) == 0 else "unequal sizes"
        return f"Design({self.clusters} clusters x {self.periods} periods, {size}{extras})"


def with_rows(design: Design, rows: Any) -> Design:
    """The design whose clusters are like these of its own."""
    if design.allocations is not None and not np.array_equal(rows, np.arange(design.clusters)):
        raise SwjaxError(
            "The clusters of this design have been randomised under a constraint, so they cannot be added, moved "
            "or left out. Use the design from before the randomisation."
        )
    size, strata = design.size[rows] if np.ndim(design.size) else design.size, design.strata
    return replace(design, schedule=design.schedule[rows], size=size, strata=strata and [strata[row] for row in rows])


def has_sizes_by_sequence(design: Design) -> bool:
    """Whether they are a plan for each sequence, and not the known sizes of the clusters."""
    (first, _, which), size = design._treatments.sequences, design.size
    return (
        bool(np.ndim(size)) and np.array_equal(size, size[first[which]]) and (size.ndim > 1 or len(first) < len(which))
    )


def space_of(design: Design) -> Space | None:
    drawn = design._treatments.sequences.which.astype(np.int32)
    return None if design.allocations is None else Space(design.allocations - 1, drawn)


def subcluster_count(design: Design) -> int:
    return design.subclusters or 1


def treatments_of(design: Design) -> Treatments:
    return design._treatments


def stratum_codes(design: Design) -> NDArray[np.intp]:
    """From 0, in order of first appearance. Without strata, all clusters have 0."""
    return np.zeros(design.clusters, int) if design.strata is None else label_codes(design.strata)[0]


def stated_sizes(design: Design) -> Floats:
    """`size` for each cell, and 0 where it is not measured."""
    return design._treatments.by_cell(design.size)


def mean_size(design: Design) -> float:
    return design._treatments.mean_of(design.size)


def check_cells(clusters: int, periods: int) -> None:
    if clusters > MOST_CLUSTERS:
        raise SwjaxError(f"The design has {clusters:,} clusters, and the limit is {MOST_CLUSTERS:,}. Use fewer.")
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


def _checked_strata(given: Any, clusters: int) -> tuple[Any, ...]:
    listed = np.iterable(given) and not isinstance(given, str | bytes | Mapping | Set)
    labels = tuple(label.item() if isinstance(label, np.generic) else label for label in given) if listed else ()
    if len(labels) != clusters:
        found = f"it has {len(labels)}" if listed else f"it is {given!r:.60}"
        raise SwjaxError(f"strata must list a label for each of the {clusters} clusters, in their order, but {found}.")
    for cluster, label in enumerate(labels, 1):
        if not isinstance(label, str | int | float) or label != label or label == "":
            raise SwjaxError(
                f"The stratum of cluster {cluster} is {label!r:.40}. Give each cluster a word or a number."
            )
    return labels


def _checked_allocations(design: Design) -> Any:
    given, own = design.allocations, design._treatments.sequences.which + 1
    try:
        allowed = unpacked(given, design.clusters) if isinstance(given, str) else np.array(given, np.int32)
        apart = stratum_codes(design) * (own.max() + 1)
        if (np.sort(allowed + apart, axis=1) == np.sort(own + apart)).all() and (allowed == own).all(axis=1).any():
            allowed.flags.writeable = False
            return allowed
    except (ValueError, TypeError, zlib.error):
        pass
    raise SwjaxError(
        "Each row of allocations must deal the design's sequences to its clusters within their strata, and one "
        "row must be the design's own. Take the design from a Randomisation, and leave its schedule and its "
        "strata as they are."
    )
