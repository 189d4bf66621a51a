"""Lowering a trial and its analysis to one model, with the structure that the analysis estimates."""

import dataclasses
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

from ..core.covariance.random_terms import CORRELATED, TERMS, RandomTerms, random_terms
from ..core.covariance.structures import Structure
from .analysis import Analysis, resolve
from .correlations import KNOWN, Correlation, fitted_structure
from .trial import Trial, truth_of


def structure_of(analysis: Analysis) -> Structure:
    """For an analysis that has `working` or `random`."""
    if analysis.random is None:
        assert analysis.working is not None
        return resolve(analysis).estimator.structure_for(fitted_structure("working", analysis.working))
    names = [TERMS.get(term, "effect_sd") for term in analysis.random]
    return random_terms(
        names + ["effect_correlation"] * (CORRELATED in analysis.random) + ["rho"] * bool(analysis.working)
    )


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
        terms = truth_of(trial).random_terms(varied)
        if trial.design.subclusters == 1:  # Its effects are then the cluster's.
            terms = random_terms(name.removeprefix("sub") for name in terms.parameters)
        named = {"working": _nearest_correlation(terms)}
        # A held correlation belongs to a structure of correlations.
        if estimator.mixed and all(name == "rho" or name.endswith("_sd") for name in estimator.fixed):
            named = {"working": "exponential_decay" if terms.decay_rates else None, "random": terms.terms}
    return replace(analysis, **named)


def lowered(trial: Trial, analysis: Analysis, varied: Collection[str] = ()) -> dict[str, Any]:
    """The fields of a `Model`. The analysis must have its test."""
    (estimator, test), working = resolve(analysis), analysis.working
    fields = {"truth": truth_of(trial), "estimator": estimator, "planned_test": test, "known": working == KNOWN}
    if isinstance(working, Correlation):
        return fields | {"structure": estimator.structure_for(working.structure), "given": working.parameters}
    return fields | {"structure": structure_of(with_structure(analysis, trial, varied)), "given": None}


class Lowered:
    """For a dataclass that lowers its descriptions when it is made. Only they are pickled, which is cheaper."""

    def __reduce__(self) -> Any:
        given = {each.name: getattr(self, each.name) for each in dataclasses.fields(self) if each.init}  # type: ignore[arg-type]
        return partial(type(self), **given), ()
