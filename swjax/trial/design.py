"""Who is measured when, and under which condition."""

import sys
import zlib
from collections.abc import Callable, Mapping, Set
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..messages.errors import DESIGN_RANGES, Floats, SwjaxError, as_floats, check_number, check_range, check_whole
from ..messages.report import listed
from ..schedules.allocations import Space, packed, unpacked
from ..schedules.mean_choice import MeanChoice
from ..schedules.rank import contrasts_treatment
from ..schedules.treatments import TREATMENT, Treatments, label_codes

MOST_CLUSTERS, MOST_PERIODS = 1_000_000, 200
_MOST_CELLS, _MOST_TREATMENTS = 20_000_000, 20
_TAKEN_NAMES = "cluster", "subcluster", "stratum", "individual", "period", "y", "person_time", "control"
"""The other columns of a simulated data set, and the lack of any treatment."""


# A design that swjax 0.3.0 pickled holds its `DistinctRows` under this name.
sys.modules["swjax.numpy_maths.rows"] = sys.modules[Treatments.__module__]


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A schedule, and the number of people who follow it.

    Args:
        schedule: Clusters x periods. 0 is control, 1 treated, a fraction a partial effect, NaN not measured.
            It may have at most a million clusters, 200 periods, and 20 million cells. For several treatments, it is a
            dict with such a schedule for each of up to 20 names. They may overlap.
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
        check = _checked_schedules if isinstance(self.schedule, Mapping) else _checked_schedule
        object.__setattr__(self, "schedule", check(self.schedule))
        _check_effects_identified(self._treatments)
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
        return len(self.measured)

    @property
    def periods(self) -> int:
        """The number of periods."""
        return self.measured.shape[1]

    @property
    def measured(self) -> NDArray[np.bool_]:
        """For each cluster and period, whether it is measured."""
        return self._treatments.measured.copy()

    @property
    def cell_sizes(self) -> Floats:
        """People in each cell, over all its subclusters and before any dropout, and 0 where it is not measured."""
        return stated_sizes(self) * subcluster_count(self)

    @property
    def sequences(self) -> Any:
        """The distinct rows of the schedule. With several treatments, it is a dict too."""
        return each_schedule(self, itemgetter(self._treatments.sequences.first))

    @property
    def clusters_per_sequence(self) -> tuple[int, ...]:
        """How many clusters follow each of the `sequences`."""
        return tuple(self._treatments.sequences.counts.tolist())

    @cached_property
    def _treatments(self) -> Treatments:
        return Treatments.of(self.schedule if isinstance(self.schedule, Mapping) else {TREATMENT: self.schedule})

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def to_dict(self) -> dict[str, Any]:
        """The arguments that make this design, with None for NaN."""
        levels = {"subclusters": self.subclusters, "strata": self.strata and list(self.strata)}
        levels["allocations"] = None if self.allocations is None else packed(self.allocations)
        return {
            "schedule": each_schedule(self, lambda cells: np.where(np.isnan(cells), np.array(None), cells).tolist()),
            "size": np.asarray(self.size).tolist(),
            "dropout": self.dropout,
            "churn": self.churn,
            "size_cv": self.size_cv,
            **{name: value for name, value in levels.items() if value is not None},
        }

    def __eq__(self, other: object) -> bool:
        same_order = isinstance(other, Design) and self._treatments.names == other._treatments.names
        return same_order and self.to_dict() == other.to_dict()  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash((self.measured.shape, self.cell_sizes.tobytes()))

    def __repr__(self) -> str:
        extras = "".join(
            f", {n}={getattr(self, n):g}" for n in ("dropout", "churn", "size_cv", "subclusters") if getattr(self, n)
        )
        extras += f", {len(self._treatments.names)} treatments" * self._treatments.several
        extras += "" if self.strata is None else f", {len(set(self.strata))} strata"
        extras += "" if self.allocations is None else f", {len(self.allocations):,} allocations"
        size = f"size={self.size:g}" if np.ndim(self.size) == 0 else "unequal sizes"
        return f"Design({self.clusters} clusters x {self.periods} periods, {size}{extras})"


def each_schedule(design: Design, change: Callable[[Floats], Any]) -> Any:
    """A function of its schedule, or a dict with that of each treatment's."""
    schedule = design.schedule
    return {name: change(cells) for name, cells in schedule.items()} if isinstance(schedule, dict) else change(schedule)


def with_rows(design: Design, rows: Any) -> Design:
    """The design whose clusters are like these of its own."""
    if design.allocations is not None and not np.array_equal(rows, np.arange(design.clusters)):
        raise SwjaxError(
            "The clusters of this design have been randomised under a constraint, so they cannot be added, moved "
            "or left out. Use the design from before the randomisation."
        )
    size, strata = design.size[rows] if np.ndim(design.size) else design.size, design.strata
    return replace(
        design,
        schedule=each_schedule(design, itemgetter(rows)),
        size=size,
        strata=strata and [strata[row] for row in rows],
    )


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
    return schedule


def _checked_schedules(given: Mapping[Any, Any]) -> dict[str, Floats]:
    if not 0 < len(given) <= _MOST_TREATMENTS:
        raise SwjaxError(f"schedule names {len(given)} treatments. Give from 1 to {_MOST_TREATMENTS}.")
    schedules: dict[str, Floats] = {}
    for name, schedule in given.items():
        if not isinstance(name, str) or not name.strip() or name in _TAKEN_NAMES:
            raise SwjaxError(
                f"A treatment cannot be named {name!r}. Give it a word other than {listed(_TAKEN_NAMES, 'or')}."
            )
        try:
            schedules[name] = own = _checked_schedule(schedule)
        except SwjaxError as error:
            raise SwjaxError(f"For the treatment {name!r}: {error}") from None
        first, cells = next(iter(schedules.items()))
        if not np.array_equal(np.isnan(own), np.isnan(cells)):
            raise SwjaxError(
                f"The schedules of {first!r} and {name!r} must have the same clusters and periods, and leave out the "
                "same cells. Write 0 where a measured cell does not have a treatment."
            )
    check_cells(len(cells), cells.shape[1] * len(schedules))
    return schedules


def _check_effects_identified(treatments: Treatments) -> None:
    if treatments.several:
        MeanChoice().terms(treatments.of_rows(treatments.sequences.first))
    elif not contrasts_treatment(treatments.any, treatments.measured):
        raise SwjaxError(
            "The effect is confounded with time: in every period, all measured clusters have the same treatment. "
            "Stagger the schedule so that some period has both control and treated clusters."
        )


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
