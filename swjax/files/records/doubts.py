"""Rows that contradict each other, and data that can be fitted but probably do not mean what they say."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...messages.errors import SwjaxError
from ..tables.cells import as_text, listing
from ..tables.reading import doubt
from ..tables.table import Levels, Table
from .labels import first_clash
from .periods import Periods, check_spacing
from .records import Records
from .sequences import check_not_shifted, name_their_years, order_finding, order_without_returns, returns_to_control

_FEWEST_OWN_DATES = 9
_BASELINE = re.compile(r"(?<![a-z])(base(line)?|before|pre(test)?|bl)(?![a-z])|^\D*0+\D*$", re.IGNORECASE)
_ARM = re.compile(r"(?<![a-z])(arm|group|alloc|random)", re.IGNORECASE)
_PART_OF_A_YEAR = re.compile(r"(q|quarter|m|month|w|week)?[ _]?(\d\d?)", re.IGNORECASE)


def check_not_recorded_once(
    missing: Mapping[Hashable, np.ndarray],
    measured: np.ndarray,
    treatment: np.ndarray,
    periods: Levels,
    people: np.ndarray | None,
) -> None:
    """REDCap and its like put age on a person's first row alone. It is an error if the rows left hold no trial."""
    for column, blank in missing.items():
        filled = measured & ~blank
        if not 0 < 2 * filled.sum() <= measured.sum() or len(np.unique(periods.codes[measured])) < 2:
            continue
        if len(seen := np.unique(periods.codes[filled])) == 1:
            where = f"in period {periods.labels[seen[0]]!r}"
        elif people is not None and pd.Index(people[filled]).is_unique and not pd.Index(people[measured]).is_unique:
            where = "on one row of each person"
        else:
            continue
        finding = (
            f"Column {column!r} is filled in only {where}, so the other {(measured & blank).sum():,} rows count as "
            "missing."
        )
        remedy = "Fill it in on every row: a value from baseline can be copied to the person's other rows."
        if len(np.unique(treatment[filled])) == 1:
            raise SwjaxError(f"{finding} {remedy}")
        doubt(column, finding, remedy)


def check_repeated_rows(records: Records, table: Table, columns: dict[str, Hashable], rows: np.ndarray) -> None:
    """A cluster has one condition in a period, and a person has one row."""

    def cell(row: int) -> str:
        cluster, period = records.cluster_labels[records.cluster[row]], records.period_labels[records.period[row]]
        return f"cluster {cluster!r}, period {period!r}"

    periods = len(records.period_labels)
    if clash := first_clash(records.cluster * periods + records.period, records.treatment):
        later, earlier = (f"{as_text(records.treatment[row])} in {table.row_name(rows[row])}" for row in clash)
        raise SwjaxError(
            f"Column {columns['treatment']!r} varies within {cell(clash[0])}: it is {earlier} and {later}. "
            "Give the condition assigned to the cluster in that period, not what each person received."
        )
    if records.person is not None and (clash := first_clash(records.person * periods + records.period, rows)):
        person = as_text(table.series(columns["individual"]).iloc[rows[clash[0]]])
        later, earlier = (table.row_name(rows[row]) for row in clash)
        raise SwjaxError(
            f"Column {columns['individual']!r} has person {person!r} twice in {cell(clash[0])}: {earlier} and {later}. "
            "Keep one row for each person in each period."
        )


def subcluster_codes(
    column: Hashable, subclusters: Levels, clusters: np.ndarray, cluster_labels: list[Any]
) -> np.ndarray:
    """Numbers that are unique across the clusters, and in their order.

    Labels restart if at least half of the subclusters share theirs, or if each of three or more clusters has one that
    does.
    """
    labels = len(subclusters.labels)
    pairs, codes = np.unique(clusters.astype(np.int64) * labels + subclusters.codes, return_inverse=True)
    owner, label = np.divmod(pairs, labels)
    shared = np.bincount(label)[label] > 1
    everywhere = len(np.unique(owner[shared])) == len(cluster_labels) > 2
    if shared.any() and not (everywhere or 2 * shared.sum() >= len(pairs)):
        stray = label[shared][0]
        first, second = (cluster_labels[k] for k in owner[label == stray][:2])
        raise SwjaxError(
            f"Subcluster {subclusters.labels[stray]!r} of column {column!r} is in cluster {first!r} and in cluster "
            f"{second!r}, but most other labels are in one cluster only. Correct the rows that are wrong. If these "
            "are two subclusters, give them different labels."
        )
    return codes


def check_people_stay(columns: Mapping[str, Hashable], records: Records, individuals: Levels) -> None:
    """People's labels may restart in each subcluster. Then some label occurs twice in a period of a cluster."""
    rows = pd.DataFrame({"cluster": records.cluster, "label": individuals.codes, "period": records.period})
    homes = rows.assign(subcluster=records.subcluster).drop_duplicates(["cluster", "label", "subcluster"])
    movers = homes[homes.duplicated(["cluster", "label"])]
    if len(movers) and not rows.duplicated().any():
        cluster, label = movers.iloc[0][["cluster", "label"]]
        raise SwjaxError(
            f"Person {as_text(individuals.labels[label])!r} of cluster {records.cluster_labels[cluster]!r} "
            f"changes subcluster in column {columns['subcluster']!r}, and each person must stay in one. Give each "
            "person one subcluster for the whole trial, or leave out subcluster=. If these are different people, "
            f"give them different labels in column {columns['individual']!r}."
        )


def doubt_of_new_year(periods: Periods, clusters: np.ndarray) -> str | None:
    """A message, if every cluster lists its periods as Q3, Q4, Q1, Q2 or as months 11, 12, 1, 2."""
    parts = [_PART_OF_A_YEAR.fullmatch(str(label)) for label in periods.labels]
    if len(parts) < 3 or not all(parts) or parts[0] is None or parts[-1] is None:
        return None
    ends = (4,) if (parts[-1][1] or "").lower().startswith("q") else (12, 52, 53)
    if int(parts[0][2]) != 1 or int(parts[-1][2]) not in ends or periods.codes[0] == 0:
        return None
    cells = pd.DataFrame({"cluster": clusters, "place": (periods.codes - periods.codes[0]) % len(parts)})
    steps = cells.drop_duplicates().groupby("cluster")["place"].diff()
    wraps = (cells["place"] == len(parts) - periods.codes[0]).groupby(clusters).any()
    if (steps < 0).any() or not wraps[clusters[0]]:
        return None
    return (
        f"The periods sort as {listing(periods.labels, 30)}, but the rows are in the order "
        f"{listing(np.roll(periods.labels, -periods.codes[0]).tolist(), 30)}."
    )


def check_periods(records: Records, column: Hashable, periods: Periods, time_matters: bool) -> None:
    """At most one doubt, since periods in the wrong order, and people's own dates, look uneven too."""
    labels, reorder = records.period_labels, f"Give the true order of column {column!r} with period_order=."
    is_open = not periods.stated and not name_their_years(labels, periods.are_dates)
    if not periods.stated and records.times is None and _are_own_dates(records, periods):
        finding = f"Column {column!r} has {len(labels)} different values, and each would count as a period."
        doubt(column, finding, "If they are people's own dates, group them by giving period_bins= to read_data.")
    elif is_open and (order := order_without_returns(records.schedule(), pd.unique(records.period))) is not None:
        doubt(column, order_finding(labels, order), reorder, matters=time_matters)
    elif is_open and (wrapped := doubt_of_new_year(periods, records.cluster)):
        doubt(column, wrapped, reorder, matters=time_matters)
    elif records.times is None:
        check_spacing(column, periods, time_matters)


def check_treatment(records: Records, column: Hashable, source: str) -> None:
    """Schedules that few trials have, but that a column with another meaning gives. See `Provenance` for `source`."""
    schedule = records.schedule()
    stops, starts = returns_to_control(schedule).any(), returns_to_control(schedule[:, ::-1]).any()
    has_baseline = _BASELINE.search(str(records.period_labels[0])) or source == "one column" or _ARM.search(source)
    if stops and not starts:
        doubt(
            column,
            "Every cluster that changes its condition goes from treated to control.",
            "Unless the trial took a treatment away, the effect has the wrong sign. Then give the order of the periods "
            "with period_order=, or give treated= to read_data.",
        )
    elif starts:
        at_once = records.exposure is not None and (records.exposure[records.period == 0] == 1).any()
        check_not_shifted(column, schedule, from_steps=source == "steps" and bool(at_once))
    elif has_baseline and source != "declared arm" and (schedule[:, 0] > 0).any() and schedule.shape[1] > 1:
        doubt(
            column,
            f"No cluster changes its condition, so some are treated already in period {records.period_labels[0]!r}.",
            "If its column holds the arm of a parallel trial with a baseline, give it as arm= to read_data.",
        )


def _are_own_dates(records: Records, periods: Periods) -> bool:
    count = len(records.period_labels)
    if count < _FEWEST_OWN_DATES:
        return False
    cells, rows = np.unique(records.cluster * count + records.period, return_counts=True)
    measured = np.bincount(cells // count)
    daily = periods.are_dates and all(np.median(np.diff(reading.positions)) < 6 for reading in periods.spacings)
    if daily and measured.mean() < count / 2:  # each cluster has its own dates
        return True
    if rows.max() == 1 or records.trials is not None or records.people is not None:
        return False
    if records.person is not None:
        visits = np.bincount(records.person)[records.person]
        if np.median(visits / measured[records.cluster]) >= 0.5:
            return False
    return daily or ((rows == 1).mean() > 0.25 and measured.mean() < 0.9 * count)


def check_for_totals(records: Records, column: Hashable) -> None:
    """Totals under any label: in each period, one cluster has the events and trials of all the others."""
    if records.trials is None or len(records.cluster_labels) < 4:
        return
    is_total = np.ones(len(records.cluster_labels), bool)
    for values in (records.trials, records.outcome):
        cells = np.zeros((len(is_total), len(records.period_labels)))
        np.add.at(cells, (records.cluster, records.period), values)
        is_total &= (2 * cells == cells.sum(axis=0)).all(axis=1)
    if is_total.any():
        label = records.cluster_labels[is_total.argmax()]
        finding = f"In column {column!r}, cluster {label!r} is the sum of all the others in every period."
        doubt(column, finding, "If its rows are totals, delete them.")
