"""Messages are written with Python's keywords. On the command line they name the flags instead."""

import ast
import re
import shlex
from collections.abc import Collection
from typing import Any

_ITEM = r"""(?:'[^'\n]*'|"[^"\n]*"|True|-?\d+(?:\.\d+)?)"""
# Such as `period_order=` or `family='poisson'`, but not inside a user's quoted text.
_KEYWORD = re.compile(rf"""(?<![\w'"=,-])([a-z][a-z_]+)=({_ITEM}|\[[^\[\]]*\]|\{{[^{{}}]*\}}|)(?=[\s.,;:)]|$)""")
_NAMED_TEST = re.compile(r"(?:analysis=)?(?:sw\.)?Analysis\.(small_sample|paper)(?:\(\))?")
_WRAPPED_FLAGS = re.compile(r"(?:analysis=)?(?:sw\.)?\b(?:Analysis|read_data|fit)\((?:[\w.]+, )?(--[^()]*)\)")
_OTHER_NAMES = {"client": "scheduler"}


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
