"""What a simulation runs: a model, and the settings of its replicates."""

from dataclasses import dataclass
from functools import cached_property

from ..core.fitting.inverses import needs_people
from ..core.fitting.sandwich import VARIANCES
from ..core.model.structures import PROPORTIONAL_DECAY, Structure
from ..estimators.estimator import Estimator
from ..estimators.mean_terms import MeanTerms
from ..hypothesis_tests.wald import OWN, Test
from ..model.model import Model
from ..model.truth import Truth
from ..numpy_maths.allocations import Allocations
from ..simulation.generating.population import suits_tuned_sampler
from ..simulation.running.counted_tests import CountedTest, tests_to_count
from ..simulation.running.users_steps import UsersFunction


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
        return needs_people(self.structure, self.truth.family.continuous)

    @cached_property
    def test(self) -> Test:
        return Test(self.model.hypothesis, OWN) if self.function else self.model.planned_test.for_simulation()

    @property
    def variances(self) -> tuple[str, ...]:
        """The standard errors that each fit gives."""
        return (OWN,) if self.function else VARIANCES

    @property
    def unit(self) -> float:
        """What the kernel's outcomes are measured in."""
        return 1.0 if self.generate else self.truth.unit

    @cached_property
    def terms(self) -> MeanTerms:
        """For each cluster."""
        return self.truth.terms(self.estimator.mean)

    @cached_property
    def allocations(self) -> Allocations:
        return Allocations(self.terms, self.terms.strata)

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
        return fits and not (self.test.resamples or self.generate) and suits_tuned_sampler(self.truth)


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
