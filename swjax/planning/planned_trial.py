"""A trial together with its planned analysis: what every planning verb starts from."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ..core.hypothesis_tests.hypothesis import Hypothesis
from ..core.model.structures import Structure
from ..core.planning.expected_fit import ForecastOptions, WorkingModel
from ..core.planning.forecast import Forecast, every_sandwich
from ..estimators.estimator import Estimator
from ..estimators.mean_terms import MeanTerms
from ..hypothesis_tests.wald import Test
from ..support.errors import SwjaxError
from ..trial.analysis import Analysis, overridden, resolve
from ..trial.arrays import cluster_kinds
from ..trial.consistency import check_design_estimable, check_working
from ..trial.correlations import KNOWN, Correlation
from ..trial.default_test import chosen_for, with_test
from ..trial.outcomes import effect_variation
from ..trial.scales import TrueEffect
from ..trial.trial import Trial, check_trial, trial_arrays
from ..trial.working import structure_of, with_structure
from . import assumptions, kernels
from .assumptions import Ranges
from .kernels import ForecastArrays
from .workload import affordable

_QUICK_WITHOUT_OPTIMISING = 300


@dataclass(frozen=True)
class PlannedTrial:
    trial: Trial
    analysis: Analysis = field(default_factory=Analysis)
    both_tails: bool = False
    varied: Ranges = field(default_factory=dict, hash=False)
    """The inputs that will take other values than the trial's."""
    counts: tuple[int, ...] | None = None
    """Clusters for each row of the plan, in place of the design's own."""

    def __post_init__(self) -> None:
        check_trial(self.trial)
        object.__setattr__(self, "analysis", chosen_for(self.trial, self.analysis))
        if not isinstance(self.both_tails, bool | np.bool_):
            raise SwjaxError(f"both_tails must be True or False, not {self.both_tails!r}.")
        object.__setattr__(self, "both_tails", bool(self.both_tails))
        if self.both_tails and self.hypothesis.side:
            raise SwjaxError("A one-sided test rejects in one tail alone. Leave out both_tails=, or alternative=.")
        if self.analysis.working == KNOWN and self.has_random_effects:
            raise SwjaxError(
                f"working={KNOWN!r} needs a structure of correlations, in the truth and in the analysis. Leave it out: "
                "a mixed model has the true random effects by default."
            )

    def with_trial(self, trial: Trial) -> "PlannedTrial":
        return replace(self, trial=trial)

    @cached_property
    def structure(self) -> Structure:
        """What the analysis estimates, or is given."""
        if isinstance(given := self.analysis.working, Correlation):
            return self.estimator.structure_for(given.structure)
        return structure_of(with_structure(self.analysis, self.trial, self.varied))

    @property
    def has_random_effects(self) -> bool:
        """Whether the truth or the analysis is a list of them."""
        return self.trial.correlation.structure.in_sds or self.structure.in_sds

    @property
    def estimator(self) -> Estimator:
        return resolve(self.analysis).estimator

    @property
    def hypothesis(self) -> Hypothesis:
        return resolve(self.analysis).test.hypothesis

    @property
    def clusters(self) -> int:
        return self.trial.design.clusters if self.counts is None else sum(self.counts)

    @cached_property
    def terms(self) -> MeanTerms:
        design, strata = self.trial.design, self.trial.design.strata
        labels = strata and [strata[row] for row in cluster_kinds(design).first]
        return self.estimator.mean.terms(assumptions.plan_schedule(self.trial), strata=labels)

    @cached_property
    def truth(self) -> TrueEffect:
        return TrueEffect.of(self.trial, self.analysis, self.structure, "effect_sd" in self.varied)

    @cached_property
    def _own_share(self) -> float | None:
        return assumptions.estimated_share(self.trial, self.analysis, self.terms, self.varied)

    @property
    def share(self) -> float | None:
        """The share of the full effect that is estimated. It is None on another scale, or if the mean may not fit."""
        return None if self.truth.is_rescaled else self._own_share

    @property
    def mean_fits(self) -> bool:
        """Whether the true means are sure to fit the analysis's model."""
        on_any_scale = assumptions.has_same_effect_throughout(self.trial, self.varied)
        return self._own_share is not None and (on_any_scale or not self.truth.is_rescaled)

    @property
    def true_share(self) -> float:
        return self.truth.share

    @property
    def true_effect(self) -> float:
        """The true value of the estimand, on the scale that the analysis estimates."""
        return self.truth.value

    @property
    def has_power(self) -> bool:
        """Whether the alternative is true, so that a rejection is no error."""
        return not self.hypothesis.holds_at(self.true_effect)

    @property
    def null_effect(self) -> float:
        """The outcome's `effect` at which the estimand is the margin."""
        return self.truth.null_effect

    @property
    def estimates_other_value(self) -> bool:
        """Whether what is estimated, or its true value, can differ from the outcome's `effect`."""
        return self.share != 1 or self.true_share != 1

    @property
    def _working(self) -> Structure | None:
        trial, analysis, estimator = self.trial, self.analysis, self.estimator
        if not self.has_random_effects:
            return assumptions.working_structure(trial, analysis, self.varied, mean_fits=self.mean_fits)
        check_working(trial.correlation.structure, self.structure, trial.design)
        needs_values = isinstance(analysis.working, Correlation) or (estimator.trusts_model and estimator.dof_rule)
        is_right = self.mean_fits and assumptions.holds_the_truth(trial, analysis, self.structure, self.varied)
        return None if is_right and not needs_values else self.structure

    @cached_property
    def forecast_options(self) -> ForecastOptions:
        trial, estimator, truth, working = self.trial, self.estimator, self.trial.correlation.structure, self._working
        is_open = trial.design.churn > 0 or "churn" in self.varied
        is_given = self.analysis.working == KNOWN or isinstance(self.analysis.working, Correlation)
        options = ForecastOptions(
            truth,
            trial.outcome.family,
            working,
            followed=(self.has_random_effects or not is_given) and truth.cohort and is_open,
            error=estimator.error_forecast(structure_differs=working is not None, mean_fits=self.mean_fits),
            estimates_dof=estimator.dof_rule is not None,
            fractions="clusters" in self.varied,
            scope=self.truth.scope,
            rescaled=self.truth.is_rescaled and self.mean_fits,
        )
        return options if working is None else options._replace(limit=estimator.limit)

    @property
    def is_plain(self) -> bool:
        """Whether power depends on the inputs through effect / standard error alone.

        The variance then falls exactly as one over the number of clusters.
        """
        return self.forecast_options.error is None

    @cached_property
    def inputs(self) -> ForecastArrays:
        arrays: Any = trial_arrays(self.trial)
        if "effect_sd" in self.varied:
            arrays = arrays._replace(effect_variation=np.array(effect_variation(self.trial.outcome)))
        given, fixed = assumptions.working_values(
            self.trial, self.analysis, self.forecast_options.working, self.structure
        )
        share = None if self.share is None else np.asarray(self.share)
        nonnegative = np.asarray(self.analysis.nonnegative)
        model = self.terms.design(), self.terms.contrast(), share, given, nonnegative, fixed
        inputs = ForecastArrays(arrays, WorkingModel._make(model))
        return inputs if self.counts is None else inputs.with_plan(weight=np.array(self.counts, float))

    @property
    def fewest_clusters(self) -> int:
        return resolve(self.analysis).test.fewest_clusters(*self.terms.counted)

    def test_for(self, clusters: Any, estimated_dof: Any = None) -> Test:
        return resolve(self.analysis).test.sized(clusters, *self.terms.counted, estimated_dof)

    def forecast_for(self, inputs: ForecastArrays) -> Forecast:
        return self._forecast(self.forecast_options, inputs)

    def _forecast(self, options: ForecastOptions, inputs: ForecastArrays) -> Forecast:
        quick = affordable(options, inputs) >= _QUICK_WITHOUT_OPTIMISING
        return self.checked((kernels.one_forecast if quick else kernels.one_large_forecast)(options, *inputs))

    def errors_for(self, inputs: ForecastArrays) -> tuple[dict[str, Any], dict[str, Any]]:
        """By name, each sandwich's degrees of freedom, and the ratio of its standard error to the true one."""
        options = self.forecast_options._replace(error=every_sandwich, estimates_dof=False)
        return self._forecast(options, inputs)[2:]  # type: ignore[return-value]

    def checked(self, found: Forecast) -> Forecast:
        if all(np.isfinite(part).all() for part in jax.tree.leaves(found)) and np.all(found.variance > 0):
            return found
        if self.forecast_options.working is not None and self.inputs.model.parameters is None:
            check_design_estimable(self.trial.design, self.forecast_options.working, self.trial.outcome.family)
        raise SwjaxError(
            "The variance of the effect could not be computed: the inputs are too close to the edge of their valid "
            "region. Move the correlations away from 1, or the means away from their limits."
        )

    @cached_property
    def forecast(self) -> Forecast:
        return self.forecast_for(self.inputs)

    @property
    def variance(self) -> float:
        return float(self.forecast.variance)

    @cached_property
    def test(self) -> Test:
        dof: Any = self.forecast.dof if self.estimator.dof_rule else None
        return self.test_for(self.clusters, dof and float(dof))

    @property
    def expected_effect(self) -> float:
        """The value that the estimate tends to."""
        return float(self.forecast.effect)

    def power_of(self, found: Forecast, test: Test) -> float:
        numbers = (None if part is None else float(part) for part in found._replace(dof=test.dof))
        return float(kernels.power(self.both_tails, test.hypothesis, Forecast._make(numbers), test.critical))

    @cached_property
    def power(self) -> float:
        test = self.test  # Too few clusters are an error before any work.
        return self.power_of(self.forecast, test)


def plan_trial(trial: Trial, analysis: Analysis | None, both_tails: bool = False, **keywords: Any) -> PlannedTrial:
    """From a verb's arguments. The keywords override the fields of `analysis`."""
    return PlannedTrial(trial, overridden(analysis, **keywords), both_tails)


def plan_variance(trial: Trial, analysis: Analysis | None, both_tails: bool = False, **keywords: Any) -> PlannedTrial:
    """For a verb that needs no test, and so has none to choose."""
    return PlannedTrial(trial, with_test(overridden(analysis, **keywords), "paper"), both_tails)
