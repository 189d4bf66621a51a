"""The linear mixed model."""

from typing import Any, ClassVar

import numpy as np

from ..core.fitting.problem import Equations
from ..core.model.families import GAUSSIAN, Family
from ..core.model.structures import Structure
from ..core.planning.limits import likelihood_limit
from ..core.planning.mixed_model import model_based_error
from ..support.errors import Caution, SwjaxError
from .estimator import Estimator

_ERROR_WORTH_A_WARNING = 0.95
_DECAYING = "a random effect for each cluster-period, whose correlation within a cluster decays exponentially with time"
_RANDOM_EFFECTS = {
    "proportional_decay": f"{_DECAYING}, and a correlation between one person's errors that decays at the same rate",
    "block_exchangeable": "random effects for the cluster, the cluster-period and the person",
    "exponential_decay": _DECAYING,
    "nested_exchangeable": "random effects for the cluster and the cluster-period",
    "exchangeable": "a random effect for the cluster",
    "independence": "no random effects",
}


class RestrictedLikelihood(Estimator):
    titles: ClassVar = {"reml": "restricted maximum likelihood"}
    model, model_title, mixed = "mixed model", "a linear mixed model", True
    limit = staticmethod(likelihood_limit)

    def check_dof_rule(self) -> None:
        if not self.error.model_based:
            super().check_dof_rule()

    @property
    def adjusts_error(self) -> bool:
        return self.dof_rule == "kenward-roger"

    def equations(self, structure: Structure, family: Family, **settings: Any) -> Equations:
        if family != GAUSSIAN:
            raise SwjaxError(
                f"REML is for continuous outcomes, and this one is {family.name}. Use method='maqls', which fits a "
                "marginal model to any family."
            )
        if self.adjusts_error and structure.decay_rates and "rho" not in self.fixed:
            raise SwjaxError(
                "The Kenward-Roger rule needs a covariance that is linear in its parameters, and "
                f"{structure} is not linear in rho. Use dof='satterthwaite', or hold rho with fixed=."
            )
        return super().equations(structure, family, kenward_roger=self.adjusts_error, **settings)

    def error_forecast(self, *, structure_differs: bool, mean_fits: bool) -> Any:
        if self.trusts_model and (structure_differs or self.dof_rule):
            return model_based_error
        return super().error_forecast(structure_differs=structure_differs, mean_fits=mean_fits)

    def wrong_model_cautions(self, error_ratio: Any) -> list[Caution]:
        if not self.trusts_model or error_ratio is None or (ratio := np.nanmin(error_ratio)) > _ERROR_WORTH_A_WARNING:
            return []
        finding = (
            f"The model-based standard error is only {ratio:.0%} of the true one, because the model is wrong. The "
            "test rejects a true null hypothesis too often, and this power is inflated."
        )
        return [Caution(finding, "Use variance='bc1'.")]

    def correlation_sentence(self, structure: Structure) -> str:
        return f"It will be fitted by {self.title}, with {_RANDOM_EFFECTS[structure.name]}."
