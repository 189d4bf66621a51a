"""A trial together with its planned analysis: what every planning verb starts from."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core.model.structures import Structure
from ..estimators.estimator import Estimator
from ..hypothesis_tests.wald import Test
from ..model.model import Model
from ..model.truth import Truth
from ..support.errors import SwjaxError
from ..trial.analysis import Analysis, overridden
from ..trial.correlations import KNOWN
from ..trial.default_test import chosen_for, with_test
from ..trial.trial import Trial
from ..trial.working import Lowered, lowered


@dataclass(frozen=True)
class PlannedTrial(Model, Lowered):
    """A model that knows the descriptions from which it was lowered, for messages and reports."""

    trial: Trial
    analysis: Analysis = field(default_factory=Analysis)
    truth: Truth = field(init=False, compare=False)
    estimator: Estimator = field(init=False, compare=False)
    planned_test: Test = field(init=False, compare=False)
    structure: Structure = field(init=False, compare=False)
    given: dict[str, float] | None = field(init=False, compare=False)
    known: bool = field(init=False, compare=False)

    def __post_init__(self) -> None:
        analysis = chosen_for(self.trial, self.analysis)
        if not isinstance(self.both_tails, bool | np.bool_):
            raise SwjaxError(f"both_tails must be True or False, not {self.both_tails!r}.")
        vars(self).update(
            lowered(self.trial, analysis, self.varied), analysis=analysis, both_tails=bool(self.both_tails)
        )
        if self.both_tails and self.hypothesis.side:
            raise SwjaxError("A one-sided test rejects in one tail alone. Leave out both_tails=, or alternative=.")
        if self.known and self.has_random_effects:
            raise SwjaxError(
                f"working={KNOWN!r} needs a structure of correlations, in the truth and in the analysis. Leave it out: "
                "a mixed model has the true random effects by default."
            )

    def with_trial(self, trial: Trial) -> "PlannedTrial":
        return replace(self, trial=trial)


def plan_trial(trial: Trial, analysis: Analysis | None, both_tails: bool = False, **keywords: Any) -> PlannedTrial:
    """From a verb's arguments. The keywords override the fields of `analysis`."""
    return PlannedTrial(trial, overridden(analysis, **keywords), both_tails=both_tails)


def plan_variance(trial: Trial, analysis: Analysis | None, both_tails: bool = False, **keywords: Any) -> PlannedTrial:
    """For a verb that needs no test, and so has none to choose."""
    return PlannedTrial(trial, with_test(overridden(analysis, **keywords), "paper"), both_tails=both_tails)
