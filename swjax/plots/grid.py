"""`power_grid` as an array that may have holes, since the valid region is seldom a rectangle."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..planning.grid import grid_columns
from ..planning.planned_trial import PlannedTrial
from ..planning.varied_inputs import crossed, evaluate, varying
from ..planning.workload import numbers_per_point
from ..support.checks import Floats
from ..support.errors import SwjaxError

Grid = Mapping[str, Floats]

_CORRELATIONS = {"tau", "between_period", "within_individual"}
_NUMBERS_PER_SURFACE = 60_000_000
_FEWEST_POINTS = 21


def resolution(planned: PlannedTrial, most: int) -> int:
    """Points along an axis. Fewer when each is costly, or a large trial would take minutes."""
    affordable = math.isqrt(_NUMBERS_PER_SURFACE // numbers_per_point(planned.inputs))
    return min(max(affordable, _FEWEST_POINTS), most)


def _validity(planned: PlannedTrial, grid: Grid) -> Any:
    varied = {name: values for name, values in grid.items() if name != "clusters"}
    points = crossed(varied)
    # A point that is inside the region only by rounding has no usable variance.
    points |= {name: points[name] * (1 + 1e-9) for name in points.keys() & _CORRELATIONS}
    found, valid = evaluate(varying(planned, varied), points)
    valid &= np.isfinite(found.variance)
    shape = [len(values) if name in varied else 1 for name, values in grid.items()]
    return np.broadcast_to(valid.reshape(shape), [len(values) for values in grid.values()])


def tabulate(planned: PlannedTrial, grid: Grid, *, column: str = "power", holes: bool = True) -> Floats:
    """An array with an axis for each input. An invalid point is NaN, or without `holes` an error."""

    def values_on(part: Grid) -> Floats:
        return grid_columns(planned, part)[column]

    try:
        return values_on(grid).reshape([len(values) for values in grid.values()])
    except SwjaxError:
        if not holes:
            raise
    valid = _validity(planned, grid)
    table = np.full(valid.shape, np.nan)
    *outer, inner = grid
    for row in np.ndindex(valid.shape[:-1]):
        if valid[row].any():
            fixed = {name: grid[name][[index]] for name, index in zip(outer, row, strict=True)}
            table[row][valid[row]] = values_on(fixed | {inner: grid[inner][valid[row]]})
    return table


def trimmed(grid: Grid, table: Floats, given: Collection[str]) -> tuple[dict[str, Floats], Floats]:
    """Cut each default range back to where it has valid points. Values that the user gave stay."""
    kept = dict(grid)
    for axis, name in enumerate(grid):
        valid = np.isfinite(np.moveaxis(table, axis, 0)).reshape(len(grid[name]), -1).any(axis=1)
        if name not in given:
            kept[name], table = grid[name][valid], table.compress(valid, axis=axis)
    return kept, table
