"""What all mixed models share."""

from typing import Any

from ..core.model.random_terms import CORRELATED, RandomTerms, random_terms
from ..core.model.structures import Structure
from ..core.planning.limits import likelihood_limit
from ..core.planning.mixed_model import model_based_error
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
