"""The power when the correlations differ from those assumed."""

from collections.abc import Iterator

from ..support.errors import SwjaxError
from ..trial.correlations import input_value
from ..trial.fields import input_name
from ..trial.outcomes import variance_scale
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


def _around(name: str, assumed: float, unit: float) -> list[float]:
    others: tuple[float, ...] = _OTHER_VALUES
    if name == "tau" or name.endswith("_sd"):
        if_none = _TAU_IF_NONE if name == "tau" else tuple(unit * sd for sd in _SD_IF_NONE)
        others = tuple(assumed * times for times in _MULTIPLES) if assumed > 0 else if_none
    return sorted({assumed, *(value for value in others if number(value) != number(assumed))})


def _marked(value: float, assumed: float) -> str:
    return number(value) + (" (assumed)" if value == assumed else "")


def sensitivity_tables(contents: PageContents) -> Iterator[tuple[str, list[list[str]]]]:
    """A caption and rows: the first parameter down the side, and each other one in turn across the top."""
    trial = contents.predicted.trial
    others, unit = trial.correlation.inputs, variance_scale(trial.outcome) ** 0.5
    if not others:
        return
    if "between_period" in others:
        others["cac"] = input_value(trial.correlation, "cac")
        del others["between_period"]
    first = next(iter(others))
    own, short = others.pop(first), "ICC" if first == "tau" else "SD"
    sides = _around(first, own, unit)
    caption = f"Predicted power by the {input_name(first)} ({short})"
    if not others:
        yield caption, [[short, "power"], *([_marked(side, own), _cell(contents, **{first: side})] for side in sides)]
    for name, assumed in others.items():
        values = _around(name, assumed, unit)
        rows = [
            [_marked(side, own), *(_cell(contents, **{first: side, name: value}) for value in values)] for side in sides
        ]
        across = "between-period correlation as a share of it" if name == "cac" else input_name(name)
        heading = [short, *(_marked(value, assumed) for value in values)]
        yield f"{caption} and, in the columns, the {across}", [heading, *rows]
