"""A design's schedule or sizes from a file, with or without a header and cluster labels."""

import re
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import pandas as pd

from ..support.errors import SwjaxError, warn
from .tables.cells import YES_OR_NO, as_text, is_missing
from .tables.grid import Grid, blank_rows, ragged_error
from .tables.numerals import is_number, parse_number
from .tables.sources import FilePath, check_decimal, read_file

_LABEL_HEADER = re.compile(
    r"((cluster|site|sequence|seq|step|wave|group|centre|center|clinic|hospital|practice|school|ward|unit|row)"
    r"[ _.]?(id|no\.?|name|number|label)?|id|name|label|index|unnamed: 0)",
    re.IGNORECASE,
)
_COUNT_HEADER = re.compile(r"n|count|size|weight|(n|no|num|number)?[ _.]*(of )?clusters", re.IGNORECASE)


def read_matrix(path: FilePath, *, encoding: str | None = None, decimal: str | None = None) -> np.ndarray:
    """Read a schedule, clusters x periods, with NaN where a cell is not measured."""
    check_decimal(decimal)
    grid = _read_grid(path, encoding)
    rows = np.flatnonzero(~blank_rows(grid.cells))
    cells = [[as_text(cell) for cell in row] for row in grid.cells.iloc[rows].values]
    start = _first_schedule_row(cells)
    if start == len(cells):
        raise SwjaxError(f"{path} holds no schedule: one row a cluster and one column a period, of 0s and 1s.")
    _check_widths(grid, rows[start:])
    header = _header(grid, cells[start - 1], rows[start - 1], rows[start:]) if start else None
    body = cells[start:]
    columns = _period_columns(header, body)
    if header is None:
        _warn_of_bare_numbering(body, columns)
    return _values(grid, rows[start:], body, columns, decimal)


def _read_grid(path: FilePath, encoding: str | None) -> Grid:
    content = read_file(path, (), encoding, None)
    if isinstance(content, Grid):
        return content
    # Stand-in names, since stored ones such as 0 and 1 would look like a row of the schedule.
    frame = content.frame.astype(object)
    names = [f"column {name}" if _is_value(str(name)) else str(name) for name in frame.columns]
    return Grid(pd.DataFrame([names, *frame.where(frame.notna(), "NA").values.tolist()], dtype=object))


def _is_value(cell: str) -> bool:
    return is_number(cell) or cell.lower() in YES_OR_NO


def _is_numbering(cells: list[str]) -> bool:
    """Increasing whole numbers that no schedule could hold."""
    numbers = [parse_number(cell, ".") for cell in cells]
    return (
        all(number.is_integer() for number in numbers)
        and all(earlier < later for earlier, later in pairwise(numbers))
        and any(not 0 <= number <= 1 for number in numbers)
    )


def _is_names(cells: list[str]) -> bool:
    """Mostly words, and no 0 or 1: a period with a mistake in it is not a column of labels."""
    words = sum(not _is_value(cell) and not is_missing(cell) for cell in cells)
    return 2 * words >= len(cells) and not any(parse_number(cell, ".") in (0, 1) for cell in cells)


def _is_heading(row: list[str]) -> bool:
    """Whether a row is a title or a header. One that only has a mistake in it is neither."""
    filled = [cell for cell in row if cell]
    if _LABEL_HEADER.fullmatch(row[0]) and filled[1:] == ["0", "1"]:
        return True
    if any(map(is_missing, filled)) or len(set(filled)) < len(filled):
        return False
    values = [cell for cell in filled if _is_value(cell)]
    if not values:
        return True
    if len(filled) < 2 or not _is_numbering(values):
        return False
    if _LABEL_HEADER.fullmatch(row[0]):
        return True
    # Without that name, the numbers must count evenly: 0, 1, 11 is a slip of the finger.
    steps = set(np.diff([parse_number(cell, ".") for cell in values]))
    has_holes = not all(row[row.index(filled[0]) :][: len(filled)])
    return not has_holes and (steps == {1} or (len(steps) == 1 and len(values) > 2))


def _first_schedule_row(cells: list[list[str]]) -> int:
    start = 0
    while start < len(cells) and _is_heading(cells[start]):
        filled = sum(map(bool, cells[start]))
        # Below a full header, a row with numbers in it is schedule, whatever they are.
        if start and any(map(_is_value, cells[start])) and sum(map(bool, cells[start - 1])) >= max(filled, 2):
            break
        start += 1
    # pandas writes two periods as ",0,1" above its index.
    if start == 0 and cells and cells[0] == ["", "0", "1"]:
        index = [row[0] for row in cells[1:]]
        if _is_numbering(index) or (index and not any(_is_value(c) or is_missing(c) for c in index)):
            return 1
    return start


def _check_widths(grid: Grid, rows: np.ndarray) -> None:
    if grid.widths is None:
        return
    # Spaces at the end of a line are not cells.
    spaced = grid.separator == " "
    widths = (grid.cells.iloc[rows] != "").sum(axis=1).to_numpy() if spaced else grid.widths[rows]
    if (widths != widths[0]).any():
        usual = np.bincount(widths).argmax()
        raise ragged_error(grid, rows[(widths != usual).argmax()], rows[(widths == usual).argmax()])


def _header(grid: Grid, heading: list[str], row: int, body_rows: np.ndarray) -> list[str] | None:
    """The last heading row aligned with the columns, or None if it is only a title."""
    if sum(map(bool, heading)) < min(2, len(heading)):
        return None
    surplus = 0 if grid.widths is None else grid.widths[body_rows[0]] - grid.widths[row]
    if surplus == 1:
        # R's write.table gives its row names no header.
        first_column = [as_text(cell) for cell in grid.cells.iloc[body_rows, 0]]
        if _is_numbering(first_column) or _is_names(first_column):
            return ["", *heading[:-1]]
    return None if surplus > 0 else heading


def _period_columns(header: list[str] | None, body: list[list[str]]) -> list[int]:
    names = header or [""] * len(body[0])
    used = [i for i, name in enumerate(names) if name or any(row[i] for row in body)]
    columns = list(range(used[0], used[-1] + 1))
    while columns:
        name, cells = names[columns[0]], [row[columns[0]] for row in body]
        if _COUNT_HEADER.fullmatch(name) and all(map(is_number, cells)):
            raise SwjaxError(
                f"Column {name!r} looks like a count. A schedule has one row for each cluster: "
                "repeat the rows, and delete that column."
            )
        blank_corner = header is not None and not name and all(names[i] for i in columns[1:])
        is_labels = (
            _LABEL_HEADER.fullmatch(name)
            or (blank_corner and len(set(cells)) == len(cells))
            or _is_numbering(cells)
            or _is_names(cells)
        )
        if not is_labels:
            return columns
        if totals := [cell for cell in cells if cell.lower() in ("total", "totals", "sum")]:
            raise SwjaxError(f"The schedule's row {totals[0]!r} is not a cluster. Delete it.")
        columns.pop(0)
    raise SwjaxError("The schedule has labels but no periods. Check that its cells are separated alike.")


def _warn_of_bare_numbering(body: list[list[str]], columns: list[int]) -> None:
    """With two periods or two clusters, the numbering that pandas writes is also a valid schedule."""
    doubts = []
    if [body[0][i] for i in columns] in (["0", "1"], ["", "0", "1"]) and not any(body[0][: columns[0]]):
        index = [row[columns[0]] for row in body[1:]]
        if len(columns) == 2 or index == ["0", "1"]:
            doubts.append("first row (0, 1) was read as a cluster, not as a header")
    if columns[0] == 0 and [row[0] for row in body] == ["0", "1"]:
        doubts.append("first column (0, 1) was read as a period, not as labels")
    if doubts:
        warn(f"The schedule's {', and its '.join(doubts)}. A header such as P1, P2 removes the doubt.")


def _values(grid: Grid, rows: np.ndarray, body: list[list[str]], columns: list[int], decimal: str | None) -> np.ndarray:
    cells = [row[i] for row in body for i in columns]
    # No value reaches 1,000, so a mark can only be decimal.
    values = np.array([_value(cell, decimal or ("," if "," in cell else ".")) for cell in cells])
    bad = ~((values >= 0) & (values <= 1)) & [not is_missing(cell) for cell in cells]
    if bad.any():
        row, column = divmod(int(bad.argmax()), len(columns))
        raise SwjaxError(
            f"The schedule has {cells[bad.argmax()]!r} in {grid.row_word} {grid.cells.index[rows[row]]}, "
            f"column {columns[column] + 1}. A cell is 0 (control), 1 (treated), a fraction, or blank or NA "
            "(not measured). Only the first column may hold labels, and only the first row a header: "
            "begin that row with 'cluster'."
        )
    return values.reshape(len(body), len(columns))


def _value(cell: str, mark: str) -> float:
    return YES_OR_NO.get(cell.lower(), parse_number(cell, mark))


def read_sizes(path: FilePath) -> np.ndarray:
    """Read sizes by cluster or by cell. Any number could be a size, so a header or labels must have words."""
    grid = _read_grid(path, None)
    rows = np.flatnonzero(~blank_rows(grid.cells))
    cells = [[as_text(cell) for cell in row] for row in grid.cells.iloc[rows].values]
    start = 0
    while start < len(cells) and (_LABEL_HEADER.fullmatch(cells[start][0]) or not any(map(is_number, cells[start]))):
        start += 1
    if start == len(cells):
        raise SwjaxError(f"{path} holds no sizes: one row a cluster, with one number or one for each period.")
    _check_widths(grid, rows[start:])
    labelled = (start and _LABEL_HEADER.fullmatch(cells[start - 1][0])) or _is_names([row[0] for row in cells[start:]])
    body = np.array(cells[start:], dtype=object)[:, bool(labelled) :]
    for (row, _), cell in np.ndenumerate(body):
        if not (is_missing(cell) or re.fullmatch(r"\d+([.,]0{1,2})?", cell)):
            where = f"{grid.row_word} {grid.cells.index[rows[start + row]]}"
            raise SwjaxError(f"The sizes have {cell!r} in {where}. Write whole numbers, without separators.")
    return np.vectorize(lambda cell: parse_number(cell.replace(",", "."), "."), otypes=[float])(body)


MATRIX_READERS: dict[str, Callable[[FilePath], np.ndarray]] = {"schedule": read_matrix, "sizes": read_sizes}
