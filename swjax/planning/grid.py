"""Power over every combination of some inputs."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ..support.checks import as_floats, check_whole
from ..support.errors import SwjaxError
from ..trial.trial import Trial
from .planned_trial import Question
from .varied_inputs import crossed, effects_at, point_count, powers_at, prepared, split_options, variances_at

_MOST_POINTS = 50_000_000


def power_grid(trial: Trial, **inputs: Any) -> pd.DataFrame:
    """Power for every combination of the values given, one row each: `power_grid(trial, tau=[...], rho=[...])`.

    Any input of `Trial.replace` can vary, and so can `clusters`, which keeps the design's proportions even
    where that means fractions of a cluster. Unequal sizes keep their ratios about each `size`, and control
    means their trend about each `control_mean`. The options of `power` apply.
    """
    options, given = split_options(inputs)
    axes = {name: np.atleast_1d(as_floats(name, values)) for name, values in given.items()}
    for name, values in axes.items():
        if values.ndim > 1 or not values.size:
            raise SwjaxError(f"{name} must be a list of one or more values, not an array of shape {values.shape}.")
    if (count := math.prod(map(len, axes.values()))) > _MOST_POINTS:
        raise SwjaxError(f"The grid has {count:,} points, and the limit is {_MOST_POINTS:,}. Use fewer values.")
    question = prepared(Question(trial, **options), {n: v for n, v in axes.items() if n != "clusters"})

    columns = crossed(axes)
    clusters = columns.get("clusters", np.array([trial.design.clusters]))
    totals, which = np.unique(clusters, return_inverse=True)
    tests = [question.wald_for(check_whole("clusters", total, 2)) for total in totals]
    points = {name: values for name, values in columns.items() if name != "clusters"}
    variances = variances_at(question, points) * (trial.design.clusters / clusters)
    variances = np.broadcast_to(variances, point_count(columns))
    critical = np.array([test.critical for test in tests])[which]
    dof = None if question.test == "z" else np.array([test.dof for test in tests])[which]
    powers = powers_at(effects_at(question, columns), variances, critical, dof, question.both_tails)
    frame = pd.DataFrame({**columns, "power": powers, "variance": variances})
    return frame.astype({"clusters": int}) if "clusters" in columns else frame
