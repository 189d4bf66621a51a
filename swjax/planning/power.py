"""Predicted power, and the other single numbers that describe a trial's precision."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..support.checks import PROBABILITY, check_number
from ..support.errors import SwjaxError
from ..support.report import Result, labelled
from ..trial.arrays import TrialArrays
from ..trial.builders import parallel
from ..trial.correlations import Independence, StructureLike
from ..trial.inference import Dof
from ..trial.trial import Trial
from .planned_trial import Question, ask


@dataclass(frozen=True, repr=False)
class Power(Result):
    power: float
    variance: float
    """Of the estimated effect."""
    _question: Question

    @property
    def trial(self) -> Trial:
        return self._question.trial

    @property
    def dof(self) -> float | None:
        """None for the z test."""
        return self._question.wald.dof

    @property
    def standard_error(self) -> float:
        return math.sqrt(self.variance)

    def _lines(self) -> list[tuple[str, str]]:
        precision = f"standard error {self.standard_error:.4g}, variance {self.variance:.4g}"
        return [*self._question.describe(), ("precision", precision)]

    def summary(self) -> str:
        return labelled(f"Power {self.power:.1%}", self._lines())

    def to_dict(self) -> dict[str, Any]:
        numbers = {"power": self.power, "variance": self.variance, "standard_error": self.standard_error}
        return numbers | self._question.to_dict()


def answer(question: Question) -> tuple[float, float, Question]:
    """The fields of a `Power`."""
    wald, variance = question.wald, question.variance()
    return question.power_at(question.trial.outcome.effect, variance, wald), variance, question


def power(
    trial: Trial,
    *,
    alpha: float = 0.05,
    test: str = "t",
    dof: Dof = None,
    both_tails: bool = False,
    working: StructureLike | None = None,
) -> Power:
    """The predicted power of the two-sided Wald test.

    Args:
        alpha: The two-sided significance level.
        test: "t" or "z".
        dof: A number, or the rule "I-2" (the default) or "I-(T+1)".
        both_tails: Whether to count rejections in the direction opposite to the effect too.
        working: The correlation that the analysis assumes, if not the true one. A structure's name stands for
            an analysis that estimates it; an instance fixes its values.
    """
    return Power(*answer(Question(trial, alpha, test, dof, both_tails, working)))


def check_target(question: Question, target: float) -> float:
    target = check_number("power", target, PROBABILITY)
    if target <= check_number("alpha", question.alpha, PROBABILITY):
        raise SwjaxError(f"power must be above alpha ({question.alpha:g}), not {target:g}.")
    return target


def design_effect(trial: Trial, **options: Any) -> float:
    """The variance over that of as many people randomised individually, 1:1, and measured once."""
    variance = ask(trial, options).variance()
    measured = trial.design.measured.any(axis=0)
    control_mean = float(trial._arrays.control_mean[measured].mean())
    outcome = replace(trial.outcome, control_mean=control_mean)  # type: ignore[type-var]
    pair = Trial(parallel(1, size=1), Independence(), outcome)
    return variance / (Question(pair).variance() * 2 / trial.people)


def relative_efficiency(trial: Trial, **options: Any) -> float:
    """The variance with equal sizes and as many people, over the variance with the trial's own sizes."""
    question, cells = ask(trial, options), trial.design.cell_sizes
    sizes = cells.max(axis=1) if trial.correlation.structure.cohort else cells[trial.design.measured]
    return question.about(trial.replace(size=sizes.mean(), size_cv=0)).variance() / question.variance()


def variance_limit(trial: Trial, **options: Any) -> float:
    """The variance of the effect as the clusters grow without end. It caps what a larger size can buy."""
    question = ask(trial, options)
    trial.replace(size=1e9, size_cv=0)  # Some correlations are impossible in large clusters.
    tau = trial.correlation.parameters.get("tau", 0.0)
    if tau == 0:
        return 0.0
    arrays: TrialArrays = question.inputs.trial
    size = arrays.plan.size * (1e6 / tau / trial.design.cell_sizes[trial.design.measured].min())
    # The variance is limit + c / N there, so two sizes give the limit without a singular matrix.
    large, larger = (
        question.variance(question.inputs._replace(trial=arrays._replace(plan=arrays.plan._replace(size=size * k))))
        for k in np.array([1.0, 2.0])
    )
    return 2 * larger - large if larger > 0.501 * large else 0.0
