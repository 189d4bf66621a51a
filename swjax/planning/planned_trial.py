"""A trial together with its planned analysis: what every planning verb starts from."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.planning.expected_fit import ForecastOptions, WorkingModel
from ..core.planning.forecast import Forecast
from ..support.errors import SwjaxError
from ..trial.analysis import ESTIMATED_DOF, Analysis, overridden
from ..trial.consistency import check_estimable
from ..trial.inference import WaldTest, counted_terms, planned_test, spent_dof
from ..trial.mean_terms import MeanTerms, true_share
from ..trial.outcomes import effect_variation
from ..trial.trial import Trial, check_trial, trial_arrays
from . import assumptions, kernels
from .assumptions import Ranges
from .kernels import ForecastArrays
from .workload import numbers_per_point


class Prediction(NamedTuple):
    power: float
    variance: float
    expected_effect: float
    """The value that the estimate tends to."""
    true_effect: float
    """The true value of the estimand."""
    test: WaldTest


@dataclass(frozen=True)
class PlannedTrial:
    trial: Trial
    analysis: Analysis = field(default_factory=Analysis)
    both_tails: bool = False
    as_fitted: bool = False
    """Whether to predict what `fit` does with the people's own rows, which can differ from the usual formula."""
    varied: Ranges = field(default_factory=dict, hash=False)
    """The inputs that will take other values than the trial's."""
    counts: tuple[int, ...] | None = None
    """Clusters for each row of the plan, in place of the design's own."""

    def __post_init__(self) -> None:
        check_trial(self.trial)
        if not isinstance(self.both_tails, bool | np.bool_):
            raise SwjaxError(f"both_tails must be True or False, not {self.both_tails!r}.")
        object.__setattr__(self, "both_tails", bool(self.both_tails))
        if self.as_fitted:
            working = assumptions.fitted_working(self.trial, self.analysis)
            object.__setattr__(self, "analysis", overridden(self.analysis, working=working))

    def with_trial(self, trial: Trial) -> "PlannedTrial":
        return replace(self, trial=trial)

    @property
    def clusters(self) -> int:
        return self.trial.design.clusters if self.counts is None else sum(self.counts)

    @cached_property
    def terms(self) -> MeanTerms:
        return assumptions.plan_terms(self.trial, self.analysis)

    @cached_property
    def share(self) -> float | None:
        """The share of the full effect that is estimated, or None where the mean model may be wrong."""
        return assumptions.estimated_share(self.trial, self.analysis, self.terms, self.varied)

    @cached_property
    def true_share(self) -> float:
        return true_share(self.analysis, assumptions.plan_schedule(self.trial), self.trial.outcome.ramp)

    @property
    def estimates_other_value(self) -> bool:
        """Whether what is estimated, or its true value, can differ from the outcome's `effect`."""
        return self.share != 1 or self.true_share != 1

    @cached_property
    def forecast_options(self) -> ForecastOptions:
        trial, analysis, truth = self.trial, self.analysis, self.trial.correlation.structure
        working = assumptions.working_structure(trial, analysis, self.varied, mean_fits=self.share is not None)
        reml, estimates_dof = analysis.method == "reml", analysis.dof in ESTIMATED_DOF
        # The released variances are all planned as the true one. REML's own is wrong under a wrong structure.
        differs = analysis.variance == "average" or (reml and analysis.variance == "mb" and working is not None)
        return ForecastOptions(
            truth,
            trial.outcome.family,
            working,
            followed=self.as_fitted and truth.cohort and trial.design.churn > 0,
            variance=analysis.variance if differs or estimates_dof else None,
            estimates_dof=estimates_dof,
            fractions="clusters" in self.varied,
            reml=reml and working is not None,
        )

    @property
    def is_plain(self) -> bool:
        """Whether power depends on the inputs through effect / standard error alone.

        The variance then falls exactly as one over the number of clusters.
        """
        return self.forecast_options.variance is None and self.share is not None

    @cached_property
    def inputs(self) -> ForecastArrays:
        arrays: Any = trial_arrays(self.trial)
        if "effect_sd" in self.varied:
            arrays = arrays._replace(effect_variation=np.array(effect_variation(self.trial.outcome)))
        given, fixed = assumptions.working_values(self.trial, self.analysis, self.forecast_options.working)
        share = None if self.share is None else np.asarray(self.share)
        nonnegative = np.asarray(self.analysis.nonnegative)
        model = assumptions.design_matrix(self.terms), self.terms.contrast(), share, given, nonnegative, fixed
        inputs = ForecastArrays(arrays, WorkingModel._make(model))
        return inputs if self.counts is None else inputs.with_plan(weight=np.array(self.counts, float))

    @property
    def _counted_terms(self) -> dict[str, int]:
        return counted_terms(self.trial.design, self.terms)

    @property
    def fewest_clusters(self) -> int:
        """That leave the test a degree of freedom."""
        dof = self.analysis.dof
        if self.analysis.test == "z" or not isinstance(dof, str | None):
            return 2
        return spent_dof(None if dof in ESTIMATED_DOF else dof, **self._counted_terms)[1] + 1

    def test_for(self, clusters: int) -> WaldTest:
        """The test with so many clusters, under a rule that only counts them."""
        return planned_test(self.analysis, clusters=clusters, **self._counted_terms)

    def forecast_for(self, inputs: ForecastArrays) -> Forecast:
        numbers_per_point(inputs)
        return self.checked(kernels.one_forecast(self.forecast_options, inputs))

    def checked(self, found: Forecast) -> Forecast:
        if all(np.isfinite(part).all() for part in found if part is not None) and np.all(found.variance > 0):
            return found
        if self.forecast_options.working is not None and self.inputs.model.parameters is None:
            design = self.trial.design
            repeated = bool(design.measured.sum(axis=1).max() > 1)
            pairs = {"same_period": design.cell_sizes.max() > 1, "across_periods": repeated, "same_person": repeated}
            check_estimable(self.forecast_options.working, **pairs)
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
    def test(self) -> WaldTest:
        dof: Any = self.forecast.dof if self.forecast_options.estimates_dof else None
        return planned_test(self.analysis, clusters=self.clusters, estimated_dof=dof, **self._counted_terms)

    def power_of(self, found: Forecast, test: WaldTest) -> float:
        numbers = (None if part is None else float(part) for part in found._replace(dof=test.dof))  # type: ignore[arg-type]
        return float(kernels.power(self.both_tails, Forecast._make(numbers), test.critical))

    @cached_property
    def prediction(self) -> Prediction:
        test, found = self.test, self.forecast
        true_effect = self.true_share * self.trial.outcome.effect
        return Prediction(self.power_of(found, test), self.variance, float(found.effect), true_effect, test)


def plan_trial(trial: Trial, analysis: Analysis | None, both_tails: bool = False, **keywords: Any) -> PlannedTrial:
    """From a verb's arguments. The keywords override the fields of `analysis`."""
    return PlannedTrial(trial, overridden(analysis, **keywords), both_tails)
