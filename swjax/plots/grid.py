"""`power_grid` as an array that may have holes, since the valid region is seldom a rectangle."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from ..planning.grid import grid_columns
from ..planning.planned_trial import PlannedTrial
from ..support.checks import Floats

Grid = Mapping[str, Floats]

_CORRELATIONS = {"tau", "between_period", "within_individual"}
_FEWEST_POINTS = 15


def resolution(planned: PlannedTrial, most: int) -> int:
    """Points along an axis. Fewer when each is costly, or a large trial would take minutes."""
    return min(max(math.isqrt(planned.formula.affordable), _FEWEST_POINTS), most)


def tabulate(
    planned: PlannedTrial, grid: Grid, *, column: str = "power", holes: bool = True, limits: bool = True
) -> Floats:
    """An array with an axis for each input. An invalid point is NaN, or without `holes` an error."""
    # A point that is inside the region only by rounding has no usable variance.
    nudged = {name: values * (1 + 1e-12 * (name in _CORRELATIONS)) for name, values in grid.items()}
    columns = grid_columns(planned, nudged, holes=holes, limits=limits)
    return columns[column].reshape([len(values) for values in grid.values()])


def trimmed(grid: Grid, table: Floats, given: Collection[str]) -> tuple[dict[str, Floats], Floats]:
    """Cut each default range back to where it has valid points. Values that the user gave stay."""
    kept = dict(grid)
    for axis, name in enumerate(grid):
        valid = np.isfinite(np.moveaxis(table, axis, 0)).reshape(len(grid[name]), -1).any(axis=1)
        if name not in given:
            kept[name], table = grid[name][valid], table.compress(valid, axis=axis)
    return kept, table
