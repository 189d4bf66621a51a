"""Writing results to files."""

import csv
import filecmp
import itertools
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from ..support.errors import SwjaxError, import_extra, warn

if TYPE_CHECKING:
    import pandas as pd

FilePath = str | os.PathLike[str]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_path(name: str, given: FilePath) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise SwjaxError(f"{name} must be a path, not {given!r:.60}.")
    return Path(given).expanduser()


def _move_aside(path: Path) -> None:
    names = (path.with_stem(f"{path.stem}.backup-{number}") for number in itertools.count(1))
    backup = path.rename(next(name for name in names if not os.path.lexists(name)))
    warn(f"{path} already existed, so the old file was moved to {backup}.")


@contextmanager
def atomic_file(path: Path, *, keep_old: bool = False) -> Iterator[BinaryIO]:
    """The file appears whole or not at all. `keep_old` moves a file with other contents aside."""
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if keep_old and path.exists() and not filecmp.cmp(draft, path, shallow=False):
            _move_aside(path)
        draft.replace(path)
    except OSError as error:
        raise SwjaxError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        draft.unlink(missing_ok=True)


def check_destination(given: FilePath, suffixes: tuple[str, ...] = (".csv", ".parquet")) -> Path:
    """Fail before a long run rather than after it."""
    path = as_path("A file to write", given)
    if path.suffix.lower() not in suffixes:
        raise SwjaxError(f"Cannot write {path}: its name must end in {', '.join(suffixes[:-1])} or {suffixes[-1]}.")
    if path.suffix.lower() == ".parquet":
        import_extra("pyarrow", "files", "Writing Parquet")
    if os.path.isdir(path) or not (os.path.isdir(path.parent) and os.access(path.parent, os.W_OK)):
        raise SwjaxError(f"Cannot write {path}: it must be a file in a directory that exists and can be written.")
    return path


def _same_file(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:  # At least one is yet to be written.
        return os.path.normcase(os.path.realpath(one)) == os.path.normcase(os.path.realpath(other))


def check_distinct(written: Mapping[str, FilePath | None], read: Mapping[str, FilePath | None]) -> None:
    """Refuse to write over an input or another output, under any name or link. The keys say what each file is."""
    paths = {name: as_path(name, path) for name, path in {**written, **read}.items() if path is not None}
    for (name, path), (other, other_path) in itertools.combinations(paths.items(), 2):
        if name in written and _same_file(path, other_path):
            raise SwjaxError(
                f"{name} and {other} must be different files, or one would be lost, but both are {other_path}. "
                f"Give {name} another name."
            )


def _defused(cell: Any) -> Any:
    """A leading apostrophe makes a spreadsheet show text as text."""
    risky = isinstance(cell, str) and (cell.startswith(_FORMULA_STARTS) or cell.lstrip().startswith(_FORMULA_STARTS))
    return f"'{cell}" if risky else cell


def csv_text(frame: "pd.DataFrame") -> str:
    texts = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
    frame = frame.assign(**{str(name): frame[name].map(_defused) for name in texts}).rename(columns=_defused)
    # Quoted, since a spreadsheet that splits at semicolons would start a new cell inside the text.
    return frame.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)


def write_table(frame: "pd.DataFrame", destination: FilePath, *, keep_old: bool = False) -> None:
    path = check_destination(destination)
    with atomic_file(path, keep_old=keep_old) as file:
        if path.suffix.lower() == ".parquet":
            frame.to_parquet(file, index=False)
        else:
            file.write(csv_text(frame).encode())
