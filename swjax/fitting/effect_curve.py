"""The effect at each exposure time, and whether it is the same at all of them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..core.inference.wald import joint_test
from ..hypothesis_tests.wald import above_zero
from ..messages.errors import SwjaxError
from ..trial.analysis import Analysis
from .estimates import Estimates, contrast_row, p_text
from .terms import Terms


class JointTest(NamedTuple):
    statistic: float
    dof: tuple[int, float]
    p_value: float

    def __str__(self) -> str:
        dof = f"{self.dof[0]} and {self.dof[1]:.3g} degrees of freedom"
        return f"F = {self.statistic:.3g} on {dof}, {p_text(self.p_value)}"


def joint_test_of(estimates: Estimates, contrasts: np.ndarray) -> JointTest:
    """That all of them are 0."""
    statistic, dof = map(float, estimates.engine.call(joint_test, estimates.engine.state.estimate, contrasts))
    return JointTest(statistic, (len(contrasts), dof), above_zero(special.fdtrc(len(contrasts), dof, statistic)))


def _exposure_coefficients(terms: Terms) -> dict[int, int]:
    """The position of each exposure time's coefficient, for those that can be told from the trend."""
    positions = enumerate(terms.mean.exposures, terms.treatment.start)
    return {time: position for position, time in positions if time not in terms.mean.unidentified}


def _check_has_curve(terms: Terms) -> None:
    if not terms.mean.exposures:
        raise SwjaxError(
            "This fit assumes a constant effect, so it has no effect for each exposure time. Fit it with an analysis "
            "that has estimand='average'."
        )


def effect_curve(estimates: Estimates, analysis: Analysis) -> pd.DataFrame:
    terms = estimates.terms
    _check_has_curve(terms)
    positions, unit, rows = _exposure_coefficients(terms), np.eye(len(terms.labels)), {}
    for time in np.unique(terms.exposure[terms.exposure > 0]).tolist():
        if (position := positions.get(min(time, analysis.pool_after or time))) is not None:
            clusters = int((terms.exposure == time).any(axis=1).sum())
            rows[time] = contrast_row(estimates.contrast(estimates.linear(unit[position]), analysis)) | {
                "clusters": clusters
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("exposure_time")


def constant_effect_test(estimates: Estimates) -> JointTest:
    _check_has_curve(estimates.terms)
    positions = list(_exposure_coefficients(estimates.terms).values())
    if len(positions) < 2:
        raise SwjaxError("This fit has fewer than two effects that can be compared. Raise pool_after=, if it is set.")
    return joint_test_of(estimates, np.diff(np.eye(len(estimates.terms.labels))[positions], axis=0))


def can_test_constancy(estimates: Estimates) -> bool:
    return len(_exposure_coefficients(estimates.terms)) > 1 and estimates.converged


def curve_record(estimates: Estimates, analysis: Analysis) -> dict[str, Any]:
    """For `Fit.to_dict`."""
    curve = effect_curve(estimates, analysis).reset_index() if estimates.terms.mean.exposures else None
    test = constant_effect_test(estimates) if can_test_constancy(estimates) else None
    return {
        "effect_curve": None if curve is None else curve.to_dict("records"),
        "constant_effect_test": test and test._asdict() | {"dof": list(test.dof)},
    }
