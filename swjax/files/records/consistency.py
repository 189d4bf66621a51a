"""Rows that contradict each other or were filled in only once, and the subclusters that their labels stand for."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...messages.errors import SwjaxError
from ..tables.cells import as_text
from ..tables.reading import doubt
from ..tables.table import Levels, Table
from .labels import first_clash
from .records import Records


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
