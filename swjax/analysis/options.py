"""Whether the options of a fit suit each other, and the estimator that they describe."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.fitting.problem import Equations
from ..core.model.families import Family
from ..core.model.structures import Structure
from ..estimators.mean_terms import BY_STRATUM
from ..files.records.records import Records
from ..support.checks import check_whole
from ..support.errors import SwjaxError, warn
from ..support.report import assignments
from ..trial.analysis import Analysis, resolve
from ..trial.correlations import Correlation, fitted_structure
from ..trial.default_test import check_some_sandwich_serves, suitable_test, with_test
from ..trial.working import structure_of
from .cell_tables import cell_table, people_by_row, spans_periods
from .terms import Terms


def names_a_structure(analysis: Analysis) -> bool:
    return analysis.working is not None or analysis.random is not None


def _with_usual_structure(analysis: Analysis, *, aggregated: bool, names_subclusters: bool) -> Analysis:
    estimator = resolve(analysis).estimator
    if names_a_structure(analysis):
        return analysis
    if names_subclusters and estimator.mixed:
        return replace(analysis, random=("cluster", "cluster_period", "subcluster", "subcluster_period"))
    return replace(analysis, working="nested_exchangeable" if aggregated else estimator.usual_structure)  # type: ignore[arg-type]


def structure_for_data(analysis: Analysis, structure: Structure, records: Records) -> Structure:
    """In place of the usual structure, the nearest that the data can inform."""
    if names_a_structure(analysis) or records.person is not None or structure.has_subclusters:
        return structure
    return structure_of(replace(analysis, working="nested_exchangeable" if spans_periods(records) else "exchangeable"))


def with_test_for_data(analysis: Analysis, structure: Structure, records: Records, terms: Terms) -> Analysis:
    if analysis.test is not None:
        return analysis
    counts, people = np.ones(len(terms.schedule)), people_by_row(records)
    check_some_sandwich_serves(terms.mean, counts)
    if records.person_time is not None:
        people = records.person_time * (1 if people is None else people)
    first_rows = np.unique(records.cluster, return_index=True)[1][records.cluster]
    of_clusters = any((column == column[first_rows]).all() for column in records.covariates.T)
    adjusted = bool(terms.modifiers) or of_clusters
    return with_test(
        analysis, suitable_test(terms.mean, structure, cell_table(records, people), counts, adjusted=adjusted)
    )


def structure_to_fit(analysis: Analysis, *, aggregated: bool, names_subclusters: bool) -> Structure:
    usual = _with_usual_structure(analysis, aggregated=aggregated, names_subclusters=names_subclusters)
    working, structure = analysis.working, structure_of(usual)
    uses_subclusters = structure.has_subclusters
    if uses_subclusters and not names_subclusters:
        raise SwjaxError("random= has an effect of the subclusters. Name their column with subcluster=.")
    if names_subclusters and not uses_subclusters and resolve(analysis).estimator.mixed:
        warn(f"The model has {structure}, and no effect of the subclusters. To fit one, add 'subcluster' to random=.")
    if aggregated and structure.cohort:
        raise SwjaxError(
            f"Aggregated data do not follow people, so {structure} cannot be fitted. Choose "
            "correlation= exponential_decay, nested_exchangeable, exchangeable or independence."
        )
    given = working.parameters if isinstance(working, Correlation) else {}
    if unused := {name: value for name, value in given.items() if (analysis.fixed or {}).get(name) != value}:
        warn(
            f"A fit estimates the correlation, so the values {assignments(unused)} are not used. To hold them, use "
            f"Analysis(fixed={unused}). To estimate them, give the name alone: correlation={structure.name!r}."
        )
    return structure


def for_means_alone(analysis: Analysis, family: Family) -> Analysis:
    """The analysis that cell means allow without their SDs, with a warning that says what they do not."""
    remedy = "give the SDs with outcome_sd=" if family.continuous else "give a row for each person"
    if resolve(analysis).estimator.mixed or analysis.fixed:
        raise SwjaxError(
            "Means without their SDs do not show how much people vary, so they allow neither a mixed model nor a "
            f"fixed correlation. Leave out method= and fixed=, or {remedy}."
        )
    asked = fitted_structure("correlation", analysis.working or "independence")
    instead = f", and not with {asked}" if asked.parameters else ""
    warn(
        "Means without their SDs do not show how much people vary, so the correlation cannot be estimated. They are "
        f"fitted under independence, with each mean weighted by its people{instead}. The effect and its sandwich "
        f"standard errors are valid, but do not use the model-based one. To estimate the correlation, {remedy}."
    )
    return replace(analysis, working="independence")


def check_person_time(person_time: Any, family: Family) -> None:
    if person_time is not None and family.counts and family.link_name != "log":
        raise SwjaxError("The log of person_time= is added to the log of the mean, so it needs link='log'.")


def checked_seed(analysis: Analysis, strata: Any, seed: int | None) -> int:
    if not resolve(analysis).test.resamples:
        if strata is not None and analysis.trend != BY_STRATUM:
            raise SwjaxError(
                "strata= says how the clusters were randomised, which only test='randomisation' and "
                "trend='period_by_stratum' use. To adjust for the strata, name their column in covariates=."
            )
        if seed is not None:
            warn("Only test='randomisation' draws random numbers, so seed= changes nothing here.")
    return 0 if seed is None else check_whole("seed", seed, 0)


def in_lag_units(estimator: Equations, lags: np.ndarray, time_unit: float) -> Equations:
    """A fixed rho is per unit of time, and the core's is per typical gap between periods."""
    if estimator.fixed is None or not estimator.structure.decay_rates or lags.dtype.kind != "f":
        return estimator
    *levels, rho = estimator.fixed
    if rho <= 0:
        raise SwjaxError(f"With period_times=, rho must be fixed above 0, not at {rho:g}.")
    return replace(estimator, fixed=np.array([*levels, rho**time_unit]))
