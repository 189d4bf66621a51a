"""Keeping compilations from one process to the next."""

import os
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache
from platformdirs import user_cache_path

from .cache_folder import check_private, tidy
from .kept_programs import keep_in

# Each setting's default, and ours. A size limit is not among them, because it makes JAX wait for a lock.
_SETTINGS = {
    "jax_persistent_cache_min_compile_time_secs": (1, 0),  # A command has many short compilations.
    "jax_persistent_cache_enable_xla_caches": ("xla_gpu_per_fusion_autotune_cache_dir", "none"),  # It has no limit.
}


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
