"""Logistic and Poisson mixed models."""

from collections.abc import Mapping
from typing import Any, ClassVar

from ..core.fitting.laplace.iteration import LaplaceSolver
from ..core.fitting.problem import Equations, Solver
from ..core.model.families import Family
from ..core.model.structures import Structure
from ..core.planning.true_moments import CARRIED_BY, Scope, kinds_of_variation
from ..support.errors import SwjaxError
from .mixed_model import MixedModel, terms_of

_MODELS = {("binomial", "logit"): "a logistic mixed model", ("poisson", "log"): "a Poisson mixed model"}


class Laplace(MixedModel):
    titles: ClassVar = {"laplace": "maximum likelihood with the Laplace approximation"}
    likelihood_title, usual_structure, has_dispersion = "log-likelihood", "nested_exchangeable", False

    def model_title(self, family: Family) -> str:
        return _MODELS[family.name, family.link_name]

    @property
    def method(self) -> Solver:
        return LaplaceSolver()

    @property
    def label(self) -> str:
        return "Laplace"

    def structure_for(self, named: Structure) -> Structure:
        if (terms := terms_of(named)) is None:
            raise SwjaxError(
                f"A logistic or Poisson mixed model has no residual whose correlation could decay, as under {named}. "
                "Use working='block_exchangeable', or name the random effects with random=."
            )
        return terms

    def nearest_structure(self, truth: Structure) -> str:
        return truth.name if terms_of(truth) else "block_exchangeable"

    def scope(self, structure: Structure) -> Scope:
        """Any effect takes up what lasts in a cluster, and a person's takes up what lasts in a subcluster."""
        terms = {name for name in structure.parameters if name == "rho" or self.fixed.get(name) != 0}
        if not terms - {"rho"}:
            return Scope()
        people = "individual_sd" in terms
        taken = kinds_of_variation(terms | {"subcluster_sd"} if people else terms)
        return Scope(True, people, frozenset(CARRIED_BY) - taken)

    def power_allowances(self, dof: float, events_per_person: float) -> tuple[dict[str, float], dict[str, float]]:
        if self.trusts_model:
            return {"maximum likelihood underestimates the variances": 0.8 / dof}, {}
        # The approximation then overestimates the people's variance, and the sandwich grows with it.
        return {}, {"each person has few events": 0.12 / events_per_person**2}

    def breakdown(self, events_per_person: float, truth: Mapping[str, float]) -> dict[str, float]:
        cause = (
            "the Laplace approximation can fail when each person has so few binary outcomes, where a GEE "
            "(method='maqls') does not"
        )
        at_risk = events_per_person < max(1, 0.4 * truth.get("individual_sd", 0)) and "individual_sd" not in self.fixed
        return {cause: 10.0} if at_risk else {}

    def equations(self, structure: Structure, family: Family, **settings: Any) -> Equations:
        if family.continuous:
            raise SwjaxError(
                "The Laplace approximation is for binary and count outcomes. For a continuous one, use method='reml'."
            )
        if (family.name, family.link_name) not in _MODELS:
            raise SwjaxError(
                f"Under the {family.link_name} link, a normal random effect can take a {family.name} mean out of its "
                "range. So a mixed model needs the default link. For this link, use method='maqls'."
            )
        if settings.get("estimate_dispersion"):
            raise SwjaxError(
                "A logistic or Poisson mixed model has no dispersion to estimate. Leave out estimate_dispersion=. A "
                "random effect for the cluster-period, or a sandwich variance, allows for more variation."
            )
        return super().equations(structure, family, **settings)
