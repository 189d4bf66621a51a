"""Keeping compilations from one process to the next."""

import os
import stat
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache
from platformdirs import user_cache_path

from .errors import SwjaxError

_MOST_BYTES = 500_000_000


def _others_can_write(path: Path, *, above: bool) -> bool:
    """Above the cache, a sticky folder such as /tmp is safe: others cannot replace what is ours in it."""
    found = path.stat()
    shared = found.st_mode & (stat.S_IWGRP | stat.S_IWOTH) and not (above and found.st_mode & stat.S_ISVTX)
    return bool(shared) or found.st_uid not in (os.geteuid(), 0)


def _check_private(folder: Path) -> None:
    if not hasattr(os, "geteuid"):  # Windows keeps a user's cache folder private.
        return
    reachable = list(folder.iterdir()) if folder.stat().st_mode & (stat.S_IXGRP | stat.S_IXOTH) else []
    for path in (folder, *folder.parents, *reachable):
        if _others_can_write(path, above=path in folder.parents):
            raise SwjaxError(
                f"Compilations are not kept in {folder}, because other users can write to {path}, and JAX runs "
                "what it finds there. Make it private (chmod go-w), or set XDG_CACHE_HOME to a folder of your own."
            )


def cache_compilations() -> Path:
    """Keep JAX's compilations on disk, so that the next process does not repeat them.

    The command line does this by itself. In Python, call it once, before the first calculation. It changes JAX's
    cache settings for the whole process, which importing swjax never does.

    The folder is the user's own cache folder: `~/.cache/swjax` on Linux, or `swjax` in `XDG_CACHE_HOME` if that is
    set. It holds at most 500 MB, and can be deleted at any time.

    Returns:
        The folder that holds the compilations.

    Raises:
        SwjaxError: If other users can write to the folder.
        OSError: If the folder cannot be made.

    Examples:
        >>> import swjax as sw
        >>> sw.cache_compilations().name
        'compilations'
    """
    folder = (user_cache_path("swjax", appauthor=False) / "compilations").resolve()
    for path in (*reversed(folder.parents), folder):
        if not path.is_dir():
            path.mkdir(mode=0o700, exist_ok=True)
    _check_private(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
    # By default JAX keeps only those that took a second, and a command has many shorter ones.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()
    return folder
