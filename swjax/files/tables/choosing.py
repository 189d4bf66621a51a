"""Choosing among the tables of a workbook, an archive or an R workspace."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from ...support.errors import SwjaxError, nearest
from .cells import as_text, listing, name_key
from .numerals import is_number

ROWS_SEARCHED_FOR_HEADER = 100


def names_found(row: Iterable[Any], expected: Sequence[Any]) -> int:
    return len({name_key(cell) for cell in row} & {name_key(name) for name in expected})


def header_score(rows: Iterable[Iterable[Any]], expected: Sequence[Any]) -> int | None:
    """How much some rows look like the table that is wanted: by its names, or else by holding any number."""
    if expected:
        return max((names_found(row, expected) for row in rows), default=None)
    return max((any(is_number(as_text(cell)) for cell in row) for row in rows), default=None)


def choose(
    noun: str, names: list[str], found: Callable[[str], int | None], expected: Sequence[Any], sheet: str | None
) -> str:
    """The one that `sheet` names, or else the one with most of the expected columns. `found` is None for no table."""
    if sheet is not None:
        matches = [n for n in names if n == sheet] or [n for n in names if name_key(n) == name_key(sheet)]
        if len(matches) != 1:
            raise SwjaxError(
                f"There is no {noun} named {sheet!r}.{nearest(sheet, names)} sheet= takes {listing(names)}."
            )
        return matches[0]
    if len(names) == 1:
        return names[0]
    counts = {name: count for name in names if (count := found(name)) is not None}
    best = [name for name in counts if counts[name] == max(counts.values())]
    if len(best) > 1:
        remedy = "Choose one with sheet=." if expected else "Save the right one as a file of its own."
        raise SwjaxError(f"The {noun}s {listing(best)} could each hold the data. {remedy}")
    return best[0] if best else names[0]
