"""The way from a description, or from a fit, to functions for `jit`, `vmap` and `grad`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, overload

import jax.numpy as jnp
from jax import Array

from ..analysis.result import Fit
from ..core.model.cell_table import CellTable
from ..core.model.mean import MeanModel
from ..estimators.standard_errors import StandardError
from ..model.parameters import Parameters
from ..planning.planned_trial import PlannedTrial
from ..simulation.running.simulation import simulation_of
from ..studies.study import Study
from ..support.bridge import is_traced, outside_any_trace
from ..support.checks import check_whole
from ..support.errors import SwjaxError
from ..trial.analysis import Analysis, overridden, resolve
from ..trial.default_test import chosen_for
from ..trial.trial import Trial, truth_of
from .decisions import Tested
from .drawing import draw_outcomes
from .fitting import BatchFitter, untuned
from .given_parameters import checked_key, completed
from .real_data import PureFit
from .smooth_power import SmoothPower


@dataclass(frozen=True)
class PureTrial:
    """A trial and its analysis, as `pure` returns them.

    Parameters that are left out keep the trial's values. An impossible value is an error. Under a transformation no
    value can be seen, so it gives NaN there.
    """

    trial: Trial
    analysis: Analysis

    def __getstate__(self) -> dict[str, Any]:
        return {"trial": self.trial, "analysis": self.analysis}

    @property
    def parameters(self) -> dict[str, Array]:
        """The trial's numbers, named as in `Trial.replace`. An option that the trial does not use is left out."""
        return {name: jnp.asarray(value, float) for name, value in truth_of(self.trial).parameters.items()}

    def power(self, parameters: Parameters | None = None) -> Array:
        """The predicted power, as `swjax.power` gives it. It has a derivative in every parameter."""
        trial, values = completed(self.trial, parameters)
        with outside_any_trace():
            planned = PlannedTrial(trial, self.analysis)
            if not is_traced(values):
                return jnp.asarray(planned.power, float)
        return planned.power_at(values)

    def draw(self, key: Array, parameters: Parameters | None = None) -> Array:
        """One trial's outcomes, (I, N, T), with NaN where nobody is seen.

        Under a transformation N is that of the model's own trial, so a size may be smaller but not larger.
        Continuous outcomes have a derivative, which is 0 in the parameters that decide who is seen.
        """
        words, (trial, values) = checked_key(key), completed(self.trial, parameters, whole_people=True)
        return draw_outcomes(words, truth_of(trial), values)

    def _as_a_study(self, kind: Callable[[Study, StandardError], Any]) -> Any:
        with outside_any_trace():
            model = simulation_of(self.trial, self.analysis, 1, 0, "float64").model
            return kind(untuned(model), resolve(self.analysis).estimator.error)

    @cached_property
    def _fitter(self) -> BatchFitter:
        return self._as_a_study(BatchFitter)

    def fit(self, data: Array | CellTable, *, mean: MeanModel | None = None, weight: Array | None = None) -> Tested:
        """Estimate and test the effect, as `swjax.fit` does.

        Args:
            data: Outcomes (I, N, T), with NaN where nobody is seen, or a `core.CellTable`. It may have a first axis
                of replicates.
            mean: Your own model for the mean, with columns of the shape (I, 1, T, q).
            weight: How many times each cluster counts.

        Returns:
            The `effect`, `standard_error`, `dof`, `p_value` and `status`. The first four are NaN if the fit failed.
        """
        return self._fitter.fit(data, mean, weight).by(self.analysis)

    @cached_property
    def _smooth(self) -> SmoothPower:
        return self._as_a_study(SmoothPower)

    def simulated_power(self, key: Array, parameters: Parameters | None = None, replicates: int = 1000) -> Array:
        """The mean chance of a rejection, as `smooth=True` gives it, for a continuous outcome and a Wald test.

        It has a first derivative in every parameter. Those in `size`, `dropout`, `churn` and `size_cv` are differences
        under common random numbers, and each cluster's size costs two more simulations.
        """
        count = check_whole("replicates", replicates, 1, 2**31 - 1)
        return self._smooth.power(checked_key(key), completed(self.trial, parameters, whole_people=True).values, count)


@overload
def pure(trial: Trial, *, analysis: Analysis | None = None) -> PureTrial: ...
@overload
def pure(trial: Fit) -> PureFit: ...
def pure(trial: Trial | Fit, *, analysis: Analysis | None = None) -> PureTrial | PureFit:
    """Pure functions for your own `jit`, `vmap` and `grad`. They compute in JAX's precision, so turn on float64.

    Args:
        trial: A `Trial`, or the `Fit` of real data.
        analysis: How the trial is analysed. A fit has its own.

    Returns:
        For a trial, a model with `parameters`, `power`, `draw`, `fit` and `simulated_power`. For a fit, one with
        `outcomes` and `fit`, whose gradients are influences.

    Examples:
        >>> import jax
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> model = sw.pure(sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325)))
        >>> print(f"{jax.grad(model.power)(model.parameters)['tau']:.2f}")
        -5.08
        >>> model.draw(jax.random.key(0)).shape
        (15, 22, 4)
    """
    if isinstance(trial, Trial):
        return PureTrial(trial, chosen_for(trial, overridden(analysis)))
    if not isinstance(trial, Fit):
        raise SwjaxError(f"Expected a Trial, or the Fit that fit returns, not {trial!r:.60}.")
    if analysis is not None:
        raise SwjaxError("A fit has its own analysis. Give analysis= to fit, or change the test with fit.using.")
    return PureFit(trial)
