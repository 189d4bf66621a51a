"""The cells of a text file or worksheet, and the table that lies among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from ...messages.errors import SwjaxError
from .cells import as_text, is_number
from .reading import ROWS_SEARCHED_FOR_HEADER, names_found
from .table import Table


@dataclass(frozen=True)
class Grid:
    cells: pd.DataFrame  # indexed by line or row number, with "" for an empty cell
    widths: np.ndarray  # of each line, as written
    separator: str | None = None
    guessed_encoding: str | None = None

    @property
    def row_word(self) -> str:
        return "row" if self.separator is None else "line"


def blank_rows(cells: pd.DataFrame) -> np.ndarray:
    # Each column looks only at the rows that are blank so far, so most are never scanned.
    candidates = np.arange(len(cells))
    for position in range(cells.shape[1]):
        if not candidates.size:
            break
        codes, values = pd.factorize(cells.iloc[:, position].to_numpy(object)[candidates], use_na_sentinel=False)
        candidates = candidates[np.array([isinstance(v, str) and not v.strip() for v in values])[codes]]
    blank = np.zeros(len(cells), bool)
    blank[candidates] = True
    return blank


def table_from_grid(grid: Grid, expected: Sequence[Any]) -> Table:
    rows = np.flatnonzero(~blank_rows(grid.cells))
    if not rows.size:
        raise SwjaxError("The file is empty.")
    head = [[as_text(cell) for cell in row] for row in grid.cells.iloc[rows[:ROWS_SEARCHED_FOR_HEADER]].values]
    header = _header_position(head, expected)
    names, body = head[header], rows[header + 1 :]
    if not body.size:
        raise SwjaxError("The file has a header but no rows of data.")
    if _has_row_names(grid, rows[header], body):
        names = ["", *names[:-1]]
    else:
        _check_widths(grid, rows[header], body, names)
    frame = grid.cells.iloc[body]
    kept = [i for i, name in enumerate(names) if name or not blank_rows(frame.iloc[:, [i]]).all()]
    frame = frame.iloc[:, kept].set_axis([names[i] for i in kept], axis=1)
    return Table(frame.reset_index(drop=True), frame.index, grid.row_word, None, grid.separator, grid.guessed_encoding)


def _header_position(head: list[list[str]], expected: Sequence[Any]) -> int:
    filled = [sum(map(bool, row)) for row in head]
    found = [names_found(row, expected) for row in head]
    if max(found) > 1:
        return found.index(max(found))
    # A title fills few cells, and a row of data holds numbers.
    wide = [i for i, count in enumerate(filled) if 2 * count > max(filled)]
    worded = list(takewhile(lambda i: not any(map(is_number, head[i])), wide))
    return max(worded, key=lambda i: (found[i], filled[i]), default=wide[0])


def _has_row_names(grid: Grid, header: int, body: np.ndarray) -> bool:
    """R's write.table starts each row with a row number that has no header."""
    # With commas, the extra cell could as well come from a decimal comma.
    if grid.separator == "," or (grid.widths[body] != grid.widths[header] + 1).any():
        return False
    first, last = grid.cells.iloc[body, 0], grid.cells.iloc[body, [grid.widths[header]]]
    return bool(first.is_unique and first.str.isdigit().all() and not blank_rows(last).all())


def _check_widths(grid: Grid, header: int, body: np.ndarray, names: list[str]) -> None:
    named = max(i for i, name in enumerate(names) if name) + 1 if any(names) else 0
    ragged = grid.widths[body] < named
    if grid.cells.shape[1] > grid.widths[header]:
        ragged |= ~blank_rows(grid.cells.iloc[body, grid.widths[header] :])
    # An empty last cell can be pushed out too, so a line that is longer than its neighbours is suspect.
    usual = max(np.bincount(grid.widths[body]).argmax(), grid.widths[header])
    ragged |= grid.widths[body] > usual
    if ragged.any():
        raise ragged_error(grid, body[ragged.argmax()], header)


def ragged_error(grid: Grid, row: int, reference: int) -> SwjaxError:
    width, proper = grid.widths[row], grid.widths[reference]
    remedy = (
        f"Put quotes around any cell that contains {grid.separator!r}."
        if width > proper
        else "Complete the line, or delete it if it is not data."
    )
    return SwjaxError(
        f"Line {grid.cells.index[row]} has {width} cell{'s' * int(width != 1)}, "
        f"but line {grid.cells.index[reference]} has {proper}. {remedy}"
    )
