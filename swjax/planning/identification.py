"""The forecasts of designs that have lost some clusters or cells, and so may not identify every coefficient."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.planning.forecast import Forecast
from ..trial.arrays import cluster_kinds
from ..trial.design import sequence_rows
from . import kernels
from .kernels import ForecastArrays
from .planned_trial import PlannedTrial
from .varied_inputs import in_blocks, lanes_for

_NEGLIGIBLE = 1e-9


def _independent_columns(gram: Any, contrast: Any) -> tuple[Any, Any]:
    """For matrices X'X, (lanes, p, p): the columns that earlier ones do not span, and whether they give c' theta."""
    rows = np.concatenate([gram, np.broadcast_to(contrast, gram[:, :1].shape)], axis=1)
    kept = np.empty(gram.shape[:2], bool)
    for k in range(len(contrast)):
        pivot = rows[:, k, k]
        kept[:, k] = pivot > _NEGLIGIBLE * gram[:, k, k]
        pivot_row = rows[:, k, k:] / np.where(kept[:, k], pivot, np.inf)[:, None]
        rows[:, k + 1 :, k:] -= rows[:, k + 1 :, k, None] * pivot_row[:, None]
    return kept, np.abs(rows[:, -1]).max(axis=1) < 1e3 * _NEGLIGIBLE


def essential_cluster(planned: PlannedTrial) -> int | None:
    """The first cluster without which the estimand is not identified, if there is one."""
    design = planned.trial.design
    sequences, model = sequence_rows(design), planned.inputs.model
    lone = np.flatnonzero(sequences.counts == 1)
    if not len(lone):
        return None
    seen = (
        np.asarray(model.design)[cluster_kinds(design).which[sequences.first]]
        * design.measured[sequences.first, :, None]
    )
    others = (lone[:, None] != np.arange(len(seen))) * 1.0
    _, identified = _independent_columns(np.tensordot(others, seen.swapaxes(1, 2) @ seen, 1), model.contrast)
    return None if identified.all() else int(sequences.first[lone[identified.argmin()]])


def _without_redundant_columns(inputs: ForecastArrays) -> tuple[ForecastArrays, Any]:
    plan: Any = inputs.trial.plan
    model: Any = inputs.model
    present = (plan.size > 0) & (plan.weight > 0)[:, None]
    seen = np.moveaxis(model.design * present[:, :, None], -1, 0)
    cells = seen.reshape(len(seen), -1, seen.shape[-1])
    kept, identified = _independent_columns(cells.swapaxes(1, 2) @ cells, model.contrast[:, 0])
    model = model._replace(design=model.design * kept.T, contrast=model.contrast * kept.T)
    return inputs._replace(model=model), identified


def reduced_forecasts(
    planned: PlannedTrial, count: int, block: Callable[[Any], ForecastArrays]
) -> tuple[Forecast, Any]:
    """The forecast of each of `count` designs, and whether it identifies the estimand.

    `block(indices)` gives the inputs of some designs, one in each lane.
    """

    def evaluate(indices: Any) -> Any:
        inputs, identified = _without_redundant_columns(block(indices))
        return kernels.forecasts(planned.forecast_options, inputs), identified

    return in_blocks(evaluate, count, lanes_for(block(np.zeros(1, int)), count))
