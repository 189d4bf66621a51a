"""Keeping a process within Linux's limit on memory mappings.

A compiled program takes hundreds of them, and JAX keeps every program. At the limit, which about a hundred shapes
of trial reach, the process would crash without a message.
"""

import time
from pathlib import Path

import jax

from . import kept_programs

_SECONDS_BETWEEN_LOOKS = 2.0
_MOST_OF_THE_LIMIT = 0.75
_last_look = time.monotonic()


def share_of_limit() -> float:
    """The share of the allowed mappings that is in use. It is 0 on systems that have no such limit."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:
        return 0.0


def make_room() -> None:
    """Near the limit, let go of the compiled programs. Those that are needed again are compiled again."""
    global _last_look
    if time.monotonic() - _last_look >= _SECONDS_BETWEEN_LOOKS:
        _last_look = time.monotonic()
        if share_of_limit() > _MOST_OF_THE_LIMIT:
            jax.clear_caches()
            kept_programs.forget()
