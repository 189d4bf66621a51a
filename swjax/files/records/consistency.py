"""Rows that contradict each other, or that were filled in only once."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from ...support.errors import SwjaxError, warn
from ..tables.cells import as_text
from ..tables.table import Levels, Table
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
        message = (
            f"Column {column!r} is filled in only {where}, so the other {(measured & blank).sum():,} rows count as "
            "missing. Fill it in on every row: a value from baseline can be copied to the person's other rows."
        )
        if len(np.unique(treatment[filled])) == 1:
            raise SwjaxError(message)
        warn(message)


def check_one_treatment_a_cell(records: Records, table: Table, columns: dict[str, Hashable], rows: np.ndarray) -> None:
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


def check_one_row_a_visit(records: Records, table: Table, columns: dict[str, Hashable], rows: np.ndarray) -> None:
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
