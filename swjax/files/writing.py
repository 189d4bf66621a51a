"""Writing results to files."""

import csv
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from ..support.errors import SwjaxError, import_extra

FilePath = str | os.PathLike[str]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_path(name: str, given: FilePath) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise SwjaxError(f"{name} must be a path, not {given!r:.60}.")
    return Path(given).expanduser()


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """The file appears whole or not at all."""
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise SwjaxError(f"Cannot write {path}: {error.strerror}.") from error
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


def _defused(cell: Any) -> Any:
    """A leading apostrophe makes a spreadsheet show text as text."""
    risky = isinstance(cell, str) and (cell.startswith(_FORMULA_STARTS) or cell.lstrip().startswith(_FORMULA_STARTS))
    return f"'{cell}" if risky else cell


def csv_text(frame: pd.DataFrame) -> str:
    texts = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
    frame = frame.assign(**{str(name): frame[name].map(_defused) for name in texts}).rename(columns=_defused)
    # Quoted, since a spreadsheet that splits at semicolons would start a new cell inside the text.
    return frame.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)


def write_table(frame: pd.DataFrame, destination: FilePath) -> None:
    path = check_destination(destination)
    with atomic_file(path) as file:
        if path.suffix.lower() == ".parquet":
            frame.to_parquet(file, index=False)
        else:
            file.write(csv_text(frame).encode())
