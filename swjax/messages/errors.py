"""What swjax raises and warns, with the range of every numeric input and the checks that enforce it."""

import difflib
import importlib
import math
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_WRAPPERS = ("contextlib", "functools")
Floats = NDArray[np.float64]
MOST_GIGABYTES = 8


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


class Range(NamedTuple):
    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = False
    includes_high: bool = False
    meaning: str = ""

    def holds(self, values: Floats) -> NDArray[np.bool_]:
        above = values >= self.low if self.includes_low else values > self.low
        return above & (values <= self.high if self.includes_high else values < self.high)

    def __str__(self) -> str:
        words = []
        if self.low > -math.inf:
            words.append(f"{'at least' if self.includes_low else 'above'} {self.low:g}")
        if self.high < math.inf:
            words.append(f"{'at most' if self.includes_high else 'below'} {self.high:g}")
        return " and ".join(words) or "a finite number"


FINITE = Range()
POSITIVE = Range(0)
STANDARD_DEVIATION = Range(0, 1e100, includes_low=True)
PROBABILITY = Range(0, 1, meaning="Give a proportion, not a percentage.")
SHARE = PROBABILITY._replace(includes_low=True)
CORRELATION = Range(-1, 1, meaning="It is a correlation, not a percentage or a standard deviation.")
CLOSED_CORRELATION = CORRELATION._replace(includes_low=True, includes_high=True)

DESIGN_RANGES = {
    "size": Range(1, 1e9, True, True, "It is the number of people in a cluster-period."),
    "subclusters": Range(1, 10_000, True, True, "It is the number in each cluster."),
    "dropout": SHARE._replace(meaning="It is the chance of leaving in one period, as a proportion."),
    "churn": SHARE._replace(includes_high=True),
    "size_cv": Range(0, 2, True, True, "It is the standard deviation of the sizes over their mean."),
}


def as_floats(name: str, value: Any) -> Floats:
    """A read-only copy as an array. None becomes NaN."""
    try:
        if np.asarray(value).dtype.kind in "USc":
            raise TypeError
        array = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise SwjaxError(f"{name} must be a number or a regular array of numbers, not {value!r:.60}.") from None
    array.flags.writeable = False
    return array


def check_range(name: str, values: Any, allowed: Range) -> Floats:
    array = as_floats(name, values)
    outside = array[~allowed.holds(array)]
    if outside.size:
        raise SwjaxError(f"{name} must be {allowed}, not {outside[0]:g}. {allowed.meaning}".strip())
    return array


def check_number(name: str, value: Any, allowed: Range = FINITE) -> float:
    if value is None or as_floats(name, value).ndim:
        raise SwjaxError(f"{name} must be one number, not {value!r:.60}.")
    return float(check_range(name, value, allowed))


def check_whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    number = check_number(name, value)
    whole = int(value) if isinstance(value, int | np.integer) else int(number)
    if not number.is_integer() or not least <= whole <= most:
        limit = f" and at most {most:,}" if most < math.inf else ""
        raise SwjaxError(f"{name} must be a whole number, at least {least}{limit}, not {value}.")
    return whole


def check_memory(numbers: float) -> None:
    if (gigabytes := 8 * float(numbers) / 1e9) > MOST_GIGABYTES:
        raise SwjaxError(
            f"This fit would need about {gigabytes:,.0f} GB of memory, and the limit is {MOST_GIGABYTES} GB. Check "
            "that period= and cluster= name the right columns, or merge periods."
        )
