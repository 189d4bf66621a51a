"""A trial together with its planned analysis: what every planning verb starts from."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ..core.hypothesis_tests.hypothesis import Hypothesis
from ..core.planning.expected_fit import ForecastOptions, WorkingModel
from ..core.planning.forecast import Forecast
from ..core.planning.mixed_model import every_error
from ..estimators.estimator import Estimator
from ..estimators.mean_terms import MeanTerms
from ..hypothesis_tests.wald import Test
from ..support.errors import SwjaxError
from ..trial.analysis import Analysis, AsFitted, overridden, resolve
from ..trial.consistency import check_design_estimable
from ..trial.outcomes import effect_variation
from ..trial.trial import Trial, check_trial, trial_arrays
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
        if not isinstance(self.both_tails, bool | np.bool_):
            raise SwjaxError(f"both_tails must be True or False, not {self.both_tails!r}.")
        object.__setattr__(self, "both_tails", bool(self.both_tails))
        if self.both_tails and self.hypothesis.side:
            raise SwjaxError("A one-sided test rejects in one tail alone. Leave out both_tails=, or alternative=.")
        if self.as_fitted and self.analysis.working is None and assumptions.unfitted_input(self.trial, self.varied):
            object.__setattr__(
                self, "analysis", overridden(self.analysis, working=self.trial.correlation.structure.name)
            )

    @property
    def as_fitted(self) -> bool:
        return isinstance(self.analysis, AsFitted)

    def with_trial(self, trial: Trial) -> "PlannedTrial":
        return replace(self, trial=trial)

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
        return self.estimator.mean.terms(assumptions.plan_schedule(self.trial))

    @cached_property
    def share(self) -> float | None:
        """The share of the full effect that is estimated, or None where the mean model may be wrong."""
        return assumptions.estimated_share(self.trial, self.analysis, self.terms, self.varied)

    @cached_property
    def true_share(self) -> float:
        return self.estimator.mean.true_share(assumptions.plan_schedule(self.trial), self.trial.outcome.ramp)

    @property
    def true_effect(self) -> float:
        """The true value of the estimand."""
        return self.true_share * self.trial.outcome.effect

    @property
    def has_power(self) -> bool:
        """Whether the alternative is true, so that a rejection is no error."""
        return not self.hypothesis.holds_at(self.true_effect)

    @property
    def null_effect(self) -> float:
        """The outcome's `effect` at which the estimand is the margin."""
        if (margin := self.hypothesis.margin) and not self.true_share:
            raise SwjaxError(
                f"The estimand is 0 in this trial, whatever the effect, so it cannot reach the margin, {margin:g}. "
                "Give the outcome a ramp= under which it is not 0, or change estimand=."
            )
        return margin and margin / self.true_share

    @property
    def estimates_other_value(self) -> bool:
        """Whether what is estimated, or its true value, can differ from the outcome's `effect`."""
        return self.share != 1 or self.true_share != 1

    @cached_property
    def forecast_options(self) -> ForecastOptions:
        trial, estimator, truth = self.trial, self.estimator, self.trial.correlation.structure
        working = assumptions.working_structure(trial, self.analysis, self.varied, mean_fits=self.share is not None)
        options = ForecastOptions(
            truth,
            trial.outcome.family,
            working,
            followed=self.as_fitted and truth.cohort and trial.design.churn > 0,
            error=estimator.error_forecast(structure_differs=working is not None, mean_fits=self.share is not None),
            estimates_dof=estimator.dof_rule is not None,
            fractions="clusters" in self.varied,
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
        given, fixed = assumptions.working_values(self.trial, self.analysis, self.forecast_options.working)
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
        """By name, each sandwich's degrees of freedom, and each standard error's ratio to the true one."""
        options = self.forecast_options._replace(error=every_error, estimates_dof=False)
        return self._forecast(options, inputs)[2:]  # type: ignore[return-value]

    def checked(self, found: Forecast) -> Forecast:
        if all(np.isfinite(part).all() for part in jax.tree.leaves(found)) and np.all(found.variance > 0):
            return found
        if self.forecast_options.working is not None and self.inputs.model.parameters is None:
            check_design_estimable(self.trial.design, self.forecast_options.working)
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
