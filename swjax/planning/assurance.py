"""Power averaged over uncertain inputs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support.checks import Floats, as_floats, check_number, check_whole
from ..support.errors import SwjaxError
from ..support.report import Result, labelled
from ..trial.trial import Trial
from .planned_trial import Question
from .varied_inputs import effects_at, powers_at, prepared, split_options, variances_at


@dataclass(frozen=True, repr=False, eq=False)
class Assurance(Result):
    powers: Floats
    """The power at each draw."""
    draws: dict[str, Floats]
    _question: Question

    @property
    def power(self) -> float:
        """The assurance: the mean of `powers`."""
        return float(self.powers.mean())

    @property
    def mc_error(self) -> float:
        return float(self.powers.std() / np.sqrt(len(self.powers)))

    def summary(self) -> str:
        def middle(values: Floats, form: str) -> str:
            low, high = np.quantile(values, [0.05, 0.95])
            return f"90% of draws from {low:{form}} to {high:{form}}"

        title = f"Assurance {self.power:.1%} (Monte Carlo error {self.mc_error:.2%}, {len(self.powers):,} draws)"
        drawn = [(f"{name} drawn", middle(values, ".4g")) for name, values in self.draws.items()]
        return labelled(title, [("power", middle(self.powers, ".1%")), *drawn, *self._question.describe()])

    def to_dict(self) -> dict[str, Any]:
        numbers = {"power": self.power, "mc_error": self.mc_error, "draws": len(self.powers)}
        return numbers | {"uncertain": list(self.draws)} | self._question.to_dict()


def assurance(trial: Trial, *, draws: int = 10_000, seed: int = 0, **inputs: Any) -> Assurance:
    """Power averaged over draws of the uncertain inputs. The options of `power` apply.

    Each input is an array of draws (paired by position with the others), a frozen SciPy distribution, or a tuple
    (low, high) for a uniform one. An effect drawn with the other sign than the trial's is no success when it is
    detected, unless `both_tails` is set.
    """
    options, given = split_options(inputs)
    if not given:
        raise SwjaxError("assurance needs at least one uncertain input, such as rho=(0.2, 0.8).")
    points = _drawn(given, check_whole("draws", draws, 1), check_whole("seed", seed, 0))
    question = prepared(Question(trial, **options), points)
    effects, variances, wald = effects_at(question, points), variances_at(question, points), question.wald
    powers = powers_at(effects, variances, wald.critical, wald.dof, question.both_tails)
    opposite = effects * trial.outcome.effect < 0
    if opposite.any() and not question.both_tails:
        powers = np.where(opposite, powers_at(effects, variances, wald.critical, wald.dof, True) - powers, powers)
    return Assurance(powers, points, question)


def _drawn(given: dict[str, Any], draws: int, seed: int) -> dict[str, Floats]:
    def is_distribution(value: Any) -> bool:
        return hasattr(value, "rvs") or (isinstance(value, tuple) and len(value) == 2)

    points = {name: as_floats(name, value) for name, value in given.items() if not is_distribution(value)}
    shapes = {values.shape for values in points.values()} or {(draws,)}
    shape = shapes.pop()
    if shapes or len(shape) != 1 or not shape[0]:
        found = ", ".join(f"{name} {values.shape}" for name, values in points.items())
        raise SwjaxError(f"Draws must be lists of one length, as they are paired by position. The shapes are: {found}.")
    generator = np.random.default_rng(seed)
    for name in sorted(given.keys() - points.keys()):
        value = given[name]
        if hasattr(value, "rvs"):
            points[name] = as_floats(name, value.rvs(size=shape, random_state=generator))
        else:
            low, high = (check_number(f"Each end of {name}", end) for end in value)
            points[name] = low + (high - low) * generator.random(shape)
    return {name: points[name] for name in given}
