"""The estimators of Li (2020)."""

from typing import ClassVar

from ..core.solvers.solver import METHODS
from ..core.solvers.tuned import TunedFitter
from ..schedules.mean_choice import MeanChoice
from .estimator import Estimator


class QuasiLeastSquares(Estimator):
    titles: ClassVar = {"maqls": "matrix-adjusted quasi-least squares", "qls": "quasi-least squares"}

    def tuned_fitter(self) -> TunedFitter | None:
        dof_of = self.dof_flags if self.dof_rule else None
        plain = self.mean == MeanChoice() and not self.fixed
        return (
            TunedFitter(METHODS[self.name].options, self.nonnegative, dof_of)
            if plain and not (dof_of and dof_of["bc3"])
            else None
        )
