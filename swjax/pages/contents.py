"""What a protocol page reports: the result of any verb that plans a trial, and its power at other correlations."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ..messages.errors import SwjaxError, warn
from ..messages.report import number
from ..planning.power import SIMULATE_IT, Analysed, Opinion, Power
from ..planning.simulated_size import SimulatedSampleSize
from ..simulation.result import SimulatedPower
from ..trial.analysis import as_fitted
from ..trial.cautions import cautions
from ..trial.correlations import input_ranges, input_value
from ..trial.fields import input_name
from ..trial.planned_trial import PlannedTrial
from ..trial.trial import Trial, truth_of

NOT_POSSIBLE = "-"
_MULTIPLES = (0.5, 1, 1.5, 2)
_TAU_IF_NONE = (0, 0.01, 0.02, 0.05)
_SD_IF_NONE = (0, 0.1, 0.2, 0.3)
_OTHER_VALUES = (0.2, 0.5, 0.8, 0.95)


class PageContents(NamedTuple):
    recruited: Trial
    predicted: Power
    """Of what is left after attrition, at the worst inputs if there are ranges."""
    solved_for: str | None
    target: float | None
    attrition: float
    ranges: Mapping[str, Sequence[float]]
    sized_by_simulation: bool
    simulations: tuple[SimulatedPower, ...]
    """With the effect, without it, or both."""
    cautions: tuple[str, ...] = ()
    schedule: Sequence[tuple[str, str]] = ()
    """What was read from a schedule file."""

    @property
    def planned(self) -> PlannedTrial:
        return self.predicted._planned

    @property
    def shown_cautions(self) -> tuple[str, ...]:
        """A page with a simulation has followed the advice to run one."""
        done = "Rely on the simulated power." if self.simulations else SIMULATE_IT
        return tuple(
            caution.replace(SIMULATE_IT, done) if SIMULATE_IT in caution else caution for caution in self.cautions
        )

    @property
    def worst_correlations(self) -> dict[str, float]:
        """The least favourable value of each input of the correlation that has a range."""
        worst = self.predicted.trial.correlation
        return {name: input_value(worst, name) for name in self.ranges if name in input_ranges(worst)}

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `power` that give the prediction."""
        return {"analysis": self.planned.analysis, "both_tails": self.planned.both_tails}


def contents_of(result: Any, *, solved_for: str | None, null: SimulatedPower | None) -> PageContents:
    """`null` is a simulation of the same trial with its effect at the margin."""
    asked = result.to_dict()
    simulations: tuple[SimulatedPower, ...] = ()
    if isinstance(result, SimulatedSampleSize):
        simulations = (result.simulation, result.null_simulation)
    elif isinstance(result, SimulatedPower):
        simulations = (result,) if null is None else (result, null)
    predicted = result.analysed if isinstance(result, Analysed) else result
    if not isinstance(predicted, Power):
        planned = PlannedTrial(result.trial, as_fitted(result.analysis))
        predicted = Power(planned, Opinion(planned.power))
        warn(*cautions(planned))
    as_fitted(predicted.analysis)  # A page states an analysis that can be run.
    worst = {name: getattr(predicted.trial.design, name) for name in ("dropout", "churn", "size_cv")}
    search = solved_for, asked.get("target"), asked.get("attrition", 0.0), asked.get("ranges", {})
    by_simulation = isinstance(result, SimulatedSampleSize) or predicted.mc_error is not None
    return PageContents(result.trial.replace(**worst), predicted, *search, by_simulation, simulations)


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
