"""The least power over ranges of the inputs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.model.structures import PROPORTIONAL_DECAY
from ..support.checks import as_floats
from ..support.errors import SwjaxError
from ..support.report import assignments, labelled
from ..trial.trial import Trial, input_range
from .planned_trial import Question
from .power import Power, answer
from .varied_inputs import at_point, crossed, effects_at, prepared, split_options, subset, variances_at

Ranges = dict[str, tuple[float, float]]

_FIRST_POINTS = 4096
_LATER_POINTS = 512
_RESOLUTION = 1e-7


@dataclass(frozen=True, repr=False)
class WorstCase(Power):
    inputs: dict[str, float]
    """Where the power is least. `trial` has these values."""
    _ranges: Ranges

    def summary(self) -> str:
        title = f"Worst-case power {self.power:.1%}, at {assignments(self.inputs)}"
        return labelled(title, [*range_lines(self._ranges), *self._lines()])

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"inputs": self.inputs, "ranges": range_lists(self._ranges)}


def range_lines(ranges: Ranges) -> list[tuple[str, str]]:
    text = ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in ranges.items())
    return [("worst over", text)] if ranges else []


def range_lists(ranges: Ranges) -> dict[str, list[float]]:
    return {name: list(ends) for name, ends in ranges.items()}


def ask_over_ranges(trial: Trial, given: Mapping[str, Any]) -> tuple[Question, Ranges]:
    """Split a verb's keyword arguments into the options of `power` and checked (low, high) ranges."""
    options, inputs = split_options(given)
    question, ranges = Question(trial, **options), {}
    for name, value in inputs.items():
        allowed, ends = input_range(trial, name), as_floats(name, value)
        if ends.shape != (2,) or not ends[0] <= ends[1]:
            raise SwjaxError(f"{name} must be a range (low, high), not {value!r:.60}.")
        if name.endswith("rho") and not allowed.includes_high:  # "Any decay at all" is rho from 0 to 1.
            ends = np.where(np.abs(ends) == 1, ends * PROPORTIONAL_DECAY.decay_limit, ends)
        if name == "effect" and ends[0] <= 0 <= ends[1]:
            raise SwjaxError("The range of effect includes 0, where no trial has power. Keep it to one side of 0.")
        ranges[name] = (float(ends[0]), float(ends[1]))
    return prepared(question, ranges), ranges


def spread_over(ranges: Ranges, points: int, least: int) -> dict[str, Any]:
    """A regular grid of about so many points."""
    each = max(least, int(points ** (1 / max(len(ranges), 1)) + 1e-9))
    return {name: np.linspace(low, high, each) for name, (low, high) in ranges.items()}


def least_favourable(question: Question, ranges: Ranges) -> tuple[dict[str, float], float]:
    """The inputs at which effect / standard error is smallest, and that ratio.

    The minimum is often inside the range of rho, and need not be the only one. So a grid covers the whole box,
    and finer grids then close in on its best point.
    """
    if not ranges:
        return {}, abs(question.trial.outcome.effect) / question.variance() ** 0.5
    window, budget = ranges, _FIRST_POINTS
    while True:
        axes = spread_over(window, budget, least=5)
        points = crossed(axes)
        ratios = np.abs(effects_at(question, points)) / np.sqrt(variances_at(question, points))
        best = {name: float(value) for name, value in subset(points, ratios.argmin()).items()}
        reach = {name: 1.5 * (axis[1] - axis[0]) for name, axis in axes.items()}
        if all(reach[name] <= _RESOLUTION * (high - low) + 1e-14 * abs(high) for name, (low, high) in ranges.items()):
            return best, float(ratios.min())
        window = {
            name: (max(low, best[name] - reach[name]), min(high, best[name] + reach[name]))
            for name, (low, high) in ranges.items()
        }
        budget = _LATER_POINTS


def worst_answer(question: Question, ranges: Ranges) -> tuple[float, float, Question]:
    """The fields of a `Power` at the least favourable inputs."""
    return answer(at_point(question, least_favourable(question, ranges)[0]))


def worst_case(trial: Trial, **ranges: Any) -> WorstCase:
    """The least power over ranges of the inputs: `worst_case(trial, tau=(0.03, 0.06), rho=(0, 1))`.

    The options of `power` apply.
    """
    question, checked = ask_over_ranges(trial, ranges)
    if not checked:
        raise SwjaxError("worst_case needs at least one range, such as rho=(0, 0.9).")
    worst, _ = least_favourable(question, checked)
    return WorstCase(*answer(at_point(question, worst)), worst, checked)
