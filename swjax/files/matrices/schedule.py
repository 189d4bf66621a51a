"""A design's schedule from a file, and the files that hold valid cells but not the schedule that was meant."""

import re
from functools import partial

import numpy as np

from ...messages.errors import SwjaxError
from ..records.chronology import evident_order, readings
from ..records.labels import in_one_spelling
from ..records.measurements import read_treatment
from ..records.sequences import (
    check_blanks,
    check_not_shifted,
    name_their_years,
    order_finding,
    order_without_returns,
    returns_to_control,
)
from ..tables.cells import is_missing, is_number, parse_number
from ..tables.grid import Grid
from ..tables.reading import doubt
from ..tables.vocabulary import CLUSTER_NAME, CONDITIONS, LABEL_HEADER, PERIOD_HEADER, condition, names_a_time
from ..writing import FilePath
from .layout import Matrix, MatrixLayout, find_layout, is_names, is_numbering, is_value, read_grid, read_long

_NAME_THE_PERIODS = "name the periods alike in the first row, such as P1, P2"
_COUNT_HEADER = re.compile(r"n|count|size|weight|(n|no|num|number)?[ _.]*(of )?clusters", re.IGNORECASE)
_STRATUM_HEADER = re.compile(r"strat(um|a)|batch", re.IGNORECASE)
_TREATMENT_HEADER = re.compile(r"treat(ment|ed)?|trt|tx|intervention|condition|expos(ure|ed)|status|x", re.IGNORECASE)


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


def read_schedule(path: FilePath, strata: str | None = None, grid: Grid | None = None) -> Matrix:
    """`strata` names their column. By default it is any whose name says so. A `grid` stands for the file's."""
    grid, header = grid or read_grid(path), re.compile(re.escape(strata), re.IGNORECASE) if strata else _STRATUM_HEADER
    schedule = read_long("schedule", grid, _TREATMENT_HEADER, partial(read_treatment, other_labels=""), header)
    if schedule is None:
        schedule = _read_wide(grid, path, header, strata)
    elif not name_their_years(schedule.periods):
        order = order_without_returns(schedule.values, np.arange(len(schedule.periods)))
        if order is not None:
            doubt("schedule", order_finding(schedule.periods, order), "If that is right, number them so.")
    _check_named_column(strata, found=schedule.strata is not None)
    if schedule.strata is not None:
        for row in (row for row, label in enumerate(schedule.strata, 1) if is_missing(label)):
            raise SwjaxError(f"The schedule gives no stratum for its cluster number {row}. Fill it in.")
        schedule = schedule._replace(strata=in_one_spelling(strata or "stratum", schedule.strata))
    check_blanks(schedule.values, "The schedule")
    check_not_shifted("schedule", schedule.values)
    return schedule


def _check_named_column(name: str | None, *, found: bool) -> None:
    if name and not found:
        raise SwjaxError(
            f"The schedule has no column {name!r}. Give strata= the name of one, or a label for each cluster."
        )


def _read_wide(grid: Grid, path: FilePath, strata_header: re.Pattern[str], named: str | None) -> Matrix:
    layout = find_layout(
        grid, _first_row, f"{path} holds no schedule: one row a cluster and one column a period, of 0s and 1s."
    )
    column = next((k for k, name in enumerate(layout.header or ()) if strata_header.fullmatch(name)), None)
    _check_named_column(named, found=column is not None)
    strata, layout = (None, layout) if column is None else (layout.cells(column), layout.without(column))
    labels, columns = layout.split(_is_labels)
    # One column of numbers above 1, or of dates, says when each cluster crosses.
    if len(columns) < 2 and not any(all(is_missing(x) or condition(x) <= 1 for x in layout.cells(i)) for i in columns):
        raise SwjaxError(
            "A schedule has one column of 0s and 1s for each period, and this file has none. If it gives each "
            "cluster's step or crossover, write out the periods, or give the clusters at each step with steps=. "
            "Otherwise, check that its cells are separated alike."
        )
    if layout.header is None:
        _check_for_bare_numbering(layout.body, columns)
    advice = " A blank is not measured. Only the first row may be a header: begin it with 'cluster'."
    schedule = layout.matrix(labels, columns, partial(read_treatment, other_labels=advice), "The schedule file")
    if (empty := np.isnan(schedule.values).all(axis=1)).any() and (schedule.values == 0).any():
        where = f"{layout.row_word} {layout.numbers[empty.argmax()]}"
        raise SwjaxError(f"The schedule has no measured period in {where}. If that is a note, delete it.")
    check_schedule(layout, labels, columns, schedule.values)
    return schedule._replace(strata=strata)


def _values_in(row: list[str]) -> list[str]:
    """Among A, B, C and D, the C is a name and not the control."""
    values = list(filter(is_value, row))
    only_letters = all(len(cell) == 1 and cell.isalpha() for cell in values)
    return [] if only_letters and 2 * len(values) < sum(map(bool, row)) else values


def _is_heading(row: list[str]) -> bool:
    """Whether a row is a title or a header. One that only has a mistake in it is neither."""
    filled = [cell for cell in row if cell]
    if LABEL_HEADER.fullmatch(row[0]) and filled[1:] in (["0", "1"], ["1"]):
        return True
    if any(map(is_missing, filled)) or len(set(filled)) < len(filled):
        return False
    values = _values_in(filled)
    if not values:
        return True
    if len(filled) < 2 or not is_numbering(values):
        return False
    if LABEL_HEADER.fullmatch(row[0]):
        return True
    # Without that name, the numbers must count evenly: 0, 1, 11 is a slip of the finger.
    steps = set(np.diff([parse_number(cell, ".") for cell in values]))
    has_holes = not all(row[row.index(filled[0]) :][: len(filled)])
    return not has_holes and (steps == {1} or (len(steps) == 1 and len(values) > 2))


def _first_row(cells: list[list[str]]) -> int:
    start = 0
    while start < len(cells) and _is_heading(cells[start]):
        filled = sum(map(bool, cells[start]))
        # Below a full header, a row with values in it is schedule, whatever they are.
        if start and any(map(is_value, cells[start])) and sum(map(bool, cells[start - 1])) >= max(filled, 2):
            break
        start += 1
    # A column may be named "treatment", which is also a value.
    if start == 0 and len(cells) > 1 and len(set(cells[0])) == len(cells[0]):
        has_names = all(len(cell) > 1 and not is_number(cell.rstrip("%")) for cell in cells[0] if cell)
        if has_names and not is_missing(cells[0][-1]) and all(is_number(row[-1]) for row in cells[1:]):
            return 1
    # pandas writes two periods as ",0,1" above its index.
    index = [row[0] for row in cells[1:]]
    return start or int(bool(index) and cells[0] == ["", "0", "1"] and (is_numbering(index) or is_names(index)))


def _is_labels(layout: MatrixLayout, columns: list[int]) -> bool:
    name, cells = layout.name(columns[0]), layout.cells(columns[0])
    if _COUNT_HEADER.fullmatch(name) and all(map(is_number, cells)):
        raise SwjaxError(
            f"Column {name!r} looks like a count. A schedule has one row for each cluster: "
            "repeat the rows, and delete that column."
        )
    # The rows of a parallel trial may be named Control and Intervention.
    return is_numbering(cells) or (
        len(columns) > 1
        and {CONDITIONS.get(cell.lower()) for cell in cells} == {0, 1}
        and not any(map(is_number, cells))
        and all(is_number(cell) or is_missing(cell) for i in columns[1:] for cell in layout.cells(i))
    )


def _check_for_bare_numbering(body: list[list[str]], columns: list[int]) -> None:
    """With two periods or two clusters, the numbering that pandas writes is also a valid schedule."""
    doubts = []
    if [body[0][i] for i in columns] in (["0", "1"], ["", "0", "1"]) and not any(body[0][: columns[0]]):
        index = [row[columns[0]] for row in body[1:]]
        if len(columns) == 2 or index == ["0", "1"]:
            doubts.append("first row (0, 1) would be read as a cluster, not as a header")
    if columns[0] == 0 and [row[0] for row in body] == ["0", "1"]:
        doubts.append("first column (0, 1) would be read as a period, not as labels")
    if doubts:
        doubt("schedule", f"The schedule's {', and its '.join(doubts)}.", "A header such as P1, P2 removes the doubt.")
