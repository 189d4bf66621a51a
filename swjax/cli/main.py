"""The entry point: results go to stdout, and everything else to stderr as single lines."""

import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ..support.errors import SwjaxError, SwjaxWarning
from .arguments import build_parser, flag
from .commands import run

# A keyword in a message, such as "period_order=" or "family='poisson'", but not one inside quoted user text.
_KEYWORD = re.compile(r"(?<![\w'\"=-])([a-z][a-z_]+)=(?:'([\w.,]+)'|\"(\w+)\"|(?=[\s.,;)]|$))")


def _in_flags(message: object) -> str:
    """One line, with Python's keywords written as flags."""

    def as_flag(match: re.Match[str]) -> str:
        value = match[2] or match[3]
        return flag(match[1]) + ("" if value is None else f" {value if value.isidentifier() else repr(value)}")

    return " ".join(_KEYWORD.sub(as_flag, str(message)).splitlines())


def _show_warning(message: object, *_: Any, **__: Any) -> None:
    print(f"swjax: warning: {_in_flags(message)}", file=sys.stderr)


def _joined_negatives(arguments: Sequence[str]) -> list[str]:
    """argparse takes "-1e-3" and "-0.1,0.2" for flags unless they are joined to their own."""
    joined: list[str] = []
    for argument in arguments:
        if joined and re.match(r"-[\d.]", argument) and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", SwjaxWarning)
        warnings.showwarning = _show_warning
        try:
            given = build_parser().parse_args(_joined_negatives(sys.argv[1:] if arguments is None else arguments))
            run(vars(given))
            sys.stdout.flush()
        except SwjaxError as error:
            print(f"swjax: error: {_in_flags(error)}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("swjax: interrupted", file=sys.stderr)
            return 130
        except BrokenPipeError:  # The reader, such as head, has seen enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
    return 0
