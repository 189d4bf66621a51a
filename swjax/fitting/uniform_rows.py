"""Sets of rows in which a binary outcome or a count never varies.

A set that has a coefficient of its own says nothing of the effect, and is left out. `core.fitting.uninformative` does
the same to a simulated trial.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..core.covariance.structures import Structure
from ..core.means.families import Family
from ..core.solvers.problem import held_in_one_period
from ..files.records.records import Records
from ..messages.errors import NoEstimateError, SwjaxError
from ..schedules.terms import rank_of
from ..trial.analysis import Analysis, resolve
from .checks import products_without_trend
from .reduction import cell_table, outcome_totals, people_by_row, spans_periods
from .terms import Terms, find_terms

Sets = Iterator[tuple[str, np.ndarray]]
"""Each has its name, and a flag for each row."""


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
    for time, column in zip(terms.mean.exposures, np.moveaxis(terms.mean.columns, 2, 0), strict=False):
        yield f"exposure time {time}", column[records.cluster, records.period] > 0
    for name in terms.modifiers:
        if np.isin(column := records.covariates[:, records.covariate_names.index(f"treatment:{name}")], (0, 1)).all():
            yield f"the treated rows of {name}", column == 1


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
    modifiers = tuple(name for name in terms.modifiers if f"treatment:{name}" in names)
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
    same = replace(analysis, estimand=tuple(terms.mean.exposure_weights)) if terms.mean.exposures else analysis
    try:
        rest = replace(records, exposure=terms.exposure[records.cluster, records.period]).among(kept)
        left = _with_columns_left(rest, find_terms(rest, same, terms.modifiers), same)
    except SwjaxError:
        left = None
    if left is None:
        pooling = ", or pool exposure times with pool_after=" * bool(terms.mean.exposures)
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
