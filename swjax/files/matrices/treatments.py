"""The schedules of several treatments: from a file for each, or from one file whose cells name them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...messages.errors import SwjaxError
from ..tables.cells import is_missing, is_number, listing, name_key
from ..tables.vocabulary import LABEL_HEADER, condition
from ..writing import FilePath
from .layout import Matrix, read_grid
from .schedule import read_schedule

Schedules = tuple[Matrix, dict[str, np.ndarray]]
"""The labels and strata that they share, and each treatment's cells."""

_CODE = 2.0**-24
"""A mix of treatments is read as the share 1/2 plus a multiple of this, which nobody would type."""


def from_files(paths: Mapping[str, FilePath], strata: str | None) -> Schedules:
    """Any strata are in the first."""
    (first, path), *others = paths.items()
    matrix = read_schedule(path, strata)
    cells = {first: matrix.values}
    for name, path in others:
        own = read_schedule(path)
        for what, mine, theirs in ("clusters", own.labels, matrix.labels), ("periods", own.periods, matrix.periods):
            if mine and theirs and mine != theirs:
                raise SwjaxError(
                    f"The schedules of {first!r} and {name!r} label their {what} differently. Give both files the same "
                    f"{what} in the same order."
                )
        cells[name] = own.values
    return matrix, cells


def _mix(cell: str, keys: list[str]) -> frozenset[int] | None:
    """The treatments that a cell such as "a+b" names, or None if it is anything else."""
    parts = [name_key(part) for part in ([cell] if name_key(cell) in keys else re.split(r"[+&]|\sand\s", cell))]
    return frozenset(map(keys.index, parts)) if set(parts) <= set(keys) else None


def from_named_cells(path: FilePath, names: Sequence[str], strata: str | None) -> Schedules:
    keys, grid, mixes = [*map(name_key, names)], read_grid(path), dict[frozenset[int], float]()
    if any(map(is_number, keys)) or len(set(keys)) < len(keys):
        raise SwjaxError(
            f"In one schedule file, treatments need different names that are not numbers, unlike {listing(names)}. "
            "Write words in its cells, or give a file for each, as in schedule='a=a.csv,b=b.csv'."
        )

    def coded(cell: str) -> str:
        mix = _mix(cell, keys)
        return cell if mix is None else repr(mixes.setdefault(mix, 0.5 + (1 + len(mixes)) * _CODE))

    def holds_conditions(cells: list[str]) -> bool:
        """Clusters too may be named A, B and C."""
        is_condition = [bool(_mix(cell, keys)) or is_missing(cell) or condition(cell) == 0 for cell in cells]
        return not any(map(LABEL_HEADER.fullmatch, cells)) and 3 * sum(is_condition[1:]) > 2 * len(cells[1:])

    frame = grid.cells.apply(lambda column: column.map(coded) if holds_conditions([*filter(None, column)]) else column)
    if not mixes:
        raise SwjaxError(
            f"No cell of {path} names one of the treatments {listing(names)}. Write cells such as 0, {names[0]} and "
            f"{'+'.join(names[:2])}, or give a file for each, as in schedule='a=a.csv,b=b.csv'."
        )
    matrix = read_schedule(path, strata, replace(grid, cells=frame))
    for row, period in np.argwhere((matrix.values > 0) & ~np.isin(matrix.values, [*mixes.values()]))[:1]:
        raise SwjaxError(
            f"The schedule treats its cluster number {row + 1} in period {period + 1}, but does not say with what. "
            f"Name one of {listing(names)} in that cell."
        )
    codes = ([code for mix, code in mixes.items() if k in mix] for k in range(len(names)))
    return matrix, {
        name: np.isin(matrix.values, own) + 0 * matrix.values for name, own in zip(names, codes, strict=True)
    }
