"""The linear mixed model."""

from typing import Any, ClassVar

from ..core.fitting.problem import Equations
from ..core.model.families import Family
from ..core.model.structures import Structure
from ..support.errors import SwjaxError
from .mixed_model import MixedModel


class RestrictedLikelihood(MixedModel):
    titles: ClassVar = {"reml": "restricted maximum likelihood"}
    likelihood_title, has_model_based_dof = "restricted log-likelihood", True

    def model_title(self, family: Family) -> str:
        return "a linear mixed model"

    def check_dof_rule(self) -> None:
        if not self.error.model_based:
            super().check_dof_rule()

    @property
    def adjusts_error(self) -> bool:
        return self.dof_rule == "kenward-roger"

    def equations(self, structure: Structure, family: Family, **settings: Any) -> Equations:
        if not family.continuous:
            raise SwjaxError(
                f"REML is for continuous outcomes, and this one is {family.name}. Use method='laplace' for a mixed "
                "model, or method='maqls' for a marginal one."
            )
        if self.adjusts_error and structure.decay_rates and "rho" not in self.fixed:
            raise SwjaxError(
                "The Kenward-Roger rule needs a covariance that is linear in its parameters, and "
                f"{structure} is not linear in rho. Use dof='satterthwaite', or hold rho with fixed=."
            )
        for name in (name for name, value in self.fixed.items() if name.endswith("_sd") and value):
            raise SwjaxError(
                f"REML estimates each variance as a ratio to the residual's, so it can hold {name} only at 0. To hold "
                "a correlation such as tau, name the structure with working= and not with random=."
            )
        return super().equations(structure, family, kenward_roger=self.adjusts_error, **settings)
