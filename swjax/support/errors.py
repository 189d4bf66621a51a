"""What swjax raises and warns."""

import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable
from types import ModuleType

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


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


def warn(message: str) -> None:
    """Warn at the first line outside swjax, so that the user sees their own call."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SwjaxWarning, stacklevel=level)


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
