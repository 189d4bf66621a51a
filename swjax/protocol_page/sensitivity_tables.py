"""The power when the correlations differ from those assumed."""

from collections.abc import Iterator

from ..support.errors import SwjaxError
from ..trial.correlations import input_value
from ..trial.fields import input_name
from ..trial.trial import truth_of
from .contents import PageContents
from .wording import number

NOT_POSSIBLE = "-"
_MULTIPLES = (0.5, 1, 1.5, 2)
_TAU_IF_NONE = (0, 0.01, 0.02, 0.05)
_SD_IF_NONE = (0, 0.1, 0.2, 0.3)
_OTHER_VALUES = (0.2, 0.5, 0.8, 0.95)


def _cell(contents: PageContents, **values: float) -> str:
    trial = contents.predicted.trial
    if "between_period" in trial.correlation.parameters:  # It cannot sensibly stay as it is while tau moves.
        values.setdefault("cac", input_value(trial.correlation, "cac"))
    try:
        return f"{contents.planned.with_trial(trial.replace(**values)).power:.1%}"
    except SwjaxError:
        return NOT_POSSIBLE


def _around(contents: PageContents, name: str, unit: float) -> dict[float, str]:
    """The values of one input, with their labels."""
    guess, worst = (input_value(trial.correlation, name) for trial in (contents.recruited, contents.predicted.trial))
    others: tuple[float, ...] = _OTHER_VALUES
    if name == "tau" or name.endswith("_sd"):
        if_none = _TAU_IF_NONE if name == "tau" else tuple(unit * sd for sd in _SD_IF_NONE)
        others = tuple(guess * times for times in _MULTIPLES) if guess > 0 else if_none
    marks = {worst: " (least favourable)", guess: " (best guess)" if name in contents.ranges else " (assumed)"}
    values = {number(value): value for value in (*others, *contents.ranges.get(name, ()), worst, guess)}
    return {value: number(value) + marks.get(value, "") for value in sorted(values.values())}


def sensitivity_tables(contents: PageContents) -> Iterator[tuple[str, list[list[str]]]]:
    """A caption and rows: the first parameter down the side, and each other one in turn across the top."""
    trial = contents.predicted.trial
    names, unit = list(trial.correlation.inputs), truth_of(trial).dispersion ** 0.5
    if not names:
        return
    first, *others = sorted(names, key=lambda name: name == "between_period")
    short, sides = "ICC" if first == "tau" else "SD", _around(contents, first, unit)
    caption = f"Predicted power by the {input_name(first)} ({short})"
    if not others:
        yield caption, [[short, "power"], *([label, _cell(contents, **{first: side})] for side, label in sides.items())]
    for name in ("cac" if name == "between_period" else name for name in others):
        values = _around(contents, name, unit)
        rows = [
            [label, *(_cell(contents, **{first: side, name: value}) for value in values)]
            for side, label in sides.items()
        ]
        across = "between-period correlation as a share of it" if name == "cac" else input_name(name)
        yield f"{caption} and, in the columns, the {across}", [[short, *values.values()], *rows]
