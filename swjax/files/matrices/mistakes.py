"""Files that hold valid cells but not the schedule that was meant."""

import numpy as np

from ...support.errors import SwjaxError
from ..records.chronology import evident_order, readings
from ..records.sequences import order_finding, returns_to_control
from ..tables.numerals import is_number
from ..tables.reading import doubt
from ..tables.vocabulary import CLUSTER_NAME, PERIOD_HEADER, names_a_time
from .layout import MatrixLayout

_NAME_THE_PERIODS = "name the periods alike in the first row, such as P1, P2"


def check_schedule(layout: MatrixLayout, labels: list[int], columns: list[int], values: np.ndarray) -> None:
    names = [layout.name(i) for i in columns]
    if 2 * sum(map(names_a_time, names)) <= len(names) and _is_transposed(layout, labels, names, values):
        return
    _check_other_columns(layout, columns, values)
    _check_for_shuffled_periods(names, values)
    if not (labels and layout.body[-1][labels[-1]]):
        _check_for_a_row_of_means(values)


def _is_transposed(layout: MatrixLayout, labels: list[int], names: list[str], values: np.ndarray) -> bool:
    """An error if the labels say so, and a doubt if only the cells do."""
    withdrawn = (values[:, 0] == 1).all() and (values[:, -1] == 0).all()  # a wedge that takes a treatment away
    columns_step = not returns_to_control(values.T).any()
    by_cells = returns_to_control(values).any() and columns_step and not withdrawn
    is_wedge = not columns_step and not returns_to_control(values).any()
    corner = bool(labels and PERIOD_HEADER.fullmatch(layout.name(labels[-1])))
    timed_rows = labels and all(names_a_time(c) or (corner and is_number(c)) for c in layout.cells(labels[-1]))
    by_labels = timed_rows and (by_cells or (corner and not (is_wedge or any(map(is_number, names)))))
    finding = "The schedule seems to have one row for each period and one column for each cluster"
    remedy = f"Swap its rows and columns. If its rows really are clusters, {_NAME_THE_PERIODS}."
    if by_labels or all(map(CLUSTER_NAME.fullmatch, names)):
        raise SwjaxError(f"{finding}. {remedy}")
    if by_cells:
        doubt("schedule", f"{finding}, because its rows return to control and its columns do not.", remedy)
    return bool(by_cells)


def _check_other_columns(layout: MatrixLayout, columns: list[int], values: np.ndarray) -> None:
    """A stratum or an arm is coded 0 and 1 too."""
    varied = [k for k, column in enumerate(values.T) if len(set(column[~np.isnan(column)])) > 1]
    returns = returns_to_control(values).sum()
    strangers = layout.strangers(columns)
    remedy = (
        f"If it describes the clusters, delete it, or name it with strata=. If it is a period, {_NAME_THE_PERIODS}."
    )
    if strangers is None:
        for k in {0, len(columns) - 1}.intersection(varied):
            rest = np.delete(values, k, axis=1)
            if returns and rest.shape[1] > 2 and not returns_to_control(rest).any():
                name = repr(layout.name(columns[k])) if layout.name(columns[k]) else columns[k] + 1
                finding = f"Clusters return to control only because the schedule's column {name} is a period."
                doubt("schedule", finding, remedy)
        return
    places = [columns.index(column) for column in strangers]
    if places and returns_to_control(np.delete(values, places, axis=1)).sum() < returns:
        name = layout.name(columns[next((k for k in places if k in varied), places[0])])
        raise SwjaxError(f"The schedule's column {name!r} does not look like a period. {remedy}")
    for k in set(places).intersection(varied, {0, len(columns) - 1}):
        doubt("schedule", f"The schedule's column {layout.name(columns[k])!r} would be read as a period.", remedy)


def _check_for_shuffled_periods(names: list[str], values: np.ndarray) -> None:
    """A pivot table may put P10 before P2."""
    order = evident_order(names, readings(names, None))
    if order is not None and returns_to_control(values).any() and not returns_to_control(values[:, order]).any():
        doubt("schedule", order_finding(names, order), "If their names give the true order, move the columns into it.")


def _check_for_a_row_of_means(values: np.ndarray) -> None:
    others, last = values[:-1], values[-1]
    only_fractions = len(others) > 2 and np.isin(others, (0, 1)).all() and (last % 1 > 0).any()
    if only_fractions and np.allclose(last, others.mean(axis=0), atol=0.006):
        doubt("schedule", "The schedule's last row is the mean of the others.", "If it is not a cluster, delete it.")
