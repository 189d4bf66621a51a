"""Sizes by cluster or by cell from a file, and the clusters of the schedule that they belong to."""

import re
from itertools import product

import numpy as np

from ...messages.errors import SwjaxError
from ..records.measurements import read_counts
from ..tables.cells import is_missing, is_number, listing, name_key, natural_key
from ..tables.reading import doubt
from ..tables.vocabulary import LABEL_HEADER
from ..writing import FilePath
from .layout import Matrix, MatrixLayout, find_layout, is_counting, is_names, read_grid, read_long

_SIZE_HEADER = re.compile(
    r"[nm]|count|freq|(cluster|cohort|sample)?[ _.]?sizes?|(n[ _.]?)?(people|patients|participants)", re.IGNORECASE
)


def read_sizes(path: FilePath) -> Matrix:
    grid = read_grid(path)
    if long := read_long("sizes", grid, _SIZE_HEADER, read_counts):
        return long
    layout = find_layout(
        grid, _first_row, f"{path} holds no sizes: one row a cluster, with one number or one for each period."
    )
    labels, columns = layout.split(_is_labels)
    if len(named := [i for i in columns if _SIZE_HEADER.fullmatch(layout.name(i))]) == 1:
        columns = named
    if not columns:
        raise SwjaxError("The sizes file has labels but no sizes. Check that its cells are separated alike.")
    sizes = layout.matrix(labels, columns, read_counts, "The sizes file")
    if len(sizes.values) == 1:  # the clusters lie side by side
        return Matrix(sizes.values.T, [sizes.periods] if sizes.periods else [], [])
    return sizes


def _first_row(cells: list[list[str]]) -> int:
    """Any number could be a size, so a header has words, or numbers its columns as pandas does."""
    for start, row in enumerate(cells):
        below = [later[0] for later in cells[start + 1 :]]
        numbered = not row[0] and is_counting(row[1:]) and below and (is_counting(below) or is_names(below))
        # A first cluster whose size is missing or mistyped is not one more heading.
        follows_header = start and row[0] and LABEL_HEADER.fullmatch(cells[start - 1][0]) and any(cells[start - 1][1:])
        has_size = follows_header or any(is_number(cell) or (cell and is_missing(cell)) for cell in row)
        if has_size and not (LABEL_HEADER.fullmatch(row[0]) or numbered):
            return start
    return len(cells)


def _is_labels(layout: MatrixLayout, columns: list[int]) -> bool:
    name, cells = layout.name(columns[0]), layout.cells(columns[0])
    return (
        len(columns) > 1
        and not _SIZE_HEADER.fullmatch(name)
        and (
            all(cell.isalpha() and not is_missing(cell) for cell in cells)
            or (len(cells) > 2 and is_counting(cells))
            or any(_SIZE_HEADER.fullmatch(layout.name(i)) for i in columns)
            or (columns[0] in (layout.strangers(columns) or ()) and name.lower().endswith(("id", "code", "no")))
        )
    )


def in_order_of(schedule: Matrix | None, sizes: Matrix) -> np.ndarray:
    """The sizes in the schedule's order of clusters and of periods, where both files have labels."""
    values = sizes.values
    if schedule and sorted(_keys(schedule.periods)) == sorted(_keys(sizes.periods)):
        values = values[:, _places(schedule.periods, sizes.periods) or slice(None)]
    wanted = schedule.labels if schedule else []
    if not (wanted and sizes.labels):
        for labels in wanted + sizes.labels:
            if labels == sorted(labels) != sorted(labels, key=natural_key):
                doubt(
                    "sizes",
                    f"The clusters {listing(labels, 4)} are sorted as text, and their sizes would be matched to the "
                    "design row by row.",
                    "Correct that order, or give a schedule and sizes with the same labels.",
                )
        return values

    def shared(pair: tuple[list[str], list[str]]) -> tuple[int, bool]:
        return len(set(_keys(pair[0])) & set(_keys(pair[1]))), not all(map(is_counting, pair))

    ours, theirs = max(product(wanted, sizes.labels), key=shared)
    if _keys(ours) == _keys(theirs):
        return values
    if set(_keys(ours)) == set(_keys(theirs)) and (places := _places(ours, theirs)):
        return values[places]
    if shared((ours, theirs))[0] and not (is_counting(ours) and is_counting(theirs)):
        raise SwjaxError(f"The sizes file {_mismatch(ours, theirs)}. List each cluster once in each file.")
    if not (is_counting(theirs) or (is_counting(ours) and theirs == sorted(theirs, key=natural_key))):
        doubt(
            "sizes",
            f"The schedule's clusters ({listing(ours, 3)}) have other labels than the sizes ({listing(theirs, 3)}), "
            "so they would be matched row by row.",
            "Give both files the same labels.",
        )
    return values


def _keys(labels: list[str]) -> list[str]:
    """S01 and s1 are one cluster, unless a file has both."""
    keys = [re.sub(r"(?<!\d)0+(?=\d)", "", name_key(label)) for label in labels]
    return keys if len(set(keys)) == len(set(labels)) else labels


def _places(wanted: list[str], labels: list[str]) -> list[int] | None:
    places = {key: place for place, key in enumerate(_keys(labels))}
    return [places[key] for key in _keys(wanted)] if len(places) == len(labels) else None


def _mismatch(ours: list[str], theirs: list[str]) -> str:
    def absent(labels: list[str], others: list[str]) -> list[str]:
        known = set(_keys(others))
        return [label for label, key in zip(labels, _keys(labels), strict=True) if key not in known]

    if lacking := absent(ours, theirs):
        return f"has no row for the schedule's {listing(lacking)}"
    if spare := absent(theirs, ours):
        return f"has {listing(spare)}, which the schedule does not have"
    return f"has {max(theirs, key=theirs.count)!r} more than once"
