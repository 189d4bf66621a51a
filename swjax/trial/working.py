"""Which structure an analysis estimates."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from ..core.model.random_terms import CORRELATED, TERMS, RandomTerms, random_terms
from ..core.model.structures import Structure
from .analysis import Analysis, resolve
from .correlations import KNOWN, fitted_structure
from .outcomes import effect_variation
from .trial import Trial


def structure_of(analysis: Analysis) -> Structure:
    """For an analysis that has `working` or `random`."""
    if analysis.random is None:
        assert analysis.working is not None
        return resolve(analysis).estimator.structure_for(fitted_structure("working", analysis.working))
    names = [TERMS.get(term, "effect_sd") for term in analysis.random]
    return random_terms(
        names + ["effect_correlation"] * (CORRELATED in analysis.random) + ["rho"] * bool(analysis.working)
    )


def true_terms(trial: Trial, varied: Collection[str] = ()) -> RandomTerms:
    """Those of a trial with `RandomEffects`, with its random effect of the treatment."""
    sd, correlation = effect_variation(trial.outcome)
    varies = bool(sd) or "effect_sd" in varied
    linked = varies and (bool(correlation) or "effect_correlation" in varied)
    return random_terms([*trial.correlation.parameters, *["effect_sd"] * varies, *["effect_correlation"] * linked])


def _nearest_correlation(terms: RandomTerms) -> str:
    if terms.cohort or terms.decay_rates:
        return "block_exchangeable" if terms.cohort else "exponential_decay"
    return (
        "nested_exchangeable" if terms.has("cluster_period_sd", "subcluster_period_sd", "effect_sd") else "exchangeable"
    )


def with_structure(analysis: Analysis, trial: Trial, varied: Collection[str] = ()) -> Analysis:
    """If it names no structure, it takes the true one, or the nearest that it can fit."""
    estimator, truth = resolve(analysis).estimator, trial.correlation.structure
    if analysis.working not in (None, KNOWN) or analysis.random is not None:
        return analysis
    named: dict[str, Any] = {"working": estimator.nearest_structure(truth)}
    if truth.in_sds:
        terms = true_terms(trial, varied)
        if trial.design.subclusters == 1:  # Its effects are then the cluster's.
            terms = random_terms(name.removeprefix("sub") for name in terms.parameters)
        named = {"working": _nearest_correlation(terms)}
        # A held correlation belongs to a structure of correlations.
        if estimator.mixed and all(name == "rho" or name.endswith("_sd") for name in estimator.fixed):
            named = {"working": "exponential_decay" if terms.decay_rates else None, "random": terms.terms}
    return replace(analysis, **named)
