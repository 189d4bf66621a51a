"""Keeping compilations from one process to the next, in a folder that stays private, small and sound without a lock."""

import importlib
import os
import stat
import time
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache
from platformdirs import user_cache_path

from ..messages.errors import SwjaxError
from .kept_programs import keep_in

_MOST_BYTES = 500_000_000
_SECONDS_TO_WRITE = 10
_ZSTD_START = b"\x28\xb5\x2f\xfd"
_WRITE, _ENTER = stat.S_IWGRP | stat.S_IWOTH, stat.S_IXGRP | stat.S_IXOTH
# Each setting's default, and ours. A size limit is not among them, because it makes JAX wait for a lock.
_SETTINGS = {
    "jax_persistent_cache_min_compile_time_secs": (1, 0),  # A command has many short compilations.
    "jax_persistent_cache_enable_xla_caches": ("xla_gpu_per_fusion_autotune_cache_dir", "none"),  # It has no limit.
}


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


@cache
def _tidy_before_writes(folder: Path) -> None:
    def listen(event: str, **_: object) -> None:
        about_to_write = event == "/jax/compilation_cache/cache_misses"
        if about_to_write and jax.config.values["jax_compilation_cache_dir"] == str(folder):
            with suppress(OSError):
                tidy(folder)

    jax.monitoring.register_event_listener(listen)


def _hide_harmless_messages() -> None:
    # JAX compiles whatever it cannot read or write, so only time is lost.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    # These versions log a false alarm about SIGILL for each entry that they read (jax issue 38445).
    default_log = jax.config.values["jax_logging_level"] == "NOTSET" and os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "1"
    if default_log and (0, 8, 2) <= jax.__version_info__ < (0, 10, 2):
        jax.config.update("jax_logging_level", "CRITICAL")
        jax.config.update("jax_logging_level", "NOTSET")  # This restores Python's log, and leaves XLA's quiet.


def cache_compilations() -> Path:
    """Keep JAX's compilations on disk, so that the next process does not repeat them.

    The command line does this by itself. In Python, call it once, before the first calculation. It changes JAX's
    cache settings for the whole process, which importing swjax never does. Settings that you have made stay as they
    are. If you have given JAX a cache folder, nothing changes, and that folder is returned.

    Otherwise the folder is the user's own cache folder: `~/.cache/swjax` on Linux, or `swjax` in `XDG_CACHE_HOME` if
    that is set. It holds up to about 500 MB, and can be deleted at any time.

    Returns:
        The folder that holds the compilations.

    Raises:
        SwjaxError: If other users can write to the folder.
        OSError: If the folder cannot be made.

    Examples:
        >>> import swjax as sw
        >>> folder = sw.cache_compilations()
    """
    if given := jax.config.values["jax_compilation_cache_dir"]:
        return Path(given)
    folder = (user_cache_path("swjax", appauthor=False) / "compilations").resolve()
    for path in (*reversed(folder.parents), folder):
        if not path.is_dir():
            path.mkdir(mode=0o700, exist_ok=True)
    check_private(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    for name, (default, ours) in _SETTINGS.items():
        if jax.config.values[name] == default and name.upper() not in os.environ:
            jax.config.update(name, ours)
    compilation_cache.reset_cache()
    keep_in(folder)
    _tidy_before_writes(folder)
    _hide_harmless_messages()
    return folder
