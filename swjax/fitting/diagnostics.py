"""Saying what went wrong with a fit and what to try, and the sets of rows in which an outcome never varies.

A set that has a coefficient of its own says nothing of the effect, and is left out. `SpareColumns` does the same
to a simulated trial.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.covariance.structures import Structure
from ..core.means.families import Family
from ..core.solvers.problem import Problem, Status, held_in_one_period
from ..core.solvers.solver import METHODS
from ..files.records.records import Records
from ..messages.errors import Caution, NoEstimateError, SwjaxError
from ..messages.report import assignments
from ..schedules.rank import rank_of
from ..trial.analysis import Analysis, resolve
from .checks import products_without_trend
from .engine import Engine
from .estimates import SOME_RELIANCE, Estimates
from .reduction import cell_table, outcome_totals, people_by_row, spans_periods
from .terms import Terms, find_terms

Sets = Iterator[tuple[str, np.ndarray]]
"""Each has its name, and a flag for each row."""
_SIMPLER = {
    "proportional_decay": "block_exchangeable or exchangeable",
    "block_exchangeable": "proportional_decay or exchangeable",
    "exponential_decay": "nested_exchangeable or exchangeable",
    "nested_exchangeable": "exchangeable",
}


def _periods(records: Records, terms: Terms) -> Sets:
    for t in terms.mean.own_periods:
        name, rows = f"period {records.period_labels[t]!r}", records.period == t
        yield name, rows
        for stratum in np.unique(records.strata) if terms.mean.departures and records.strata is not None else ():
            inside = records.strata[records.cluster] == stratum  # type: ignore[index]
            yield f"{name} of stratum {records.stratum_labels[stratum]!r}", rows & inside


def _levels(records: Records) -> Sets:
    columns = dict(zip(records.covariate_names, records.covariates.T, strict=True))
    for source in dict.fromkeys(records.covariate_sources):
        own = [name for name, each in zip(columns, records.covariate_sources, strict=False) if each == source]
        if (reference := records.reference_levels.get(source)) is not None:
            yield f"the level {source}[{reference}]", ~np.any([columns[name] for name in own], axis=0)
            yield from ((f"the level {name}", columns[name] == 1) for name in own)
        elif np.isin(column := columns[own[0]], ends := (column.min(), column.max())).all():
            yield from ((f"the rows with {own[0]} = {value:g}", column == value) for value in ends)


def _by_treatment(records: Records, terms: Terms) -> Sets:
    for name, column in zip(terms.mean.names, np.moveaxis(terms.mean.columns, 2, 0), strict=True):
        if (terms.mean.curve or terms.treatments.several) and column.min() == 0:
            title = f"the rows of {name}" if terms.treatments.several else name.replace("exposure", "exposure time")
            yield title, column[records.cluster, records.period] > 0
    for place, given, name in terms.products:
        if np.isin(column := records.covariates[:, records.covariate_names.index(terms.labels[place])], (0, 1)).all():
            whose = f" under {terms.treatments.names[given]}" * terms.treatments.several
            yield f"the treated rows of {name}{whose}", column == 1


def _uniform(records: Records, sets: Sets, kept: np.ndarray, *, both_ends: bool) -> list[str]:
    """Those of the sets whose rows, among the `kept`, are uniform. Their rows are taken out of it."""
    events, people = outcome_totals(records), people_by_row(records)
    limits = {"no events": events == 0} | (
        {"only events": events == (1 if people is None else people)} if both_ends else {}
    )
    found = []
    for where, rows in sets:
        for what, at_limit in limits.items():
            if (inside := rows & kept).any() and at_limit[inside].all():
                found.append(f"{what} in {where}")
                kept &= ~rows
    return found


def _listed(findings: list[str]) -> str:
    return "; ".join(findings[:3]) + f"; and {len(findings) - 3} more such sets" * (len(findings) > 3)


def uniform_sets(records: Records, terms: Terms, family: Family) -> str:
    """The obvious causes of separation, if there are any."""
    arms = ("the treated rows", records.treatment > 0), ("the control rows", records.treatment < 1)
    sets = *arms, *_periods(records, terms), *_by_treatment(records, terms), *_levels(records)
    return _listed(_uniform(records, iter(sets), np.ones(len(records.outcome), bool), both_ends=family.binary))


def _with_columns_left(records: Records, terms: Terms, analysis: Analysis) -> tuple[Records, Terms] | None:
    """Without the covariates' columns that have become redundant. None if the effect has."""
    own, mains = terms.mean.cell_columns.shape[2], len(records.covariate_sources)
    # A factor's first level is the one to go, and so becomes its reference.
    order = np.r_[np.arange(mains)[::-1], mains : len(records.covariate_names)]
    by_row = np.column_stack([records.covariates[:, order], records.outcome])
    treated = np.einsum("it,itk->k", cell_table(records), terms.mean.cell_columns**2)
    squares = np.r_[treated, np.einsum("ij,ij->j", by_row, by_row)]
    contrast = np.append(terms.contrast[terms.mean.time_parameters :], 0)
    rank = rank_of(products_without_trend(records, terms, by_row)[:-1, :-1], contrast[:-1], squares[:-1])
    if not (rank.identified[0] and rank.kept[:own].all()):
        return None
    left = np.sort(order[rank.kept[own:]])
    names = [records.covariate_names[k] for k in left]
    sources = tuple(records.covariate_sources[k] for k in left[left < mains])
    records = replace(records, covariates=records.covariates[:, left], covariate_names=names, covariate_sources=sources)
    modifiers = tuple(
        name for name in terms.modifiers if any(f"{given}:{name}" in names for given in records.by_treatment)
    )
    return records, find_terms(records, analysis, modifiers)


def without_uninformative(
    records: Records, terms: Terms, analysis: Analysis, family: Family
) -> tuple[Records, Terms, list[str]]:
    """With a note, if any rows are left out."""
    if family.continuous or family.link_name == "identity":
        return records, terms, []

    def sets() -> Sets:
        yield from _periods(records, terms)
        yield from _levels(records)
        if not resolve(analysis).test.resamples:  # Its rows must not depend on the allocation.
            yield from _by_treatment(records, terms)

    kept, findings = np.ones(len(records.outcome), bool), []
    while found := _uniform(records, sets(), kept, both_ends=family.link_name == "logit"):
        findings += found
    if not findings:
        return records, terms, []
    # The estimand and the exposure times stay those of the whole trial.
    same = replace(analysis, estimand=tuple(terms.mean.exposure_weights)) if terms.mean.curve else analysis
    given = np.array([values[kept].any() for values in records.by_treatment.values()])
    if records.named:  # A treatment that is not tested may have lost all its rows.
        same = replace(same, contrast={name: weight for name, weight in terms.mean.tested.items() if weight})
    try:
        rest = replace(records, exposure=terms.treatments.exposure[records.cluster, records.period][:, given])
        rest = replace(rest, named=dict(compress(records.named.items(), given))).among(kept)
        left = _with_columns_left(rest, find_terms(rest, same, terms.modifiers), same) if given.any() else None
    except SwjaxError:
        left = None
    if left is None:
        pooling = ", or pool exposure times with pool_after=" * bool(terms.mean.curve)
        raise NoEstimateError(
            f"Separation: there are {uniform_sets(records, terms, family)}, and the other rows do not give the effect. "
            f"Merge periods or levels{pooling}."
        )
    note = (
        f"There are {_listed(findings)}. Those {(~kept).sum():,} rows say nothing of the effect, so they are left out "
        "with their coefficients, which would be infinite."
    )
    if any(f"the level {source}[{level}]" in note for source, level in records.reference_levels.items()):
        note += " The next level takes the place of that reference."
    counted = terms.schedule.shape[1], len(terms.labels)
    return left[0], left[1]._replace(reference=terms.reference, counted=counted), [note]


def for_periods_left(records: Records, analysis: Analysis, structure: Structure, family: Family) -> Analysis:
    """If no cluster is left with two periods, it holds what the data no longer show."""
    if spans_periods(records) or not (held := held_in_one_period(structure, family)):
        return analysis
    return replace(analysis, fixed=held | dict(analysis.fixed or {}))


def _simpler(estimates: Estimates) -> str:
    if estimates.structure.in_sds:
        return "fewer terms in random="
    return f"correlation= {_SIMPLER.get(estimates.structure.name, 'independence')}"


def _other_method(estimates: Estimates) -> str:
    """The start of a list of remedies. QLS converges where its matrix adjustment does not."""
    return "method='qls', " * (estimates.estimator.method == METHODS["maqls"])


def _start_and_margins(problem: Problem) -> tuple[Array, list[Array]]:
    start = problem.region.start(jnp.zeros(()))
    return start, problem.region.margins(start)


def check_fixed_values(engine: Engine, analysis: Analysis) -> None:
    if not analysis.fixed:
        return
    (start, margins), fixed = engine.call(_start_and_margins), engine.estimator.fixed
    if "rho" in analysis.fixed and not np.isclose(start[-1], fixed[-1], rtol=1e-9, atol=0):
        raise SwjaxError(
            f"rho cannot be held at {analysis.fixed['rho']:.10g}: from one period to the next it leaves a correlation "
            f"of {fixed[-1]:.10g}, and the limit is {start[-1]:.10g}. Change it in fixed=. With period_times=, rho "
            "is per unit of time, and not per period."
        )
    if not np.min(margins) > 0:
        raise SwjaxError(
            f"With {assignments(analysis.fixed)}, {engine.estimator.structure} is not a valid "
            "correlation for clusters of these sizes. Change the values in fixed=."
        )


def separation_error(records: Records, estimates: Estimates, *, under_any_link: bool = False) -> SwjaxError:
    family = estimates.engine.estimator.family
    advice = "Some mix of periods, treatment and covariates predicts outcomes exactly: merge levels, or drop covariates"
    if causes := uniform_sets(records, estimates.terms, family):
        remedy = "Merge or drop such periods or covariate levels"
        if causes.partition(";")[0].endswith(("the treated rows", "the control rows")):
            remedy = "No model can estimate a ratio from that"
        elif family.link_name == "identity":
            remedy += ", or use the default link"
        advice = f"There are {causes}. {remedy}"
    elif family.is_bounded and not under_any_link:
        advice = f"The {family.link_name} link cannot keep every mean in range. Try the default link"
    elif estimates.engine.problem.solver.conditional and not under_any_link and estimates.solution.iterations:
        advice = "The random effects predict the outcomes exactly: use fewer terms in random=, or a GEE"
    elif estimates.structure.parameters and not under_any_link:
        advice += f". If the mean is modelled wrongly, the correlation can also cause this: try {_simpler(estimates)}"
    limit = "0 or 1" if family.binary else "0"
    return NoEstimateError(f"Separation: a fitted mean runs to {limit}, so there is no valid estimate. {advice}.")


def _unconverged(estimates: Estimates) -> Caution:
    return Caution(
        f"The fit did not converge in {estimates.solution.iterations} iterations, so its estimates cannot be trusted.",
        f"Try a larger max_iterations=, {_other_method(estimates)}or {_simpler(estimates)}.",
    )


def check_usable(records: Records, estimates: Estimates, *, must_converge: bool) -> None:
    solution = estimates.solution
    if solution.status == Status.LAPLACE_FAILED:
        raise NoEstimateError(f"{Status.LAPLACE_FAILED.message} {Status.LAPLACE_FAILED.remedy}")
    if solution.status == Status.SEPARATION:
        raise separation_error(records, estimates)
    variances = np.diagonal(solution.covariances, axis1=1, axis2=2)
    if solution.status == Status.SINGULAR or not (np.isfinite(variances).all() and solution.dispersion > 0):
        raise NoEstimateError(
            f"The fit did not converge: its equations became singular after {solution.iterations} iterations. Try "
            f"{_other_method(estimates)}fewer covariates, or {_simpler(estimates)}."
        )
    if must_converge and not estimates.converged:
        raise NoEstimateError(_unconverged(estimates))


def cautions(records: Records, estimates: Estimates) -> Iterator[Caution]:
    if not estimates.converged:
        yield _unconverged(estimates)
    if np.max(estimates.solution.reliance) > SOME_RELIANCE:
        yield _leverage_caution(records, estimates)


def _leverage_caution(records: Records, estimates: Estimates) -> Caution:
    terms, reliance = estimates.terms, np.asarray(estimates.solution.reliance) > SOME_RELIANCE
    clusters = [repr(records.cluster_labels[i]) for i in np.flatnonzero(reliance.any(axis=1))]
    affected = [terms.titles[k] for k in np.flatnonzero(reliance.any(axis=0))]
    effect = "The effect's are sound"
    if estimates.reliance(terms.contrast) > SOME_RELIANCE:
        effect = "That includes the effect: use variance='mb'"
    remedy = "merge or drop the periods or covariate levels that only one cluster has"
    if terms.mean.curve and reliance[:, terms.treatment].any():
        remedy = "let the longest exposure times share one effect with pool_after="
    found = f"Cluster {', '.join(clusters[:5])} has leverage 1: it alone informs {', '.join(affected[:5])}."
    if reliance.any(axis=1).all() and records.covariates.shape[1] >= len(clusters) - 1:
        found = "Each cluster has its own coefficient, so each has leverage 1."
        remedy = "leave the clusters out of covariates=, and allow for them with correlation='exchangeable'"
    return Caution(
        f"{found} The matrix adjustment, BC1 and BC2 skip that direction (a generalised inverse), and the sandwich "
        f"standard errors of those coefficients are too small. {effect}.",
        f"To avoid this, {remedy}.",
    )
