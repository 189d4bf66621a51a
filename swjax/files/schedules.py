"""The files that describe a design."""

from typing import NamedTuple

import numpy as np

from .matrices.schedule import read_schedule
from .matrices.sizes import in_order_of, read_sizes
from .overview import Rows, schedule_overview
from .tables.sources import FilePath


class DesignFiles(NamedTuple):
    arrays: dict[str, np.ndarray]  # "schedule" and "sizes", where they were given
    overview: Rows  # the schedule that was read


def read_design_files(schedule: FilePath | None, sizes: FilePath | None) -> DesignFiles:
    """Both files are read together, so that sizes are matched to the schedule by label."""
    arrays, overview, matrix = {}, [], None
    if schedule is not None:
        matrix = read_schedule(schedule)
        clusters = max(matrix.labels, key=lambda labels: len(set(labels)), default=[])
        arrays["schedule"], overview = matrix.values, schedule_overview(matrix.values, clusters, matrix.periods)
    if sizes is not None:
        arrays["sizes"] = in_order_of(matrix, read_sizes(sizes))
    return DesignFiles(arrays, overview)
