"""The rows of a trial as validated arrays."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...support.errors import SwjaxError, check_choice, warn
from ..tables.cells import as_text, plain_labels
from ..tables.sources import FilePath, read_table
from ..tables.table import Table
from .covariates import covariate_matrix, missing_rows, read_covariate
from .labels import check_identifiers, individual_codes, sort_levels
from .measurements import read_counts, read_outcome, read_treatment
from .periods import PeriodOrder, PeriodTimes, check_period_count, order_periods

_ZERO_TRIALS = "zero trials"


@dataclass(frozen=True, eq=False)
class Records:
    """One entry for each row kept, in the order of the source."""

    cluster: np.ndarray  # codes into cluster_labels
    person: np.ndarray | None  # codes that are unique across clusters
    period: np.ndarray  # codes into period_labels
    treatment: np.ndarray
    outcome: np.ndarray
    trials: np.ndarray | None
    covariates: np.ndarray  # rows x covariate_names
    covariate_names: list[str]
    cluster_labels: list[Any]
    period_labels: list[Any]
    times: np.ndarray | None  # None unless period_times was given
    rows_read: int
    dropped: dict[str, int]  # each row counts under one reason


def read_records(
    data: pd.DataFrame | FilePath,
    *,
    outcome: Hashable,
    cluster: Hashable,
    individual: Hashable | None,
    period: Hashable,
    treatment: Hashable,
    covariates: str | Iterable[Hashable] | None,
    trials: Hashable | None,
    family: str,
    period_order: PeriodOrder = None,
    period_times: PeriodTimes = None,
    categorical: str | Iterable[Hashable] | None = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Records:
    """Read and check a trial's data. `individual` is None for a cross-sectional structure."""
    check_choice("family", family, ("gaussian", "binomial", "poisson"))
    if trials is not None and family != "binomial":
        raise SwjaxError("trials= is the denominator of a binary outcome, so it needs family='binomial'.")
    roles = {"outcome": outcome, "cluster": cluster, "period": period, "treatment": treatment}
    optional = {"individual": individual, "trials": trials}
    roles |= {role: name for role, name in optional.items() if name is not None}
    covariates = _as_names(covariates)
    expected = [*roles.values(), *covariates]
    table = read_table(data, expected=expected, encoding=encoding, decimal=decimal, sheet=sheet)
    columns, covariate_columns = _find_columns(table, roles, covariates)
    forced = _find_categorical(table, _as_names(categorical), covariate_columns)

    period_levels = table.levels(columns["period"])
    check_period_count(columns["period"], len(period_levels.labels))
    cluster_levels = table.levels(columns["cluster"])
    individuals = None if individual is None else individual_codes(table, columns["individual"])
    treated = read_treatment(table, columns["treatment"])
    denominators = None if trials is None else read_counts(table, columns["trials"])
    responses = read_outcome(table, columns["outcome"], family, denominators)
    adjusters = {column: read_covariate(table, column, column in forced) for column in covariate_columns}

    missing = {
        columns["cluster"]: cluster_levels.codes < 0,
        columns["period"]: period_levels.codes < 0,
        columns["treatment"]: np.isnan(treated),
        columns["outcome"]: np.isnan(responses),
    }
    if individuals is not None:
        missing[columns["individual"]] = individuals < 0
    if denominators is not None:
        missing[columns["trials"]] = np.isnan(denominators)
    missing |= {column: missing_rows(values) for column, values in adjusters.items()}
    reasons = {} if denominators is None else {_ZERO_TRIALS: denominators == 0}
    rows, dropped = _usable_rows(table, reasons | {f"missing {name}": mask for name, mask in missing.items()})

    periods = order_periods(table, columns["period"], period_levels.among(rows), period_order, period_times)
    matrix, names = covariate_matrix(table, adjusters, rows, len(periods.labels))
    clusters = sort_levels(cluster_levels.among(rows))
    check_identifiers(columns["cluster"], clusters.labels)
    records = Records(
        cluster=clusters.codes,
        person=None if individuals is None else _person_codes(clusters.codes, individuals[rows]),
        period=periods.codes,
        treatment=treated[rows],
        outcome=responses[rows],
        trials=None if denominators is None else denominators[rows],
        covariates=matrix,
        covariate_names=names,
        cluster_labels=plain_labels(clusters.labels),
        period_labels=periods.labels,
        times=periods.times,
        rows_read=len(table.frame),
        dropped=dropped,
    )
    _check_one_treatment_a_cell(records, table, columns, rows)
    _check_one_row_a_visit(records, table, columns, rows)
    if dropped.keys() - {_ZERO_TRIALS}:
        warn(f"Dropped {sum(dropped.values()):,} of {records.rows_read:,} rows: {_describe(dropped)}.")
    return records


def _as_names(names: Any) -> list[Hashable]:
    if names is None:
        return []
    return [names] if isinstance(names, str) or not np.iterable(names) else list(names)


def _find_columns(
    table: Table, roles: dict[str, Hashable], covariates: list[Hashable]
) -> tuple[dict[str, Hashable], list[Hashable]]:
    options: dict[Hashable, str] = {}
    for option, name in [*roles.items(), *(("covariates", name) for name in covariates)]:
        if not isinstance(name, Hashable):
            raise SwjaxError(f"{option}= takes a column's name, not a {type(name).__name__}.")
        try:
            column = table.require(name, option)
        except SwjaxError as error:
            if option != "individual" or table.find(name) is not None:
                raise
            raise SwjaxError(
                f"{error} If each person is measured once, choose a cross-sectional structure with correlation=."
            ) from None
        if column in options:
            raise SwjaxError(
                f"Column {column!r} is named twice, in {options[column]}= and in {option}=. "
                "A column can have one role only."
            )
        options[column] = option
    columns = list(options)
    return dict(zip(roles, columns, strict=False)), columns[len(roles) :]


def _find_categorical(table: Table, names: list[Hashable], covariates: list[Hashable]) -> list[Hashable]:
    columns = [table.require(name, "categorical") for name in names]
    for column in columns:
        if column not in covariates:
            raise SwjaxError(f"Column {column!r} is in categorical=, so it must be in covariates= too.")
    return columns


def _usable_rows(table: Table, reasons: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, int]]:
    keep = np.ones(len(table.frame), bool)
    dropped = {}
    for reason, applies in reasons.items():
        if count := int((keep & applies).sum()):
            dropped[reason] = count
            keep &= ~applies
    if not keep.any():
        raise SwjaxError(f"No row can be used: {_describe(dropped)}.")
    return np.flatnonzero(keep), dropped


def _describe(dropped: dict[str, int]) -> str:
    return ", ".join(f"{count:,} with {reason}" for reason, count in dropped.items())


def _person_codes(clusters: np.ndarray, individuals: np.ndarray) -> np.ndarray:
    return pd.factorize(clusters.astype(np.int64) * (individuals.max() + 1) + individuals, sort=True)[0]


def _check_one_treatment_a_cell(records: Records, table: Table, columns: dict[str, Hashable], rows: np.ndarray) -> None:
    cells, distinct = pd.factorize(records.cluster * len(records.period_labels) + records.period)
    first = np.full(len(distinct), len(cells))
    np.minimum.at(first, cells, np.arange(len(cells)))
    differs = records.treatment != records.treatment[first[cells]]
    if differs.any():
        row = differs.argmax()
        other = first[cells[row]]
        raise SwjaxError(
            f"Column {columns['treatment']!r} varies within {_cell_name(records, row)}: it is "
            f"{as_text(records.treatment[other])} in {table.row_name(rows[other])} and "
            f"{as_text(records.treatment[row])} in {table.row_name(rows[row])}. "
            "Give the condition assigned to the cluster in that period, not what each person received."
        )


def _check_one_row_a_visit(records: Records, table: Table, columns: dict[str, Hashable], rows: np.ndarray) -> None:
    if records.person is None:
        return
    visits = records.person * len(records.period_labels) + records.period
    repeated = pd.Index(visits).duplicated()
    if repeated.any():
        row = repeated.argmax()
        other = (visits == visits[row]).argmax()
        person = as_text(table.series(columns["individual"]).iloc[rows[row]])
        raise SwjaxError(
            f"Column {columns['individual']!r} has person {person!r} twice in {_cell_name(records, row)}: "
            f"{table.row_name(rows[other])} and {table.row_name(rows[row])}. "
            "Keep one row for each person in each period."
        )


def _cell_name(records: Records, row: np.integer) -> str:
    cluster, period = records.cluster_labels[records.cluster[row]], records.period_labels[records.period[row]]
    return f"cluster {cluster!r}, period {period!r}"
