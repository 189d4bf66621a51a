"""Doubts about a file, and about which of its tables is meant. A doubt is an error if it could change the result."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from ...messages.errors import SwjaxError, nearest
from .cells import as_text, is_number, listing, name_key

_confirmed: ContextVar[frozenset[str]] = ContextVar("confirmed", default=frozenset())
_notes: ContextVar[dict[str, None] | None] = ContextVar("notes", default=None)
ROWS_SEARCHED_FOR_HEADER = 100


@contextmanager
def reading(as_written: Iterable[Hashable] = ()) -> Iterator[dict[str, None]]:
    """Collects the notes for a summary, each once. The user has said that the named columns or files are right."""
    notes: dict[str, None] = {}
    tokens = _confirmed.set(frozenset(map(name_key, as_written))), _notes.set(notes)
    try:
        yield notes
    finally:
        _confirmed.reset(tokens[0])
        _notes.reset(tokens[1])


def note(*texts: str) -> None:
    if (notes := _notes.get()) is not None:
        notes.update(dict.fromkeys(texts))


def is_confirmed(subject: Hashable) -> bool:
    return name_key(subject) in _confirmed.get()


def doubt(subject: Hashable, finding: str, remedy: str, *, matters: bool = True) -> None:
    """The `remedy` is for the reading in which the column or the file is wrong."""
    if matters and not is_confirmed(subject):
        raise SwjaxError(f"{finding} {remedy} If it is right as it stands, give as_written={str(subject)!r}.")
    note(f"{finding} {'It is taken as written' if matters else 'This cannot change the result'}.")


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
