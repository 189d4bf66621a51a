"""The entry point: it turns every way of failing into one line and an exit code."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ..messages.errors import SwjaxError, SwjaxWarning
from . import process
from .console import Console


def _run(arguments: Sequence[str] | None, console: Console) -> int:
    if arguments is None:
        process.collect_garbage_seldom()
    # These load JAX, which takes long enough for someone to press Ctrl-C.
    from ..files.writing import UnwrittenTableWarning
    from .arguments import parse
    from .commands import run

    given = parse(sys.argv[1:] if arguments is None else arguments)
    console.flags = given["flags"]
    if arguments is None:
        process.start_cache(wanted="no_cache" not in given)
    given["unwritten"] = []

    def show_warning(message: object, *_: Any, **__: Any) -> None:
        if isinstance(message, UnwrittenTableWarning):  # The command goes on, so that it can show its result.
            given["unwritten"].append(message)
            console.say(f"error: {message}")
        else:
            console.warn(message)

    warnings.showwarning = show_warning
    run(given, console)
    return 2 if given["unwritten"] else 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Without `arguments` this is the whole process, and so it also keeps compilations and ends itself on Ctrl-C."""
    console = Console()
    with warnings.catch_warnings(action="always", category=SwjaxWarning):
        warnings.showwarning = lambda message, *_, **__: console.warn(message)
        try:
            with process.prompt_interrupts(console, own_process=arguments is None):
                return _run(arguments, console)
        except KeyboardInterrupt:
            console.say("interrupted")
            return process.INTERRUPTED
        except BrokenPipeError:  # The reader, such as head, has seen enough.
            return 141
        except (SwjaxError, OSError) as error:
            console.say(f"error: {error}")
            return 2
        except MemoryError:
            console.say("error: There is not enough memory for this. Try fewer clusters, periods or people.")
            return 2
