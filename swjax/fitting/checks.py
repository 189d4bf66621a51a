"""Whether the options of a fit suit each other, and whether the data can support the model that they describe."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.covariance.structures import Structure
from ..core.means.families import Family
from ..core.solvers.problem import Equations
from ..files.records.records import Records
from ..messages.errors import SwjaxError, check_whole, warn
from ..messages.report import assignments
from ..model.estimability import check_estimable, check_subcluster_terms, needs_pairs
from ..schedules.mean_choice import BY_STRATUM
from ..schedules.rank import NEGLIGIBLE, rank_of
from ..trial.analysis import Analysis, resolve
from ..trial.correlations import Correlation, fitted_structure
from ..trial.lowering import check_some_sandwich_serves, structure_of, suitable_test, with_test
from .engine import estimates_correlation
from .reduction import cell_table, people_by_row, spans_periods
from .terms import Terms

_HEAD_COUNTS = {
    "gaussian": "give their number as people=, and their SD as outcome_sd=.",
    "binomial": "give their number as trials=.",
    "poisson": "people= takes a mean count, but is then fitted under independence. A Poisson mixed model needs no "
    "head count: use method='laplace'.",
    "negative_binomial": "the overdispersion already allows for the variation between a cluster's periods.",
}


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


def check_counts(person_time: Any, people: Any, family: Family) -> None:
    if people is not None and family.overdispersed:
        raise SwjaxError(
            "Mean counts do not show how much people vary, which the negative binomial family estimates. Give a row "
            "for each person. Or give each cell's total with its person_time=, and the overdispersion is that of the "
            "totals."
        )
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


def check_model(records: Records, terms: Terms, estimator: Equations) -> None:
    people = cell_table(records, people_by_row(records))
    if estimates_correlation(estimator):
        check_estimable(
            estimator.structure,
            same_period=people.max() > 1 or not needs_pairs(estimator.structure, estimator.family),
            across_periods=spans_periods(records),
            same_person=records.person is not None and records.person.max() + 1 < len(records.person),
            if_summed=f" If each row sums up several people, {_HEAD_COUNTS[estimator.family.name]}",
        )
    if estimator.structure.has_subclusters:
        _check_subclusters(records, estimator)
    _check_columns(records, terms, estimator.family)


def _check_subclusters(records: Records, estimator: Equations) -> None:
    assert records.subcluster is not None
    cells = records.subcluster * len(records.period_labels) + records.period
    check_subcluster_terms(
        estimator.structure,
        several=records.subcluster.max() >= len(records.cluster_labels),
        same_period=np.bincount(cells, people_by_row(records)).max() > 1
        or not needs_pairs(estimator.structure, estimator.family),
        across_periods=len(np.unique(cells)) > records.subcluster.max() + 1,
    )


def _trend_fitter(rows: np.ndarray, terms: Terms) -> Callable[[np.ndarray], np.ndarray]:
    """From a column's sum in each period to its least-squares trend, given the number of rows in each period."""
    if terms.mean.time_basis is None:
        return lambda sums: sums / rows
    root = np.sqrt(rows)
    frame = np.linalg.qr(root[:, None] * terms.mean.time_basis)[0] / np.maximum(root, 1)[:, None]
    return lambda sums: frame @ (frame.T @ sums)


def products_without_trend(records: Records, terms: Terms, by_row: np.ndarray) -> np.ndarray:
    """The cross-products of the treatment columns and then those of `by_row`, which loses its trend in place."""
    rows, by_cell = cell_table(records), np.moveaxis(terms.mean.cell_columns, 2, 0)
    trend = _trend_fitter(rows.sum(axis=0), terms)
    for column in by_row.T:
        column -= trend(np.bincount(records.period, column, rows.shape[1]))[records.period]
    by_cell = np.array([(column - trend((rows * column).sum(axis=0))).ravel() for column in by_cell])
    cross = by_cell @ np.array([cell_table(records, column).ravel() for column in by_row.T]).T
    return np.block([[(by_cell * rows.ravel()) @ by_cell.T, cross], [cross.T, by_row.T @ by_row]])


def _check_columns(records: Records, terms: Terms, family: Family) -> None:
    """Eliminate the trend and then each column in turn, and see what is left of the next."""
    by_row = np.column_stack([records.covariates, records.outcome - records.outcome.mean()])
    treated = np.einsum("it,itk->k", cell_table(records), terms.mean.cell_columns**2)
    levels = np.r_[treated, np.einsum("ij,ij->j", by_row, by_row)]
    spreads = np.r_[treated, by_row.var(axis=0) * len(by_row)]
    left, kept, _ = rank_of(products_without_trend(records, terms, by_row), squares=spreads + 1e-14 * levels)
    for k, name in enumerate(terms.labels[terms.treatment.start :]):
        if not kept[k]:
            raise SwjaxError(
                _collinear(
                    name,
                    is_treatment=k < len(treated),
                    is_product=any(terms.labels[place] == name for place, *_ in terms.products),
                )
            )
        if left[k] <= NEGLIGIBLE * levels[k]:
            raise SwjaxError(
                f"Covariate {name!r} varies too little for its size to be fitted accurately. Subtract a typical "
                "value from it."
            )
    within_rows = records.outcome_sd is not None and records.outcome_sd.any()
    if family.continuous and not within_rows and (np.ptp(records.outcome) == 0 or left[-1] <= 1e-13 * levels[-1]):
        raise SwjaxError(
            "The periods, treatment and covariates explain the outcome exactly, so no variance is left to estimate. "
            "Check that outcome= names the right column."
        )


def _collinear(name: str, *, is_treatment: bool, is_product: bool) -> str:
    if is_treatment:
        return "The effect is confounded with time: the trend can mimic the treatment. Use a trend= of lower degree."
    if is_product:
        return (
            f"The coefficient {name!r} cannot be estimated, since the modifier does not vary among both the treated "
            "and the control rows. Merge its levels, or remove it from modifiers=."
        )
    return (
        f"Covariate {name!r} is constant, or collinear with the periods, the treatment and the covariates before it, "
        "so its effect cannot be told from theirs. Remove it from covariates=."
    )
