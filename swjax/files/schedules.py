"""The files that describe a design."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..messages.report import Lines
from ..trial.fields import listed_labels, schedule_files
from .matrices.schedule import read_schedule
from .matrices.sizes import in_order_of, read_sizes
from .matrices.treatments import from_files, from_named_cells
from .overview import schedules_overview
from .randomisation import Randomisation
from .records.labels import in_one_spelling
from .tables.reading import reading

_MOST_WORDS_IN_A_NAME = 3


class DesignFiles(NamedTuple):
    arrays: dict[str, Any]  # "schedule", "sizes" and "strata", where they were given
    overview: Lines  # the schedule that was read
    paths: list[Path]


def _treatments_named(values: Mapping[str, Any]) -> list[str]:
    effects = values.get("effect") or values.get("treated_mean")
    return listed_labels(values.get("treatments") or "") or [*(effects if isinstance(effects, Mapping) else ())]


def read_design_files(values: Mapping[str, Any], folder: Path) -> DesignFiles:
    """From a trial's fields as the user wrote them. The files are read together, so that sizes are matched by label.

    `strata` is a column of the schedule, or a list of labels.
    """
    schedule, sizes, strata, record = map(values.get, ("schedule", "sizes", "strata", "randomisation"))
    arrays: dict[str, Any] = {"as_written": None}
    overview, matrix, several = [], None, {name: folder / path for name, path in schedule_files(schedule or "").items()}
    with reading(listed_labels(values.get("as_written") or "")) as notes:
        is_list = strata is not None and (len(listed_labels(strata)) > _MOST_WORDS_IN_A_NAME or "," in strata)
        if strata is not None and is_list:
            arrays["strata"] = in_one_spelling("strata", listed_labels(strata))
        if schedule is not None:
            column, cells = None if is_list else strata, None
            if several:
                matrix, cells = from_files(several, column)
            elif names := _treatments_named(values):
                (matrix, cells), arrays["treatments"] = from_named_cells(folder / schedule, names, column), None
            else:
                matrix = read_schedule(folder / schedule, column)
            arrays |= {} if is_list or matrix.strata is None else {"strata": matrix.strata}
            clusters = max(matrix.labels, key=lambda labels: len(set(labels)), default=[])
            arrays["schedule"] = cells or matrix.values
            overview = schedules_overview(cells or {"": matrix.values}, clusters, matrix.periods)
        if record is not None:
            arrays["randomisation"] = Randomisation.load(folder / record).design
        if sizes is not None:
            arrays["sizes"] = in_order_of(matrix, read_sizes(folder / sizes))
    paths = [*several.values(), *(folder / path for path in (None if several else schedule, sizes, record) if path)]
    return DesignFiles(arrays, overview + [("note", note) for note in notes], paths)
