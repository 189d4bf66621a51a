"""Results go to stdout, and everything else to stderr as single lines."""

import json
import math
import os
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ..support.errors import SwjaxError, SwjaxWarning
from .messages import in_flags


def _finite(value: Any) -> Any:
    """JSON has no NaN: a value that does not apply is null."""
    if isinstance(value, dict):
        return {name: _finite(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return [_finite(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Console:
    def __init__(self) -> None:
        self.flags: Collection[str] = ()
        """Those of the command that is running."""
        self._warnings: dict[str, bool] = {}
        """Each one that was shown, and whether it is swjax's own."""

    def write(self, text: str) -> None:
        """Exactly this text, at once."""
        try:
            sys.stdout.write(self._encodable(text, sys.stdout))
            sys.stdout.flush()
        except OSError as error:
            with suppress(OSError):  # Python would try the same text again at exit.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            if isinstance(error, BrokenPipeError):
                raise
            raise SwjaxError(f"Cannot write the output: {error.strerror}.") from error

    def report(self, text: str) -> None:
        self.write(f"{in_flags(text, self.flags)}\n")

    def json(self, value: Any) -> None:
        self.write(f"{json.dumps(_finite(value), indent=2, default=str)}\n")

    def say(self, message: object) -> None:
        line = " ".join(in_flags(str(message), self.flags).splitlines())
        with suppress(OSError):  # There is nowhere left to report that.
            print(f"swjax: {self._encodable(line, sys.stderr)}", file=sys.stderr, flush=True)

    def warn(self, message: object) -> None:
        """Once, although a figure or a page may ask the same question again."""
        if str(message) not in self._warnings:
            self._warnings[str(message)] = isinstance(message, SwjaxWarning)
            self.say(f"warning: {message}")

    @contextmanager
    def noting(self) -> Iterator[list[str]]:
        """A list that holds, after the block, swjax's own warnings from the block."""
        noted: list[str] = []
        before = len(self._warnings)
        yield noted
        noted += [in_flags(text, self.flags) for text, own in list(self._warnings.items())[before:] if own]

    def _encodable(self, text: str, stream: Any) -> str:
        encoding = getattr(stream, "encoding", None) or "utf-8"
        shown = text.encode(encoding, "backslashreplace").decode(encoding)
        if shown != text:
            self.warn(
                f"The output's encoding, {encoding}, lacks some characters of your labels, so they appear as codes "
                "such as \\u0141. To keep them, set the environment variable PYTHONIOENCODING to utf-8."
            )
        return shown
