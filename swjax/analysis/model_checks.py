"""Whether the data can support the model at all."""

from collections.abc import Callable

import numpy as np

from ..core.fitting.problem import Equations
from ..core.model.families import Family
from ..files.records.records import Records
from ..model.estimability import check_estimable, check_subcluster_terms, needs_pairs
from ..numpy_maths.rank import NEGLIGIBLE, rank_of
from ..support.errors import SwjaxError
from .cell_tables import cell_table, people_by_row, spans_periods
from .engine import estimates_correlation
from .terms import Terms

_HEAD_COUNTS = {
    "gaussian": "give their number as people=, and their SD as outcome_sd=.",
    "binomial": "give their number as trials=.",
    "poisson": "people= takes a mean count, but is then fitted under independence. A Poisson mixed model needs no "
    "head count: use method='laplace'.",
}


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
            raise SwjaxError(_collinear(name, is_treatment=k < len(treated)))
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


def _collinear(name: str, *, is_treatment: bool) -> str:
    if is_treatment:
        return "The effect is confounded with time: the trend can mimic the treatment. Use a trend= of lower degree."
    if name.startswith("treatment:"):
        return (
            f"The coefficient {name!r} cannot be estimated, since the modifier does not vary among both the treated "
            "and the control rows. Merge its levels, or remove it from modifiers=."
        )
    return (
        f"Covariate {name!r} is constant, or collinear with the periods, the treatment and the covariates before it, "
        "so its effect cannot be told from theirs. Remove it from covariates=."
    )
