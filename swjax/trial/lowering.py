"""Lowering a trial and its analysis to one model. Where the analysis names no structure or no test, they are chosen."""

import dataclasses
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial, wraps
from inspect import signature
from typing import Any

import numpy as np

from ..core.covariance.random_terms import CORRELATED, TERMS, RandomTerms, random_terms
from ..core.covariance.structures import PROPORTIONAL_DECAY, Structure
from ..messages.errors import SwjaxError, noting, warn
from ..messages.report import Answer, Arguments
from ..schedules.allocations import find_sequences
from ..schedules.terms import MeanTerms
from .analysis import NAMED_TESTS, Analysis, named_test, overridden, resolve
from .correlations import KNOWN, Correlation, fitted_structure
from .trial import Trial, truth_of

# `benchmarks/default_levels.py` measures the level on both sides of these limits.
_ENOUGH_FOR_ANY_MODEL, _FEWEST_COHORTS = 40, 9
_EVEN_SHARE, _CV_OF_EVEN_SIZES, _CV_WITH_GIANTS = 0.8, 0.2, 1.2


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


def effective_clusters(terms: MeanTerms, sizes: Any, counts: Any) -> float:
    """One over the sum of the clusters' squared shares in the variance of the effect by least squares."""
    design, people = terms.design(), np.where(terms.measured, sizes, 0)
    cells = design.reshape(-1, design.shape[2])
    total = cells.T @ (cells * (counts[:, None] * people).reshape(-1, 1))
    scale = np.sqrt(np.diag(total)) + (np.diag(total) == 0)
    solved = np.linalg.pinv(total / np.outer(scale, scale), hermitian=True) @ (terms.contrast() / scale) / scale
    parts = np.sum(people * (design @ solved) ** 2, axis=1)
    return float((counts @ parts) ** 2 / (counts @ parts**2))


def suitable_test(
    terms: MeanTerms, structure: Structure, sizes: Any, counts: Any, *, size_cv: float = 0, adjusted: bool = False
) -> str:
    """A key of `NAMED_TESTS`. Each row stands for so many clusters.

    `adjusted` is for a modifier, or a covariate of whole clusters.
    """
    effective, clusters = effective_clusters(terms, sizes, counts) / (1 + size_cv**2), counts.sum()
    usual = np.where(terms.measured, sizes, 0).sum(axis=1) / terms.measured.sum(axis=1)
    cv = np.hypot(np.sqrt(np.average((usual / np.average(usual, weights=counts) - 1) ** 2, weights=counts)), size_cv)
    as_in_the_paper = structure is PROPORTIONAL_DECAY and not (
        terms.curve or terms.cell_columns.shape[2] > 1 or adjusted
    )
    is_even = cv <= _CV_OF_EVEN_SIZES and effective >= _EVEN_SHARE * clusters
    if effective >= _ENOUGH_FOR_ANY_MODEL or (as_in_the_paper and is_even and clusters >= _FEWEST_COHORTS):
        return "paper"
    if cv > _CV_WITH_GIANTS and len(find_sequences(terms.columns, terms.measured).columns) == 2:
        return "giants"
    return "small_sample"


def check_some_sandwich_serves(terms: MeanTerms, counts: Any) -> None:
    if len(terms.lone_rows(counts)[1]):
        raise SwjaxError(
            "The effect cannot be estimated without one of the clusters. No residual shows that cluster's error, so "
            "no sandwich test holds its level, and there is no default test. Put a second cluster in its sequence, "
            "or use test='randomisation'. If you trust the model of the correlation, use variance='mb'."
        )


def with_test(analysis: Analysis, name: str) -> Analysis:
    """A negative value that the user holds stays allowed."""
    if analysis.test is not None:
        return analysis
    given = analysis.working.parameters if isinstance(analysis.working, Correlation) else {}
    negative = any(value < 0 for value in (*given.values(), *(analysis.fixed or {}).values()))
    fields: dict[str, Any] = NAMED_TESTS[name] | ({"nonnegative": False} if negative else {})
    return replace(analysis, **fields)


def _terms_and_counts(trial: Trial, analysis: Analysis) -> tuple[MeanTerms, Any]:
    truth = truth_of(trial)
    return truth.terms(resolve(analysis).estimator.mean, truth.kinds.first), truth.kinds.counts


def suitable_test_for(trial: Trial, analysis: Analysis) -> str:
    (terms, counts), design = _terms_and_counts(trial, analysis), trial.design
    structure, sizes = structure_of(with_structure(analysis, trial)), design.cell_sizes[truth_of(trial).kinds.first]
    return suitable_test(terms, structure, sizes, counts, size_cv=design.size_cv)


def chosen_for(trial: Trial, analysis: Analysis, *, may_grow: bool = False) -> Analysis:
    """With a test. A trial that `may_grow` gives only the proportions of its sequences, so it is never refused."""
    if analysis.test is not None:
        return analysis
    if not may_grow:
        check_some_sandwich_serves(*_terms_and_counts(trial, analysis))
    return with_test(analysis, suitable_test_for(trial, analysis))


def holding_one_test(search: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """For a verb that finds a trial. If the paper's test led to a trial that it does not suit, it searches again."""

    usually_solved = getattr(signature(search).parameters.get("solve_for"), "default", "clusters")

    @wraps(search)
    def call(*arguments: Any, **keywords: Any) -> Any:
        fields = {name: keywords.get(name) for name in ("method", "working", "variance", "test", "dof")}
        analysis = overridden(keywords.get("analysis"), **fields)
        if analysis.test is not None or len(given := [*arguments, *filter(None, [keywords.get("trial")])]) != 1:
            return search(*arguments, **keywords)
        held = chosen_for(given[0], analysis, may_grow=keywords.get("solve_for", usually_solved) == "clusters")
        keywords["analysis"] = held
        with noting(quiet=True) as cautions:
            found: Any = search(*arguments, **keywords)
        own = chosen_for(getattr(found, "analysed", found).trial, analysis)
        if named_test(held) == "paper" != named_test(own):
            keywords["analysis"] = own
            return search(*arguments, **keywords)
        warn(*cautions)
        return found

    return call
