"""Choosing among the tables of a workbook, an archive or an R workspace."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from ...support.errors import SwjaxError, nearest
from .cells import as_text, listing, name_key
from .numerals import is_number

ROWS_SEARCHED_FOR_HEADER = 100


class Request(NamedTuple):
    expected: Sequence[Any] = ()  # the names of the columns that will be looked for
    encoding: str | None = None
    sheet: str | None = None


def names_found(row: Iterable[Any], expected: Sequence[Any]) -> int:
    return len({name_key(cell) for cell in row} & {name_key(name) for name in expected})


def choose(noun: str, names: list[str], head: Callable[[str], Iterable[Iterable[Any]]], request: Request) -> str:
    """The one that the user named, or else the one whose first rows have most of the expected names, or any number."""
    expected, _, sheet = request
    if sheet is not None:
        matches = [n for n in names if n == sheet] or [n for n in names if name_key(n) == name_key(sheet)]
        if len(matches) != 1:
            raise SwjaxError(
                f"There is no {noun} named {sheet!r}.{nearest(sheet, names)} sheet= takes {listing(names)}."
            )
        return matches[0]
    if len(names) == 1:
        return names[0]

    def score(row: Iterable[Any]) -> int:
        return names_found(row, expected) if expected else any(is_number(as_text(cell)) for cell in row)

    counts = {name: count for name in names if (count := max(map(score, head(name)), default=-1)) >= 0}
    best = [name for name in counts if counts[name] == max(counts.values())]
    if len(best) > 1:
        remedy = "Choose one with sheet=." if expected else "Save the right one as a file of its own."
        raise SwjaxError(f"The {noun}s {listing(best)} could each hold the data. {remedy}")
    return best[0] if best else names[0]
