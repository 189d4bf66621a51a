"""The mixed models: linear by REML, and those of binary outcomes and counts by the Laplace approximation."""

from collections.abc import Mapping
from typing import Any, ClassVar

from ..core.covariance.random_terms import CORRELATED, RandomTerms, random_terms
from ..core.covariance.structures import Structure
from ..core.formula.expected_fit import likelihood_limit
from ..core.formula.mixed_model import model_based_error
from ..core.formula.true_moments import CARRIED_BY, Scope, kinds_of_variation
from ..core.means.families import Family
from ..core.solvers.laplace.solver import LaplaceSolver
from ..core.solvers.problem import Equations, Solver
from ..messages.errors import SwjaxError
from .estimator import Estimator

_SDS = {
    "block_exchangeable": ("cluster_sd", "cluster_period_sd", "individual_sd"),
    "exponential_decay": ("cluster_sd", "rho"),
    "nested_exchangeable": ("cluster_sd", "cluster_period_sd"),
    "exchangeable": ("cluster_sd",),
    "independence": (),
}
_DECAYING = "a random effect for each cluster-period, whose correlation within a cluster decays exponentially with time"
_OWNERS = {
    "individual": "the person",
    "treatment": "the treatment in each cluster",
    CORRELATED: "the treatment in each cluster (correlated with the cluster's own)",
}
_MODELS = {
    ("binomial", "logit"): "a logistic mixed model",
    ("binomial", "log"): "a log-binomial mixed model",
    ("poisson", "log"): "a Poisson mixed model",
    ("negative_binomial", "log"): "a negative binomial mixed model",
}


def terms_of(structure: Structure) -> RandomTerms | None:
    """The random effects that a structure stands for, if it is made of them."""
    if isinstance(structure, RandomTerms):
        return structure
    return random_terms(_SDS[structure.name]) if structure.name in _SDS else None


def _in_words(structure: Structure) -> str:
    if (terms := terms_of(structure)) is None:
        return f"{_DECAYING}, and a correlation between one person's errors that decays at the same rate"
    owners = [_OWNERS.get(term, f"the {term.replace('_', '-')}") for term in terms.terms[terms.decay_rates :]]
    listed = " and ".join(filter(None, [", ".join(owners[:-1]), *owners[-1:]]))
    others = [f"{'random effects' if len(owners) > 1 else 'a random effect'} for {listed}"] * bool(owners)
    return ", and ".join([_DECAYING] * terms.decay_rates + others) or "no random effects"


class MixedModel(Estimator):
    model, mixed = "mixed model", True
    limit = staticmethod(likelihood_limit)

    def error_forecast(self, *, structure_differs: bool, mean_fits: bool) -> Any:
        if self.trusts_model and (structure_differs or self.dof_rule):
            return model_based_error
        return super().error_forecast(structure_differs=structure_differs, mean_fits=mean_fits)

    def correlation_sentence(self, structure: Structure) -> str:
        return f"It will be fitted by {self.title}, with {_in_words(structure)}."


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
                "A mixed model of a binary or count outcome has no residual whose correlation could decay, as under "
                f"{named}. Use working='block_exchangeable', or name the random effects with random=."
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
                "range. So a mixed model needs the default link or the log link. For this link, use method='maqls'."
            )
        if settings.get("estimate_dispersion"):
            raise SwjaxError(
                "A mixed model of a binary or count outcome has no dispersion to estimate. Leave out "
                "estimate_dispersion=. A "
                "random effect for the cluster-period, or a sandwich variance, allows for more variation."
            )
        return super().equations(structure, family, **settings)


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
