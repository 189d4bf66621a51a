"""Writing results to files."""

import csv
import filecmp
import itertools
import os
import shutil
import stat
import tempfile
import uuid
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from ..messages.errors import SwjaxError, SwjaxWarning, import_extra, warn
from ..messages.report import listed

if TYPE_CHECKING:
    import pandas as pd

FilePath = str | os.PathLike[str]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class UnwrittenTableWarning(SwjaxWarning):
    """A finished table is not where it was asked for. The command line counts this as an error."""


def as_path(name: str, given: FilePath) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise SwjaxError(f"{name} must be a path, not {given!r:.60}.")
    return Path(given).expanduser()


def _move_aside(path: Path) -> None:
    names = (path.with_stem(f"{path.stem}.backup-{number}") for number in itertools.count(1))
    backup = path.rename(next(name for name in names if not os.path.lexists(name)))
    warn(f"{path} already existed, so the old file was moved to {backup}.")


def _behind_link(path: Path) -> Path:
    return Path(os.path.realpath(path)) if os.path.islink(path) else path


def _copy_permissions(path: Path, old: os.stat_result, draft: Path) -> None:
    for owners in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(OSError, AttributeError):  # Only root may give a file away, and Windows has no chown.
            os.chown(draft, *owners)
    with suppress(OSError):  # Some file systems have no permissions.
        shutil.copystat(path, draft)
        if draft.stat().st_gid != old.st_gid:  # Another group must not gain the rights of the old one.
            draft.chmod(stat.S_IMODE(old.st_mode) & ~stat.S_IRWXG)


@contextmanager
def atomic_file(path: Path, *, keep_old: bool = False, must_be_new: bool = False) -> Iterator[BinaryIO]:
    """The file appears whole or not at all. `keep_old` moves a file with other contents aside."""
    target, old = _behind_link(path), None
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with suppress(FileNotFoundError):
            old = path.stat()
        if old and not stat.S_ISREG(old.st_mode):
            raise OSError("it is not an ordinary file")
        draft.touch(0o600 if old else 0o666)
        with draft.open("wb") as file:
            if old:
                _copy_permissions(target, old, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        if keep_old and old and not filecmp.cmp(draft, target, shallow=False):
            _move_aside(target)
        if must_be_new:  # This takes the name, or fails if another process has just done so.
            target.touch(exist_ok=False)
        draft.replace(target)
    except OSError as error:
        raise SwjaxError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def check_destination(given: FilePath, suffixes: tuple[str, ...] = (".csv", ".parquet")) -> Path:
    """Fail before a long run rather than after it."""
    path = as_path("A file to write", given)
    if path.suffix.lower() not in suffixes:
        raise SwjaxError(f"Cannot write {path}: its name must end in {listed(suffixes, 'or')}.")
    if path.suffix.lower() == ".parquet":
        import_extra("pyarrow", "files", "Writing Parquet")
    folder, special = _behind_link(path).parent, os.path.lexists(os.path.realpath(path)) and not os.path.isfile(path)
    if special or not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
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


def write_finished_table(frame: "pd.DataFrame", destination: FilePath) -> None:
    """For the end of a long run. A failure is a warning, so that the caller can still return its result."""
    try:
        return write_table(frame, destination)
    except SwjaxError as error:
        problem = str(error)
    except Exception as error:  # Parquet, for one, refuses a column that mixes numbers and text.
        problem = f"Cannot write {destination}: {error}."
    outcome = "No other folder could take the table. Fix this, and write the result again."
    for place in (Path.cwd, Path.home, tempfile.gettempdir):
        with suppress(OSError, RuntimeError, ValueError):
            text = csv_text(frame).encode(errors="backslashreplace")
            spare = Path(place(), f"{Path(destination).stem:.50}.rescued-{uuid.uuid4().hex[:8]}.csv")
            with atomic_file(spare) as file:
                os.chmod(file.name, 0o600)  # The folder may be more public than the one that the user chose.
                file.write(text)
            outcome = f"The table was saved as {spare} instead."
            break
    warnings.warn(f"{problem} {outcome}", UnwrittenTableWarning, stacklevel=3)
