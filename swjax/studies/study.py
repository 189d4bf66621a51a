"""What a simulation runs: a model, the settings of its replicates, and the tests that it counts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.covariance.structures import PROPORTIONAL_DECAY, Structure
from ..core.solvers.inverses import needs_people
from ..core.solvers.sandwich import VARIANCES
from ..estimators.estimator import STANDARD_ERRORS, Estimator
from ..hypothesis_tests.wald import OWN, NormalTest, Test
from ..model.model import Model
from ..model.truth import Truth
from ..schedules.allocations import Allocations
from ..schedules.terms import MeanTerms
from .population import suits_tuned_sampler
from .users_steps import OwnColumn, UsersFunction


class CountedTest(NamedTuple):
    test: Test
    variances: tuple[str, ...]
    """Those with which it is counted. A test that resamples has none."""

    def key(self, variance: str) -> str:
        """The name under which its counts are kept, in memory and in checkpoints."""
        return f"{self.test.key} {variance}" if self.variances else self.test.key


def tests_to_count(estimator: Estimator, planned: Test, *counts: int) -> tuple[CountedTest, ...]:
    """The planned test first, then those of the paper that have degrees of freedom. `counts` go to `Test.sized`."""

    def suits(test: Test, name: str) -> bool:
        error = STANDARD_ERRORS[name]
        if test.estimates_dof:  # A replicate keeps the degrees of freedom of one variance.
            return error.parts[0] == estimator.error.parts[0]
        return not (test.resamples or (error.model_based and estimator.adjusts_error))

    papers = [Test(planned.hypothesis, rule) for rule in ("I-2", "I-(T+1)")]
    possible = [test for test in papers if test.fewest_clusters(*counts[1:]) <= counts[0]]
    tests: dict[str, CountedTest] = {}
    for test in (each.sized(*counts) for each in (planned, planned.wald, *possible, NormalTest(planned.hypothesis))):
        tests.setdefault(test.key, CountedTest(test, tuple(name for name in STANDARD_ERRORS if suits(test, name))))
    return tuple(tests.values())


@dataclass(frozen=True, kw_only=True)
class Study:
    model: Model
    replicates: int = 1024
    seed: int = 0
    dtype: str = "float64"
    smooth: str = ""
    """The variance, if any, for whose planned test each replicate gives the chance of a rejection."""
    function: UsersFunction | None = None
    """A user's estimator. The analysis then gives only the hypothesis and the estimand."""
    generate: UsersFunction | None = None
    """A user's generator."""
    columns: tuple[tuple[str, float], ...] = ()
    """Those of the scenario's own that these functions use."""
    results: "tuple[Study, ...]" = ()
    """If the estimator names its results, the study by which each is counted."""
    draws_people: bool = False
    """Whether swjax's generator must draw each person, because some estimator of the sweep reads their outcomes."""
    stated_effect: float | None = None
    """The true effect, if a user's estimator has it on another scale than the marginal one."""
    tunable: bool = True
    """The tuned path has no derivatives, and takes no data but its own."""

    @property
    def truth(self) -> Truth:
        return self.model.truth

    @property
    def structure(self) -> Structure:
        """The structure that the analysis estimates."""
        return self.model.structure

    @property
    def estimator(self) -> Estimator:
        return self.model.estimator

    @property
    def keeps_people_apart(self) -> bool:
        return needs_people(self.structure, self.truth.family.continuous) or (
            self.needs_each_count and bool(self.generate)
        )

    @property
    def needs_each_count(self) -> bool:
        return self.structure.in_sds and self.truth.family.overdispersed

    @property
    def estimated(self) -> tuple[str, ...]:
        """What each fit gives beside the effect."""
        return *self.structure.parameters, *["overdispersion"] * (self.truth.family.overdispersed and not self.function)

    @cached_property
    def test(self) -> Test:
        return Test(self.model.hypothesis, OWN) if self.function else self.model.planned_test.for_simulation()

    @property
    def variances(self) -> tuple[str, ...]:
        """The standard errors that each fit gives."""
        return (OWN,) if self.function else VARIANCES

    @property
    def unit(self) -> float:
        """What the kernel's effects are measured in."""
        return 1.0 if self.generate or self.function else self.truth.unit

    @property
    def parameters(self) -> dict[str, Any]:
        """What a user's functions are given."""
        return self.truth.generator_parameters | {OwnColumn(name): np.asarray(value) for name, value in self.columns}

    @cached_property
    def terms(self) -> MeanTerms:
        """For each cluster."""
        return self.truth.terms(self.estimator.mean)

    @property
    def is_dealt(self) -> bool:
        """Whether a user's generator gets each replicate's own schedule."""
        return self.test.resamples and self.truth.space is not None

    @cached_property
    def allocations(self) -> Allocations:
        return Allocations(self.terms, self.terms.strata, space=self.truth.space)

    @cached_property
    def tests(self) -> tuple[CountedTest, ...]:
        """The planned test comes first."""
        if self.function:
            return (CountedTest(self.test, self.variances),)
        return tests_to_count(self.estimator, self.test, self.truth.clusters, *self.terms.counted)

    @property
    def true_effect(self) -> float:
        """The estimand's true value, on the scale that the analysis estimates."""
        return self.model.target.value if self.stated_effect is None else self.stated_effect

    @cached_property
    def tuned(self) -> bool:
        """Whether the tuned path can both draw the trials and fit them."""
        fits = self.tunable and self.structure is PROPORTIONAL_DECAY and self.estimator.tuned_fitter() is not None
        return (
            fits and not (self.test.resamples or self.generate or self.draws_people) and suits_tuned_sampler(self.truth)
        )


def smoothing_obstacle(study: Study) -> str | None:
    """Why the chance of a rejection is not known, if it is not."""
    if not study.truth.family.continuous:
        return "it needs a continuous outcome"
    if study.test.resamples:
        return f"it needs a Wald test, and not the {study.test.name} test"
    if study.generate:
        return "it needs normal outcomes of a known covariance, and swjax cannot know that of your generator"
    if study.function:
        return "it needs an estimate that moves with the effect, and swjax cannot know that of your own estimator"
    return None
