"""Keeping the folder of compilations private, small and sound, without a lock."""

import importlib
import os
import stat
import time
from contextlib import suppress
from pathlib import Path

from .errors import SwjaxError

_MOST_BYTES = 500_000_000
_SECONDS_TO_WRITE = 10
_ZSTD_START = b"\x28\xb5\x2f\xfd"
_WRITE, _ENTER = stat.S_IWGRP | stat.S_IWOTH, stat.S_IXGRP | stat.S_IXOTH


def _is_own_group(path: Path) -> bool:
    """Many systems give each user a group. But with an access list, a group's bits stand for everyone on the list."""
    with suppress(KeyError, OSError, AttributeError):  # Where this cannot be known, the group is other people.
        import grp
        import pwd

        group, user = grp.getgrgid(path.stat().st_gid), pwd.getpwuid(os.geteuid()).pw_name
        return {group.gr_name, *group.gr_mem} == {user} and not any("acl" in name for name in os.listxattr(path))
    return False


def check_private(folder: Path) -> None:
    if not hasattr(os, "geteuid"):  # Windows keeps a user's cache folder private.
        return
    reachable = True
    for path in (*reversed(folder.parents), folder, *(folder.iterdir() if folder.stat().st_mode & _ENTER else ())):
        with suppress(FileNotFoundError):  # Another process has just removed this entry.
            found = path.stat()
            mode = found.st_mode & ~stat.S_IRWXG if _is_own_group(path) else found.st_mode
            # Others cannot replace what is ours in a sticky folder, such as /tmp, or inside a private one.
            sheltered = path in folder.parents and (mode & stat.S_ISVTX or not reachable)
            if (mode & _WRITE and not sheltered) or found.st_uid not in (os.geteuid(), 0):
                raise SwjaxError(
                    f"Compilations are not kept in {folder}, because other users can write to {path}, and JAX runs "
                    "what it finds there. Make it private (chmod go-w), or set XDG_CACHE_HOME to a folder of your own."
                )
            reachable = reachable and bool(mode & _ENTER)


def _is_damaged(entry: Path) -> bool:
    """JAX compresses an entry with the best of these libraries that it finds."""
    packed = entry.read_bytes()
    for library in ("compression.zstd", "zstandard") if packed.startswith(_ZSTD_START) else ("zlib",):
        try:
            importlib.import_module(library).decompress(packed)
        except ImportError:
            continue
        except Exception:  # Each library has an error of its own.
            return True
    return False


def tidy(folder: Path) -> None:
    """Remove the least used entries beyond the limit, and those cut short, which JAX would never replace."""
    stamp = folder / ".tidied"
    before = stamp.stat().st_mtime if stamp.exists() else 0
    if abs(time.time() - before) < _SECONDS_TO_WRITE or not os.access(folder, os.W_OK):
        return
    stamp.touch()
    now, entries, total = stamp.stat().st_mtime, {}, 0
    for entry in folder.glob("*-cache"):
        with suppress(OSError):
            entries[entry] = entry.stat()
    for entry, found in sorted(entries.items(), key=lambda item: -max(item[1].st_atime, item[1].st_mtime)):
        last_use = entry.with_name(entry.name.removesuffix("cache") + "atime")
        with suppress(OSError):
            # Each entry is read once, when its writer has had time to finish.
            damaged = before <= found.st_mtime + _SECONDS_TO_WRITE < now and _is_damaged(entry)
            total += 0 if damaged else found.st_size
            if damaged or total > _MOST_BYTES:
                entry.unlink()
                last_use.unlink()
            elif not last_use.exists():  # A JAX that is given a size limit cannot write while one is missing.
                last_use.touch()
