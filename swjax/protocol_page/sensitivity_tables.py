"""The power when the correlations differ from those assumed."""

from collections.abc import Iterator

from ..support.errors import SwjaxError
from ..trial.fields import input_name
from .contents import PageContents
from .wording import number

NOT_POSSIBLE = "-"
_MULTIPLES_OF_TAU = (0.5, 1, 1.5, 2)
_TAU_IF_NONE = (0, 0.01, 0.02, 0.05)
_OTHER_VALUES = (0.2, 0.5, 0.8, 0.95)


def _cell(contents: PageContents, tau: float, **others: float) -> str:
    trial = contents.predicted.trial
    assumed = trial.correlation.parameters
    if "between_period" in assumed:  # It cannot sensibly stay as it is while tau moves, so its share of tau does.
        others["between_period"] = tau * others.pop("share", _share(assumed))
    try:
        return f"{contents.planned.with_trial(trial.replace(tau=tau, **others)).power:.1%}"
    except SwjaxError:
        return NOT_POSSIBLE


def _share(parameters: dict[str, float]) -> float:
    return parameters["between_period"] / parameters["tau"] if parameters["tau"] else 0.0


def _around(assumed: float, others: tuple[float, ...]) -> list[float]:
    return sorted({assumed, *(value for value in others if number(value) != number(assumed))})


def _marked(value: float, assumed: float) -> str:
    return number(value) + (" (assumed)" if value == assumed else "")


def sensitivity_tables(contents: PageContents) -> Iterator[tuple[str, list[list[str]]]]:
    """A caption and rows: tau down the side, and each other parameter in turn across the top."""
    others = dict(contents.predicted.trial.correlation.parameters)
    if not others:
        return
    if "between_period" in others:
        others["share"] = _share(others)
        del others["between_period"]
    own = others.pop("tau")
    taus = _around(own, tuple(own * times for times in _MULTIPLES_OF_TAU) if own > 0 else _TAU_IF_NONE)
    caption = f"Predicted power by the {input_name('tau')} (ICC)"
    if not others:
        yield caption, [["ICC", "power"], *([_marked(tau, own), _cell(contents, tau)] for tau in taus)]
    for name, assumed in others.items():
        values = _around(assumed, _OTHER_VALUES)
        rows = [[_marked(tau, own), *(_cell(contents, tau, **{name: value}) for value in values)] for tau in taus]
        across = "between-period correlation as a share of it" if name == "share" else input_name(name)
        heading = ["ICC", *(_marked(value, assumed) for value in values)]
        yield f"{caption} and, in the columns, the {across}", [heading, *rows]
