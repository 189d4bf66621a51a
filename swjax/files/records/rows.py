"""The rows of a trial as validated arrays."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...support.errors import SwjaxError, warn
from ..tables.cells import as_text, natural_key, plain_labels
from ..tables.sources import FilePath, read_table
from ..tables.table import Levels, Table
from .columns import Names, as_list, find_categorical, find_column, find_columns
from .covariates import covariate_matrix, missing_rows, read_covariate
from .labels import check_identifiers, individual_codes, one_value_a_cluster, sort_levels, warn_of_lookalikes
from .measurements import read_treatment, treatment_coding
from .outcomes import check_roles, read_outcomes
from .periods import PeriodOrder, PeriodTimes, check_period_count, order_periods

# Such a row holds no data, so it is counted but draws no warning.
_NOTHING_OBSERVED = {"trials": "zero trials", "people": "zero people", "person_time": "zero person-time"}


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
    person_time: np.ndarray | None = None  # above 0
    people: np.ndarray | None = None  # if given, the outcome is the mean of this many
    outcome_sd: np.ndarray | None = None  # their sample SD, and 0 for one person
    exposure: np.ndarray | None = None  # periods since the crossover, from 1, where read_data counted them
    strata: np.ndarray | None = None  # one code a cluster
    clusters_lost: tuple[Any, ...] = ()  # in the source, but without a usable row
    treatment_coding: dict[str, float] = field(default_factory=dict)  # each label, and what it was read as


def read_records(
    data: pd.DataFrame | FilePath,
    *,
    outcome: Hashable,
    cluster: Hashable,
    individual: Hashable | None,
    period: Hashable,
    treatment: Hashable,
    covariates: Names,
    trials: Hashable | None,
    family: str,
    person_time: Hashable | None = None,
    people: Hashable | None = None,
    outcome_sd: Hashable | None = None,
    strata: Hashable | None = None,
    period_order: PeriodOrder = None,
    period_times: PeriodTimes = None,
    categorical: Names = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Records:
    """Read and check a trial's data. `individual` is None for a cross-sectional structure."""
    roles = {"outcome": outcome, "cluster": cluster, "period": period, "treatment": treatment}
    optional = {
        "individual": individual,
        "trials": trials,
        "person_time": person_time,
        "people": people,
        "outcome_sd": outcome_sd,
    }
    roles |= {role: name for role, name in optional.items() if name is not None}
    check_roles(roles, family)
    covariates = as_list(covariates)
    expected = [*roles.values(), *covariates]
    table = read_table(data, expected=expected, encoding=encoding, decimal=decimal, sheet=sheet)
    columns, covariate_columns = find_columns(table, roles, covariates)
    forced = find_categorical(table, categorical, covariate_columns)

    period_levels = table.levels(columns["period"])
    check_period_count(columns["period"], len(period_levels.labels))
    cluster_levels = table.levels(columns["cluster"])
    individuals = None if individual is None else individual_codes(table, columns["individual"])
    treated = read_treatment(table, columns["treatment"])
    measured = read_outcomes(table, columns, family)
    adjusters = {column: read_covariate(table, column, column in forced) for column in covariate_columns}

    missing = {
        columns["cluster"]: cluster_levels.codes < 0,
        columns["period"]: period_levels.codes < 0,
        columns["treatment"]: np.isnan(treated),
        columns["outcome"]: np.isnan(measured["outcome"]),
    }
    if individuals is not None:
        missing[columns["individual"]] = individuals < 0
    missing |= {columns[role]: np.isnan(values) for role, values in measured.items()}
    missing |= {column: missing_rows(values) for column, values in adjusters.items()}
    empty = {reason: measured[role] == 0 for role, reason in _NOTHING_OBSERVED.items() if role in measured}
    rows, dropped = _usable_rows(table, empty | {f"missing {name}": mask for name, mask in missing.items()})
    measured = {role: values[rows] for role, values in measured.items()}

    periods = order_periods(table, columns["period"], period_levels.among(rows), period_order, period_times)
    matrix, names = covariate_matrix(table, adjusters, rows, len(periods.labels))
    clusters = sort_levels(cluster_levels.among(rows))
    check_identifiers(columns["cluster"], clusters.labels)
    records = Records(
        cluster=clusters.codes,
        person=None if individuals is None else _person_codes(clusters.codes, individuals[rows]),
        period=periods.codes,
        treatment=treated[rows],
        outcome=measured["outcome"],
        trials=measured.get("trials"),
        covariates=matrix,
        covariate_names=names,
        cluster_labels=plain_labels(clusters.labels),
        period_labels=periods.labels,
        times=periods.times,
        rows_read=len(table.frame),
        dropped=dropped,
        person_time=measured.get("person_time"),
        people=measured.get("people"),
        outcome_sd=measured.get("outcome_sd"),
        strata=None if strata is None else _read_strata(table, strata, cluster_levels, clusters.labels),
        clusters_lost=tuple(plain_labels(sorted(set(cluster_levels.labels) - set(clusters.labels), key=natural_key))),
        treatment_coding=treatment_coding(table, columns["treatment"], treated),
    )
    _check_one_treatment_a_cell(records, table, columns, rows)
    _check_one_row_a_visit(records, table, columns, rows)
    if dropped.keys() - empty.keys():
        warn(f"Dropped {sum(dropped.values()):,} of {records.rows_read:,} rows: {_describe(dropped)}.")
    return records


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


def _read_strata(table: Table, name: Hashable, clusters: Levels, kept: list[str]) -> np.ndarray:
    column = find_column(table, name, "strata")
    strata = one_value_a_cluster(table, column, clusters)
    codes = strata.codes[pd.Index(clusters.labels).get_indexer(pd.Index(kept))]
    if (codes < 0).any():
        raise SwjaxError(f"Column {column!r} is missing for cluster {kept[codes.argmin()]!r}. Give its stratum.")
    warn_of_lookalikes(column, strata.labels)
    return sort_levels(Levels(codes, strata.labels).among(np.arange(len(kept)))).codes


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
