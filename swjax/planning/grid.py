"""Power over every combination of some inputs."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..messages.errors import Floats, SwjaxError, as_floats, check_whole, warn
from ..model.accuracy import scan_cautions
from ..trial.analysis import Analysis, Dof, TestName, named_test, overridden
from ..trial.cautions import analysis_cautions, bias_cautions, side_cautions
from ..trial.correlations import StructureLike
from ..trial.lowering import chosen_for
from ..trial.planned_trial import MOST_POINTS, PlannedTrial, planning_verb
from ..trial.trial import Trial
from .varied_inputs import crossed, forecasts_at, point_count, powers_at, true_effects_at, varying


def grid_columns(
    planned: PlannedTrial, axes: Mapping[str, Floats], *, holes: bool = False, limits: bool = True
) -> dict[str, Any]:
    """The columns of `power_grid`. `holes` and `limits` are as in `forecasts_at`."""
    planned = varying(planned, {name: values for name, values in axes.items() if name != "clusters"})
    columns: dict[str, Any] = crossed(axes)
    points, count = dict(columns), point_count(columns)
    if "clusters" in columns:
        for total in axes["clusters"]:
            check_whole("clusters", total, 2)
        columns["clusters"], fewest = columns["clusters"].astype(int), axes["clusters"].min()
        if not planned.is_plain and fewest * planned.truth.identical.counts.min() < planned.clusters:
            planned = replace(planned, varied=planned.varied | {"clusters": (fewest, axes["clusters"].max())})
    # This shortcut spares a compilation.
    shrinking = planned.clusters / points.pop("clusters") if planned.is_plain and "clusters" in points else 1
    found = forecasts_at(planned, points, holes=holes, limits=limits)
    found = jax.tree.map(lambda column: np.broadcast_to(column, count), found)
    found = found._replace(variance=found.variance * shrinking)
    warn(*analysis_cautions(planned, found, int(min(axes.get("clusters", [planned.clusters])))))
    columns |= {"power": powers_at(planned, found, columns.get("clusters")), "variance": found.variance}
    if planned.estimates_other_value:
        columns |= {"expected_effect": found.effect, "true_effect": true_effects_at(planned, points)}
    return columns | ({} if found.dof is None else {"dof": found.dof})


@planning_verb
def power_grid(
    trial: Trial,
    *,
    analysis: Analysis | None = None,
    alpha: float | None = None,
    test: TestName | None = None,
    dof: Dof = None,
    both_tails: bool = False,
    working: StructureLike | None = None,
    **inputs: Any,
) -> pd.DataFrame:
    """The formula's power for every combination of the values given.

    Args:
        trial: The design, the true correlation and the outcome.
        analysis: How the trial will be analysed.
        alpha, test, dof, both_tails, working: As in `power`.
        **inputs: A list of values for any input of `Trial.replace`, or for `clusters`. The clusters keep the
            design's proportions, even where that means fractions of a cluster. Unequal sizes keep their ratios
            about each `size`, and control means keep their trend about each `control_mean`.

    Returns:
        One row for each combination, with `power` and `variance`. Where they are of use, there are also the
        columns `expected_effect`, `true_effect` and `dof`, as in `Power`. Every row has the test that `trial`
        itself has, and `attrs["named_test"]` names it.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> sw.power_grid(trial, size=[21, 22])["power"].round(3).tolist()
        [0.794, 0.805]
    """
    analysis = overridden(analysis, alpha=alpha, test=test, dof=dof, working=working)
    planned = PlannedTrial(trial, chosen_for(trial, analysis, may_grow="clusters" in inputs), both_tails=both_tails)
    axes = {name: np.atleast_1d(as_floats(name, values)) for name, values in inputs.items()}
    for name, values in axes.items():
        if values.ndim > 1 or not values.size:
            raise SwjaxError(f"{name} must be a list of one or more values, not an array of shape {values.shape}.")
    if (count := math.prod(map(len, axes.values()))) > MOST_POINTS:
        raise SwjaxError(f"The grid has {count:,} points, and the limit is {MOST_POINTS:,}. Use fewer values.")
    columns = grid_columns(planned, axes)
    if "true_effect" in columns:
        warn(*bias_cautions(planned, *(columns[name] for name in ("expected_effect", "true_effect", "variance"))))
    warn(*() if "effect" in axes else side_cautions(planned))
    warn(*() if "clusters" in axes else scan_cautions(planned))
    frame = pd.DataFrame(columns)
    frame.attrs |= {"named_test": named_test(planned.analysis), "power_from": "formula"}
    return frame
