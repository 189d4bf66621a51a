"""What swjax raises and warns."""

import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import Self

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_WRAPPERS = ("contextlib", "functools")


class SwjaxError(ValueError):
    """Input that swjax cannot use. The message names the cause and the remedy.

    Examples:
        >>> import swjax as sw
        >>> try:
        ...     sw.Analysis(alpha=5)
        ... except sw.SwjaxError as error:
        ...     print(error)
        alpha must be above 0 and below 1, not 5. Give a proportion, not a percentage.
    """


class NoEstimateError(SwjaxError):
    """The data suit the model, but its equations have no usable solution."""


class MissingExtraError(SwjaxError, ImportError):
    """A feature needs an optional dependency."""


class SwjaxWarning(UserWarning):
    """A result was computed, but you should check it. The message says why.

    Examples:
        >>> import warnings
        >>> import swjax as sw
        >>> with warnings.catch_warnings(record=True, action="always", category=sw.SwjaxWarning) as caught:
        ...     analysis = sw.Analysis(test="z", dof=10)
        >>> print(caught[0].message)
        The z test has no degrees of freedom, so dof= is ignored.
    """


class Caution(str):
    """Why a result needs a second look, and what to do. As text it is both.

    Write an option as its keyword, such as `variance='bc1'`. The command line spells that as its flag.
    """

    finding: str
    remedy: str

    def __new__(cls, finding: str, remedy: str = "") -> Self:
        caution = super().__new__(cls, f"{finding} {remedy}".strip())
        caution.finding, caution.remedy = finding, remedy
        return caution


_listeners: ContextVar[tuple[dict[str, None], ...]] = ContextVar("listeners", default=())
_quiet = ContextVar("quiet", default=False)


@contextmanager
def noting(*, quiet: bool = False) -> Iterator[dict[str, None]]:
    """Collect the cautions of a block, each once and in order. If `quiet`, they go nowhere else."""
    noted: dict[str, None] = {}
    tokens = _listeners.set((noted,) if quiet else (*_listeners.get(), noted)), _quiet.set(quiet or _quiet.get())
    try:
        yield noted
    finally:
        _listeners.reset(tokens[0])
        _quiet.reset(tokens[1])


def warn(*cautions: str) -> None:
    """The one way out for a caution. It reaches whoever is `noting`, and warns at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_globals.get("__name__") in _WRAPPERS
    ):
        frame, level = frame.f_back, level + 1
    for caution in cautions:
        silent = _quiet.get() or any(caution in noted for noted in _listeners.get())
        for noted in _listeners.get():
            noted[caution] = None
        if not silent:
            warnings.warn(caution, SwjaxWarning, stacklevel=level)


def nearest(name: object, known: Iterable[str]) -> str:
    """' Did you mean ...?' when one of the known names is close, else nothing."""
    by_lower_case = {option.lower(): option for option in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""


def check_choice(option: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise SwjaxError(f"{option} must be one of {', '.join(choices)}, not {value!r}.{nearest(value, choices)}")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.split('.')[0]}, which is optional. "
            f'In a clone of swjax, run: pip install ".[{extra}]"'
        ) from error
