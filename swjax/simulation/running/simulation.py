"""What fixes a simulation's results, and the checks that come before it runs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ... import __version__
from ...core.fitting.inverses import needs_people
from ...core.fitting.sandwich import VARIANCES
from ...core.model.structures import PROPORTIONAL_DECAY, Structure
from ...estimators.estimator import Estimator
from ...estimators.mean_terms import MeanTerms
from ...hypothesis_tests.wald import OWN, Test
from ...support.checks import check_whole
from ...support.errors import SwjaxError, check_choice
from ...trial.analysis import PAPER, Analysis, as_fitted, resolve, variance_of
from ...trial.consistency import check_design_estimable, check_working
from ...trial.default_test import chosen_for
from ...trial.scales import TrueEffect
from ...trial.trial import Trial
from ...trial.working import structure_of, with_structure
from ..generating.population import check_simulable, outcome_unit, suits_tuned_sampler
from .counted_tests import CountedTest, tests_to_count
from .users_steps import UsersFunction

Precision = Literal["float64", "float32"]


@dataclass(frozen=True)
class Simulation:
    """A trial, its analysis and a seed. Two simulations that are equal have the same counts."""

    trial: Trial
    analysis: Analysis
    """It names its structure or its terms. Its variance need not be the planned one, since all of them are counted."""
    replicates: int
    seed: int
    dtype: str
    users_method: str = ""
    """See `Estimator.users_method`."""
    smooth: str = ""
    """The variance, if any, for whose planned test each replicate gives the chance of a rejection."""
    function: UsersFunction | None = None
    """A user's estimator. The analysis then gives only the hypothesis and the estimand."""
    generate: UsersFunction | None = None
    """A user's generator."""
    truth: float | None = None
    """The true effect, if a user's estimator has it on another scale than the marginal one."""

    @cached_property
    def structure(self) -> Structure:
        """The structure that the analysis estimates."""
        return structure_of(self.analysis)

    @property
    def keeps_people_apart(self) -> bool:
        return needs_people(self.structure, self.trial.outcome.family.continuous)

    @cached_property
    def estimator(self) -> Estimator:
        return resolve(self.analysis).estimator

    @cached_property
    def test(self) -> Test:
        test = resolve(self.analysis).test
        return Test(test.hypothesis, OWN) if self.function else test.for_simulation()

    @property
    def variances(self) -> tuple[str, ...]:
        """The standard errors that each fit gives."""
        return (OWN,) if self.function else VARIANCES

    @property
    def unit(self) -> float:
        """What the kernel's outcomes are measured in."""
        return 1.0 if self.generate else outcome_unit(self.trial)

    @cached_property
    def terms(self) -> MeanTerms:
        return self.estimator.mean.terms(self.trial.design.schedule, strata=self.trial.design.strata)

    @cached_property
    def tests(self) -> tuple[CountedTest, ...]:
        """The planned test comes first."""
        if self.function:
            return (CountedTest(self.test, self.variances),)
        return tests_to_count(self.estimator, self.test, self.trial.design.clusters, *self.terms.counted)

    @cached_property
    def true_effect(self) -> float:
        """The estimand's true value, on the scale that the analysis estimates."""
        return TrueEffect.of(self.trial, self.analysis, self.structure).value if self.truth is None else self.truth

    @cached_property
    def tuned(self) -> bool:
        """Whether the tuned path can both draw the trials and fit them."""
        fits = self.structure is PROPORTIONAL_DECAY and self.estimator.tuned_fitter() is not None
        return fits and not (self.test.resamples or self.generate) and suits_tuned_sampler(self.trial)

    def __getstate__(self) -> dict[str, Any]:
        """A worker finds the cached values again, which is cheaper for the client than sending them."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def other_versions(simulation: Simulation, versions: frozenset[str]) -> str:
    """Those of the versions of swjax whose trials this one may not draw again. The tuned path keeps its draws."""
    return "" if simulation.tuned else " and ".join(sorted(versions - {__version__}))


def check_seed(seed: int) -> int:
    return check_whole("seed", seed, 0, 2**64 - 1)


def checked_settings(replicates: int, seed: int, dtype: Any) -> tuple[int, int, str]:
    """The last three fields of a `Simulation`."""
    precision = dtype if isinstance(dtype, str) else getattr(dtype, "__name__", str(dtype))
    check_choice("dtype", precision, ("float64", "float32"))
    return check_whole("replicates", replicates, 1, 2**31), check_seed(seed), precision


def simulation_of(trial: Trial, analysis: Analysis, replicates: int, seed: int, dtype: str) -> Simulation:
    """Analyses that differ in the variance alone mostly get the same simulation."""
    check_simulable(trial)
    analysis = with_structure(as_fitted(chosen_for(trial, analysis)), trial)
    structure = structure_of(analysis)
    check_working(trial.correlation.structure, structure, trial.design)
    check_design_estimable(trial.design, structure, trial.outcome.family)
    fitted = replace(analysis, variance=_deciding_variance(trial, analysis))
    simulation = Simulation(trial, fitted, replicates, seed, dtype, resolve(fitted).estimator.users_method)
    _ = simulation.tests  # This checks the estimand and the degrees of freedom.
    return simulation


def smoothing_obstacle(simulation: Simulation) -> str | None:
    """Why the chance of a rejection is not known, if it is not."""
    if not simulation.trial.outcome.family.continuous:
        return "it needs a continuous outcome"
    if simulation.test.resamples:
        return f"it needs a Wald test, and not the {simulation.test.name} test"
    if simulation.generate:
        return "it needs normal outcomes of a known covariance, and swjax cannot know that of your generator"
    if simulation.function:
        return "it needs an estimate that moves with the effect, and swjax cannot know that of your own estimator"
    return None


def smoothed(simulation: Simulation, analysis: Analysis, smooth: Any) -> Simulation:
    """As `smooth=` asks."""
    if not isinstance(smooth, bool | np.bool_):
        raise SwjaxError(f"smooth must be True or False, not {smooth!r:.60}.")
    if smooth and (obstacle := smoothing_obstacle(simulation)):
        raise SwjaxError(f"smooth=True cannot be used here: {obstacle}. Leave it out, and the rejections are counted.")
    return replace(simulation, smooth=variance_of(analysis)) if smooth else simulation


def _deciding_variance(trial: Trial, analysis: Analysis) -> Any:
    """The paper's, unless the planned variance changes what is counted."""
    estimator = resolve(analysis).estimator
    error, terms = estimator.error, estimator.mean.terms(trial.design.schedule, strata=trial.design.strata)
    # Where the effect rests on one cluster the sandwiches may be 0, and a fit that does not need them has not failed.
    return (
        error.parts[0] if estimator.dof_rule or (error.model_based and len(terms.lone_rows()[1])) else PAPER["variance"]
    )
