"""What happens to a doubt about a file. It is an error if it could change the result, and otherwise a note."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ...support.errors import SwjaxError
from .cells import name_key

_confirmed: ContextVar[frozenset[str]] = ContextVar("confirmed", default=frozenset())
_notes: ContextVar[dict[str, None] | None] = ContextVar("notes", default=None)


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
