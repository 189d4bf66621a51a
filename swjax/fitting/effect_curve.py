"""The effect at each exposure time, and whether it is the same at all of them."""

from typing import Any

import numpy as np
import pandas as pd

from ..messages.errors import SwjaxError
from ..schedules.rank import rank_of
from ..trial.analysis import Analysis
from .estimates import Estimates, contrast_row
from .joint_tests import JointTest, joint_test_of
from .terms import Terms


def _identified_curve(terms: Terms) -> dict[int, np.ndarray]:
    """The contrast of each exposure time that can be told from the trend."""
    return {time: terms.weighing(row) for time, row in terms.mean.curve.items() if time not in terms.mean.unidentified}


def _differences(terms: Terms) -> np.ndarray:
    """A basis of the differences between exposure times."""
    rows = np.diff(np.reshape([*_identified_curve(terms).values()], (-1, len(terms.labels))), axis=0)
    return rows[rank_of(rows @ rows.T).kept] if len(rows) else rows


def _check_has_curve(terms: Terms) -> None:
    if not terms.mean.curve:
        raise SwjaxError(
            "This fit assumes a constant effect, so it has no effect for each exposure time. Fit it with an analysis "
            "that has estimand='average'."
        )


def effect_curve(estimates: Estimates, analysis: Analysis) -> pd.DataFrame:
    terms = estimates.terms
    _check_has_curve(terms)
    curve, rows = _identified_curve(terms), {}
    for time in np.unique(terms.exposure[terms.exposure > 0]).tolist():
        if (weights := curve.get(min(time, analysis.pool_after or time))) is not None:
            rows[time] = contrast_row(estimates.contrast(estimates.linear(weights), analysis))
            rows[time]["clusters"] = int((terms.exposure == time).any(axis=1).sum())
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("exposure_time")


def constant_effect_test(estimates: Estimates) -> JointTest:
    _check_has_curve(estimates.terms)
    if not len(differences := _differences(estimates.terms)):
        raise SwjaxError("This fit has fewer than two effects that can be compared. Raise pool_after=, if it is set.")
    return joint_test_of(estimates, differences)


def can_test_constancy(estimates: Estimates) -> bool:
    return len(_differences(estimates.terms)) > 0 and estimates.converged


def curve_record(estimates: Estimates, analysis: Analysis) -> dict[str, Any]:
    """For `Fit.to_dict`."""
    curve = effect_curve(estimates, analysis).reset_index() if estimates.terms.mean.curve else None
    test = constant_effect_test(estimates) if can_test_constancy(estimates) else None
    return {
        "effect_curve": None if curve is None else curve.to_dict("records"),
        "constant_effect_test": test and test.to_dict(),
    }
