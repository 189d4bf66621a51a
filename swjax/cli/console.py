"""Results go to stdout. All else goes to stderr as single lines, in which Python's keywords are spelled as flags."""

import ast
import json
import math
import os
import re
import shlex
import sys
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ..messages.errors import SwjaxError

_ITEM = r"""(?:'[^'\n]*'|"[^"\n]*"|True|-?\d+(?:\.\d+)?)"""
# Such as `period_order=` or `family='poisson'`, but not inside a user's quoted text.
_KEYWORD = re.compile(rf"""(?<![\w'"=,-])([a-z][a-z_]+)=({_ITEM}|\[[^\[\]]*\]|\{{[^{{}}]*\}}|)(?=[\s.,;:)]|$)""")
_NAMED_TEST = re.compile(r"(?:analysis=)?(?:sw\.)?Analysis\.(small_sample|paper)(?:\(\))?")
_WRAPPED_FLAGS = re.compile(r"(?:analysis=)?(?:sw\.)?\b(?:Analysis|read_data|fit)\((?:[\w.]+, )?(--[^()]*)\)")
_OTHER_NAMES = {"client": "scheduler"}
_OF_ONE_SCENARIO = re.compile(r"Scenario \d|These scenarios need")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _typed(value: Any) -> str:
    if isinstance(value, dict):
        return ",".join(f"{name}={item}" for name, item in value.items())
    if isinstance(value, list):
        return ",".join(map(_typed, value))
    return "..." if value is ... else str(value)


def in_flags(message: str, flags: Collection[str]) -> str:
    """A keyword that is not among the command's `flags` stays as it is."""

    def as_flag(match: re.Match[str]) -> str:
        name = flag(_OTHER_NAMES.get(match[1], match[1]))
        if name not in flags:
            return match[0]
        if match[2] in ("", "True"):
            return name
        try:
            return f"{name} {shlex.quote(_typed(ast.literal_eval(match[2])))}"
        except (ValueError, SyntaxError):  # A description of the values, such as [first, second].
            return f"{name} {match[2]}"

    message = _NAMED_TEST.sub(lambda match: flag(match[1]), message).replace(" to read_data", "")
    message = _KEYWORD.sub(as_flag, message)
    return _WRAPPED_FLAGS.sub(lambda match: match[1].replace(", --", " --"), message)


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
        self.cautions: Collection[str] = ()
        """swjax's own warnings so far."""
        self._shown: set[str] = set()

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
        if str(message) not in self._shown:
            self._shown.add(str(message))
            self.say(f"warning: {message}")

    def spelt(self, cautions: Iterable[str]) -> tuple[str, ...]:
        return tuple(in_flags(caution, self.flags) for caution in cautions)

    def with_cautions(self, result: Any) -> Any:
        """The result with all that the command has warned of, such as its files, and with flags for keywords."""
        return replace(result, warnings=self.spelt(self.cautions))

    def records(self, table: Any, column: str) -> None:
        """A table as JSON. Every row gets the command's cautions in this column, but not those of other rows."""
        common = [caution for caution in self.cautions if not _OF_ONE_SCENARIO.match(caution)]
        rows = table.to_dict("records")
        for row in rows if common or column in table else ():
            row[column] = " ".join(self.spelt(filter(None, [row.get(column), *common])))
        self.json(rows)

    def _encodable(self, text: str, stream: Any) -> str:
        encoding = getattr(stream, "encoding", None) or "utf-8"
        shown = text.encode(encoding, "backslashreplace").decode(encoding)
        if shown != text:
            self.warn(
                f"The output's encoding, {encoding}, lacks some characters of your labels, so they appear as codes "
                "such as \\u0141. To keep them, set the environment variable PYTHONIOENCODING to utf-8."
            )
        return shown
