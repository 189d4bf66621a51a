"""Data that can be fitted as they stand, but probably do not mean what they say."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from ...support.errors import warn
from ..tables.cells import listing
from .periods import Periods, warn_if_uneven
from .records import Records

_FEWEST_OWN_DATES = 9
_PART_OF_A_YEAR = re.compile(r"(q|quarter|m|month|w|week)?[ _]?(\d\d?)", re.IGNORECASE)


def returns_to_control(schedule: np.ndarray) -> np.ndarray:
    """For each cluster, whether a period of control follows a treated one."""
    return (np.maximum.accumulate(schedule > 0, axis=1) & (schedule == 0)).any(axis=1)


def order_without_returns(schedule: np.ndarray, first_seen: np.ndarray) -> np.ndarray | None:
    """Another order of the periods in which no cluster returns to control, if some do and there is one.

    `first_seen` lists the periods as the file does, which settles ties.
    """
    # Read backwards, a trial that takes a treatment away has no returns, but it is in the right order.
    if not returns_to_control(schedule).any() or not returns_to_control(schedule[:, ::-1]).any():
        return None
    precedes = (schedule == 0).T.astype(float) @ (schedule > 0) > 0
    for start in first_seen:
        order = np.roll(np.arange(len(first_seen)), -start)
        if not np.tril(precedes[np.ix_(order, order)]).any():
            return order
    left, placed = first_seen, []
    while (free := ~precedes[np.ix_(left, left)].any(axis=0)).any():
        placed.append(left[free.argmax()])
        left = np.delete(left, free.argmax())
    return None if len(left) else np.array(placed)


def order_over_new_year(periods: Periods, clusters: np.ndarray) -> np.ndarray | None:
    """The order of the rows, if every cluster lists its periods as Q3, Q4, Q1, Q2 or as months 11, 12, 1, 2."""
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
    return np.roll(np.arange(len(parts)), -periods.codes[0])


def warn_of_periods(records: Records, column: Hashable, periods: Periods) -> None:
    """At most one warning, since periods in the wrong order, and people's own dates, look uneven too."""
    labels = records.period_labels
    if not periods.stated and records.times is None and _are_own_dates(records, periods):
        warn(
            f"Column {column!r} has {len(labels)} different values, and each counts as a period. If they are "
            "people's own dates, group them by giving period_bins= to read_data. If they really are the trial's "
            "periods, say so with period_times='values'."
        )
        return
    if not periods.stated and not (periods.are_dates and all(re.search(r"\d{4}", str(label)) for label in labels)):
        if (order := order_without_returns(records.schedule(), pd.unique(records.period))) is not None:
            finding = "some clusters return to control. In the order {}, none does"
        elif (order := order_over_new_year(periods, records.cluster)) is not None:
            finding = "time starts with the calendar year, but the rows are in the order {}"
        if order is not None:
            warn(
                f"With the periods of column {column!r} in the order {listing(labels, 30)}, "
                f"{finding.format(listing([labels[i] for i in order], 30))}. Give the true order with period_order=."
            )
            return
    if records.times is None:
        warn_if_uneven(column, periods)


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


def warn_of_a_cluster_of_totals(records: Records, column: Hashable) -> None:
    """Totals under any label: in each period, one cluster has the events and trials of all the others."""
    if records.trials is None or len(records.cluster_labels) < 4:
        return
    is_total = np.ones(len(records.cluster_labels), bool)
    for values in (records.trials, records.outcome):
        cells = np.zeros((len(is_total), len(records.period_labels)))
        np.add.at(cells, (records.cluster, records.period), values)
        is_total &= (2 * cells == cells.sum(axis=0)).all(axis=1)
    if is_total.any():
        warn(
            f"In column {column!r}, cluster {records.cluster_labels[is_total.argmax()]!r} is the sum of all the others "
            "in every period. If its rows are totals, delete them."
        )
