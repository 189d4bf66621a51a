"""The files that describe a design."""

from typing import Any, NamedTuple

from ..messages.report import Lines
from ..trial.fields import listed_labels
from .matrices.schedule import read_schedule
from .matrices.sizes import in_order_of, read_sizes
from .overview import schedule_overview
from .randomisation import Randomisation
from .records.labels import in_one_spelling
from .tables.reading import reading
from .writing import FilePath

_MOST_WORDS_IN_A_NAME = 3


class DesignFiles(NamedTuple):
    arrays: dict[str, Any]  # "schedule", "sizes" and "strata", where they were given
    overview: Lines  # the schedule that was read


def read_design_files(
    schedule: FilePath | None,
    sizes: FilePath | None,
    strata: str | None = None,
    as_written: str | None = None,
    randomisation: FilePath | None = None,
) -> DesignFiles:
    """Both files are read together, so that sizes are matched to the schedule by label.

    `strata` is what the user gave as such: a column of the schedule, or a list of labels.
    """
    arrays: dict[str, Any] = {}
    overview, matrix = [], None
    with reading(listed_labels(as_written or "")) as notes:
        is_list = strata is not None and (len(listed_labels(strata)) > _MOST_WORDS_IN_A_NAME or "," in strata)
        if strata is not None and is_list:
            arrays["strata"] = in_one_spelling("strata", listed_labels(strata))
        if schedule is not None:
            matrix = read_schedule(schedule, None if is_list else strata)
            arrays |= {} if is_list or matrix.strata is None else {"strata": matrix.strata}
            clusters = max(matrix.labels, key=lambda labels: len(set(labels)), default=[])
            arrays["schedule"], overview = matrix.values, schedule_overview(matrix.values, clusters, matrix.periods)
        if randomisation is not None:
            arrays["randomisation"] = Randomisation.load(randomisation).design
        if sizes is not None:
            arrays["sizes"] = in_order_of(matrix, read_sizes(sizes))
    return DesignFiles(arrays, overview + [("note", note) for note in notes])
