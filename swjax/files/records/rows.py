"""The rows of a trial as validated arrays."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from ...messages.errors import SwjaxError, warn
from ..tables.cells import listing, natural_key, parse_numbers, plain_labels
from ..tables.reading import reading
from ..tables.sources import read_table
from ..tables.table import Levels, Table
from ..writing import FilePath
from . import provenance
from .columns import Names, as_list, find_columns, gather
from .covariates import covariate_matrix, read_covariate
from .doubts import (
    check_for_totals,
    check_not_recorded_once,
    check_people_stay,
    check_periods,
    check_repeated_rows,
    check_treatment,
    subcluster_codes,
)
from .labels import (
    check_identifiers,
    one_value_each,
    read_individuals,
    read_labels,
    read_periods,
    sort_levels,
    without_totals,
)
from .measurements import check_coded_labels, check_codes, check_roles, read_outcomes, read_treatment, treatment_coding
from .periods import PeriodOrder, PeriodTimes, known_lengths, lengths_by_row, order_periods, with_one_period
from .records import Records
from .sequences import check_blanks

# Such a row holds no data, so it is counted but draws no warning.
_NOTHING_OBSERVED = {"trials": "zero trials", "people": "zero people", "person_time": "zero person-time"}


def read_records(data: pd.DataFrame | FilePath, *, as_written: Names = (), **options: Any) -> Records:
    """Read and check a trial's data."""
    known = provenance.of_source(data)
    with reading([*as_list(as_written), *known.get("as_written", ())]) as notes:
        records = _read(data, **options)
    return replace(records, notes=tuple(dict.fromkeys([*known.get("notes", ()), *notes])))


def _read(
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
    treatments: Names = (),
    person_time: Any = None,
    people: Hashable | list[str] | None = None,
    outcome_sd: Hashable | list[str] | None = None,
    strata: Hashable | None = None,
    subcluster: Hashable | None = None,
    counted_individual: Hashable | None = None,
    only_if_seen_again: bool = False,
    timed_mean: bool = True,
    decays: bool = True,
    period_order: PeriodOrder = None,
    period_times: PeriodTimes = None,
    categorical: Names = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Records:
    """`individual` is None for a cross-sectional structure. `only_if_seen_again` lets the data decide that.

    `timed_mean` and `decays` say whether the mean and the correlation depend on the periods' order and spacing.
    """
    roles: dict[str, Any] = {"outcome": outcome, "cluster": cluster, "period": period, "treatment": treatment}
    optional = {"individual": individual, "trials": trials, "person_time": person_time, "people": people}
    roles |= {
        role: name
        for role, name in (optional | {"outcome_sd": outcome_sd, "subcluster": subcluster}).items()
        if name is not None
    }
    check_roles(roles, family)
    covariates, treatments = as_list(covariates), as_list(treatments)
    if treatments and roles.pop("treatment") != "treatment":
        raise SwjaxError("Give the one column as treatment=, or all of them as treatments=, but not both.")
    expected = [*roles.values(), *treatments, *covariates]
    table = read_table(data, expected=expected, encoding=encoding, decimal=decimal, sheet=sheet)
    known = provenance.restore(table, data)
    if only_if_seen_again and individual == "individual" and table.find(individual) is None:
        individual = None
        del roles["individual"]
    if (lengths := known_lengths(table, person_time)) is not None:
        del roles["person_time"]
    gather(table, roles, known.get("wide_periods", []))
    table = with_one_period(table, {"treatment": next(iter(treatments), None)} | roles, [*treatments, *covariates])
    lists = {"treatments": treatments, "covariates": covariates}
    found = find_columns(table, {role: [name] for role, name in roles.items()} | lists)
    treatment_columns, covariate_columns = found.pop("treatments") or found["treatment"], found.pop("covariates")
    columns = {role: listed[0] for role, listed in found.items()} | {"treatment": treatment_columns[0]}
    forced = [table.require(name, "categorical") for name in as_list(categorical)]
    if strays := [column for column in forced if column not in covariate_columns]:
        raise SwjaxError(f"Column {strays[0]!r} is in categorical=, so it must be in covariates= too.")
    table = without_totals(table, [columns["cluster"], columns["period"]], [*columns.values(), *covariate_columns])

    cluster_levels, period_levels = read_labels(table, columns["cluster"]), read_periods(table, columns["period"])
    persons = None if individual is None else read_individuals(table, columns["individual"])
    wards = None if subcluster is None else read_labels(table, columns["subcluster"])
    if only_if_seen_again and persons and not _is_anyone_seen_again(persons, period_levels, cluster_levels, wards):
        persons = None
        del columns["individual"]
    given = {column: read_treatment(table, column) for column in treatment_columns}
    treated = np.max([*given.values()], axis=0)
    measured = read_outcomes(table, columns, family)
    adjusters = {column: read_covariate(table, column, column in forced) for column in covariate_columns}
    # In the order in which a dropped row is given its reason.
    by_role: dict[str, Any] = {"cluster": cluster_levels, "period": period_levels, "treatment": treated}
    by_role |= {"outcome": measured["outcome"]} | ({"individual": persons} if persons else {}) | measured
    by_role |= {"subcluster": wards} if wards else {}
    used = {columns[role]: values for role, values in by_role.items()} | given | adjusters

    missing = {column: v.codes < 0 if isinstance(v, Levels) else np.isnan(v) for column, v in used.items()}
    visits = _person_codes(cluster_levels.codes + 1, persons.codes + 1) if persons else None
    observed = ~missing[columns["outcome"]] & (period_levels.codes >= 0)
    check_not_recorded_once(missing, observed, treated, period_levels, visits)
    for column, shares in given.items():
        check_blanks(shares[observed], f"Column {column!r}")
    empty = {reason: measured[role] == 0 for role, reason in _NOTHING_OBSERVED.items() if role in measured}
    rows, dropped = _usable_rows(table, empty | {f"missing {name}": mask for name, mask in missing.items()})

    if period_order is None:
        period_order = provenance.stated_order(known, table, columns["period"])
    if period_times is None:
        period_times = provenance.stored_times(table, columns["period"])
    periods = order_periods(table, columns["period"], period_levels.among(rows), period_order, period_times)
    matrix, names, sources, references = covariate_matrix(table, adjusters, rows, len(periods.labels))
    clusters = sort_levels(cluster_levels.among(rows))
    check_identifiers(columns["cluster"], clusters.labels)
    stratum = None if strata is None else find_columns(table, {"strata": [strata]})["strata"][0]
    found_strata = None if strata is None else _read_strata(table, stratum, cluster_levels, clusters.labels)
    labels = plain_labels(clusters.labels)
    owners = (
        subcluster_codes(columns["subcluster"], wards.among(rows), clusters.codes, labels) if wards else clusters.codes
    )
    coding = {label: x for each in given.items() for label, x in treatment_coding(table, *each).items()}
    records = Records(
        cluster=clusters.codes,
        person=_person_codes(owners, persons.codes[rows]) if persons else None,
        period=periods.codes,
        treatment=treated[rows],
        **cast(Any, {"trials": None} | {role: values[rows] for role, values in measured.items()}),
        covariates=matrix,
        covariate_names=names,
        cluster_labels=labels,
        period_labels=periods.labels,
        times=periods.times,
        rows_read=len(table.frame),
        dropped=dropped,
        strata=found_strata.codes if found_strata else None,
        stratum_labels=tuple(plain_labels(found_strata.labels)) if found_strata else (),
        clusters_lost=tuple(plain_labels(sorted(set(cluster_levels.labels) - set(clusters.labels), key=natural_key))),
        treatment_coding=provenance.stated_coding(known, coding),
        exposure=None if treatments else provenance.stored_exposure(table, rows, treated[rows]),
        named={str(name): values[rows] for name, values in zip(treatments, given.values(), strict=False)},
        covariate_sources=tuple(covariates[place] for place in sources),
        calendar=periods.calendar,
        individuals=_count_people(table, counted_individual, owners, rows)
        if counted_individual and not persons
        else None,
        subcluster=owners if wards else None,
        reference_levels={covariates[place]: label for place, label in references.items()},
    )
    if lengths is not None:
        records = replace(records, person_time=lengths_by_row(lengths, periods, known.get("wide_periods", [])))
        timed_mean |= bool(np.ptp(lengths))
    for column, shares in given.items():
        check_repeated_rows(replace(records, treatment=shares[rows]), table, columns | {"treatment": column}, rows)
    if wards and persons:
        check_people_stay(columns, records, persons.among(rows))
    if dropped.keys() - _NOTHING_OBSERVED.values():
        lost = f" No row is left of the clusters {listing(records.clusters_lost)}." if records.clusters_lost else ""
        warn(f"Dropped {sum(dropped.values()):,} of {records.rows_read:,} rows: {_describe(dropped)}.{lost}")
    provenance.check_unused(known, {"covariates": covariates, "trials": trials or people}, columns["outcome"])
    check_for_totals(records, columns["cluster"])
    if periods.stated or not check_coded_labels(table, columns["period"], period_levels, rows, "period"):
        decays &= persons is not None or not only_if_seen_again
        check_periods(records, columns["period"], periods, timed_mean or decays)
    check_treatment(records, columns["treatment"], known.get("treatment_source", str(columns["treatment"])))
    nouns = {column: "person" if role == "individual" else role for role, column in columns.items()}
    for column, values in (({} if strata is None else {stratum: table.levels(stratum)}) | used).items():
        noun = nouns.get(column, "category")
        if isinstance(values, np.ndarray):
            check_codes(table, column, values[rows], rows, is_size=noun in _NOTHING_OBSERVED)
        elif noun != "period":
            check_coded_labels(
                table, column, values, rows, noun, () if noun in ("person", "subcluster") else _whole_clusters(records)
            )
    return records


def _is_anyone_seen_again(persons: Levels, periods: Levels, *owners: Levels | None) -> bool:
    who = [persons.codes, *(each.codes for each in owners if each)]
    visits = pd.DataFrame(np.column_stack([*who, periods.codes]))[(persons.codes >= 0) & (periods.codes >= 0)]
    return bool(visits.drop_duplicates().duplicated(list(range(len(who)))).any())


def _whole_clusters(records: Records) -> np.ndarray:
    """The numbers of the clusters that have rows like the others, and so are not a heap of stray rows."""
    rows, periods = np.bincount(records.cluster), np.isfinite(records.schedule()).sum(axis=1)
    numbers = parse_numbers(list(map(str, records.cluster_labels)), ".")
    return numbers[(4 * rows >= np.median(rows)) & (4 * periods >= 3 * np.median(periods))]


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


def _read_strata(table: Table, column: Hashable, clusters: Levels, kept: list[str]) -> Levels:
    strata = one_value_each(table, column, clusters, "cluster", read_labels(table, column))
    codes = strata.codes[pd.Index(clusters.labels).get_indexer(pd.Index(kept))]
    if (codes < 0).any():
        raise SwjaxError(f"Column {column!r} is missing for cluster {kept[codes.argmin()]!r}. Give its stratum.")
    return sort_levels(Levels(codes, strata.labels).among(np.arange(len(kept))))


def _count_people(table: Table, name: Hashable, clusters: np.ndarray, rows: np.ndarray) -> int | None:
    """None if there is no such column, or it does not identify everyone."""
    with suppress(SwjaxError):
        series = table.series(name)
        individuals = (pd.factorize(series)[0] if series.dtype.kind in "iuf" else read_labels(table, name).codes)[rows]
        return None if (individuals < 0).any() else int(_person_codes(clusters, individuals).max()) + 1
    return None


def _person_codes(clusters: np.ndarray, individuals: np.ndarray) -> np.ndarray:
    return pd.factorize(clusters.astype(np.int64) * (individuals.max() + 1) + individuals, sort=True)[0]
