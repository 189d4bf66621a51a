"""What the command line does to its own process, and a library must not: JAX's settings, memory and Ctrl-C."""

import atexit
import gc
import os
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from ..messages.errors import SwjaxError, warn
from .console import Console

INTERRUPTED = 130
_SECONDS_TO_TIDY_UP = 1.0


def collect_garbage_seldom() -> None:
    """Importing and tracing make many objects and little garbage. Searching them takes a tenth of a short run."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def start_cache(*, wanted: bool) -> None:
    import jax

    from ..runtime.cache import cache_compilations

    if not wanted or os.environ.get("SWJAX_NO_CACHE", "") not in ("", "0"):
        jax.config.update("jax_enable_compilation_cache", False)
    elif jax.config.values["jax_enable_compilation_cache"] and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            with suppress(OSError):  # A home that cannot be written, as in a container, only costs time.
                cache_compilations()
        except SwjaxError as error:
            warn(f"{error} --no-cache hides this warning.")


@contextmanager
def prompt_interrupts(console: Console, *, own_process: bool) -> Iterator[None]:
    """Python notices Ctrl-C only between compilations, and then waits for other threads. Neither need hold it up."""
    if not own_process or threading.current_thread() is not threading.main_thread():
        yield
        return
    leaving = threading.Lock()

    def leave() -> NoReturn:
        leaving.acquire()
        console.say("interrupted")
        os._exit(INTERRUPTED)

    def watch() -> None:
        while number := signals.recv(1):
            if number[0] == signal.SIGINT:
                time.sleep(_SECONDS_TO_TIDY_UP)
                leave()
        signals.close()

    signals, sender = socket.socketpair()
    sender.setblocking(False)
    before = signal.set_wakeup_fd(sender.fileno())
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    except KeyboardInterrupt:
        leave()
    finally:
        signal.set_wakeup_fd(before)
        sender.close()
