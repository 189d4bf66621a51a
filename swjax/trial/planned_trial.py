"""A trial with its planned analysis: what every planning verb starts from, and how a report words it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from inspect import signature
from typing import Any

import numpy as np

from ..core.covariance.structures import Structure
from ..estimators.estimator import Estimator
from ..hypothesis_tests.wald import Test
from ..messages.errors import SwjaxError, check_choice
from ..messages.report import Answer, Arguments, Lines, keeping_warnings
from ..model.assumptions import Ranges
from ..model.model import Model
from ..model.truth import Truth
from ..runtime.batches import progress_bar
from .analysis import Analysis, changed_fields, named_test, named_test_line, overridden
from .correlations import KNOWN
from .lowering import Lowered, chosen_for, lowered, with_test
from .trial import Trial, describe

MOST_POINTS = 50_000_000
_KEYS = {"variance": "variance_name"}  # In a plan, "variance" is the number.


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

    def trial_at(self, **inputs: Any) -> Trial:
        """As `Trial.replace`. With several treatments, an `effect` is the value of the contrast that is tested."""
        if "effect" in inputs:
            effects = self.target.effects_at(inputs["effect"]).tolist()
            inputs["effect"] = effects if isinstance(self.trial.design.schedule, Mapping) else effects[0]
        return self.trial.replace(**inputs)

    @property
    def null_trial(self) -> Trial:
        """The trial in which the estimand is the margin."""
        return self.trial_at(effect=self.target.null_effect)

    @cached_property
    def by_treatment(self) -> dict[str, dict[str, float]]:
        """With several, the formula's figures for each one's two-sided test of no effect, where it has that
        estimand.
        """
        found, alpha = {}, self.hypothesis.two_sided_alpha
        for name in self.truth.treatments.names if self.truth.treatments.several else ():
            with suppress(SwjaxError):
                analysis = replace(self.analysis, contrast=name, margin=0, alternative="two-sided", alpha=alpha)
                own = replace(self, analysis=analysis)
                found[name] = {"effect": own.target.value, "standard_error": own.variance**0.5, "power": own.power}
        return found


def plan_trial(trial: Trial, analysis: Analysis | None, both_tails: bool = False, **keywords: Any) -> PlannedTrial:
    """From a verb's arguments. The keywords override the fields of `analysis`."""
    return PlannedTrial(trial, overridden(analysis, **keywords), both_tails=both_tails)


def plan_variance(trial: Trial, analysis: Analysis | None, both_tails: bool = False, **keywords: Any) -> PlannedTrial:
    """For a verb that needs no test, and so has none to choose."""
    return PlannedTrial(trial, with_test(overridden(analysis, **keywords), "paper"), both_tails=both_tails)


def planning_verb(verb: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """On a terminal, show how long a slow call has been running. An unknown keyword gets the list of known ones."""
    parameters = signature(verb).parameters
    takes_inputs = any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values())

    @keeping_warnings
    @wraps(verb)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
        for name in () if takes_inputs else keywords:
            check_choice("Each option", name, sorted(parameters))
        with progress_bar(None, verb.__name__):
            return verb(*arguments, **keywords)

    return call


def assumption_lines(planned: PlannedTrial, simulated: bool = False) -> Lines:
    """The trial and its analysis, as labelled lines."""
    analysis, estimator, working = planned.analysis, planned.estimator, planned.working
    correlation = "the true correlation structure"
    if analysis.working == KNOWN:
        correlation = "a known covariance of the cluster-period means"
    elif working is not None and (planned.has_unfitted_input or analysis.working is not None or analysis.fixed):
        correlation = f"the working correlation {analysis.working if planned.given is not None else working}"
    if planned.has_random_effects and not planned.given is not None:
        correlation = "the working correlation " * (not estimator.mixed) + str(planned.structure)
    tails = "both tails" if planned.both_tails else "one tail, the rejections in the direction of the effect"
    test = f"{planned.test}" + f"; power counts {tails}" * (not planned.hypothesis.side)
    return [
        *describe(planned.trial),
        ("analysis", estimator.describe(correlation)),
        ("estimand", estimator.mean.estimand_text(planned.terms)),
        ("scale", planned.target.text),
        ("difference", planned.target.absolute_text),
        ("variance", f"the test uses the {estimator.error_label}" * ("variance" in changed_fields(analysis))),
        ("test", planned.test.worded("") if simulated and planned.test.resamples else test),
        named_test_line(analysis),
    ]


def estimate_text(planned: PlannedTrial, expected: float) -> str:
    averaged = planned.estimator.mean.constant and planned.trial.outcome.ramp
    true = f"the true {'average over exposure times' if averaged else 'value'} is {planned.target.value:.4g}"
    said = planned.options.rescaled and planned.target.share == 1  # The line on the scale has it.
    return f"tends to {expected:.4g}; {true}" * (planned.estimates_other_value and not said)


def assumption_values(planned: PlannedTrial) -> dict[str, Any]:
    analysis, working = planned.analysis, planned.working
    given = planned.given or {}
    fields = analysis.to_dict()
    others = [name for name in changed_fields(analysis) if name not in ("working", "dof", "fixed")]
    return {
        **planned.test.to_dict(),
        "named_test": named_test(analysis),
        "both_tails": planned.both_tails,
        "working": working.name if working else KNOWN if analysis.working == KNOWN else None,
        **{f"working_{name}": value for name, value in given.items()},
        **{f"fixed_{name}": value for name, value in (analysis.fixed or {}).items()},
        **{_KEYS.get(name, name): fields[name] for name in others},
        **planned.target.by_scale,
        **planned.target.absolute,
        "trial": planned.trial.to_dict(),
    }


def range_lines(ranges: Ranges) -> Lines:
    text = ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in ranges.items())
    return [("worst over", text)]


def range_lists(ranges: Ranges) -> dict[str, list[float]]:
    return {name: list(ends) for name, ends in ranges.items()}
