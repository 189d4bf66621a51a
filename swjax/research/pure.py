"""The way from a description, or from a fit, to functions for `jit`, `vmap` and `grad`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.data.cells import CellTable
from ..core.means.mean_model import MeanModel
from ..estimators.estimator import StandardError
from ..fitting.result import Fit
from ..messages.errors import SwjaxError, check_choice, check_whole, nearest
from ..model.truth import Parameters, where_valid, without_derivative
from ..runtime.bridge import is_traced, outside_any_trace
from ..simulation.simulation import simulation_of
from ..studies.decisions import Tested
from ..studies.drawing import draw_outcomes
from ..studies.given_trials import BatchFitter, untuned
from ..studies.population import check_simulable
from ..studies.smooth_power import SmoothPower
from ..studies.study import Study
from ..studies.users_steps import OwnColumn
from ..trial.analysis import Analysis, overridden, resolve
from ..trial.correlations import input_ranges, input_value
from ..trial.lowering import chosen_for
from ..trial.planned_trial import PlannedTrial
from ..trial.trial import Trial, truth_of
from .real_data import PureFit

_LAYOUT = {"schedule": "schedule", "subclusters": "number of subclusters"}


class Given(NamedTuple):
    trial: Trial
    """With the given values if none is traced, and otherwise with the model's own."""
    values: dict[str, Array]
    """Every parameter of that trial."""


def _shaped(name: str, value: Any, own: np.ndarray) -> Any:
    try:
        value = jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)
    except (TypeError, ValueError):
        raise SwjaxError(f"The parameter {name} must be a number or an array, not {value!r:.60}.") from None
    if value.shape != own.shape and value.ndim:
        raise SwjaxError(
            f"The parameter {name} has the shape {own.shape} in this trial, not {value.shape}. For many values, use "
            "jax.vmap."
        )
    return value + np.zeros(own.shape, value.dtype)


def _with_parameters(trial: Trial, values: Parameters) -> Trial:
    """This checks them."""
    given = dict(values)
    if "size" in given and given["size"].ndim == 1 and not np.ptp(given["size"]):
        given["size"] = given["size"].max()
    return trial.replace(**{name: np.asarray(value).tolist() for name, value in given.items()})


def completed(trial: Trial, parameters: Parameters | None, *, whole_people: bool = False) -> Given:
    """A sweep gives its functions its own columns too, and the layout, which must be the trial's."""
    if not isinstance(parameters, Mapping | None):
        raise SwjaxError(f"parameters must be a dict such as model.parameters, not {parameters!r:.60}.")
    parameters = {name: value for name, value in (parameters or {}).items() if not isinstance(name, OwnColumn)}
    if isinstance(effects := parameters.get("effect"), Mapping):
        by_name = dict(zip(truth_of(trial).treatments.names, truth_of(trial).effects, strict=True))
        for name in effects:
            check_choice("Each name in effect", name, by_name)
        parameters["effect"] = (
            (jnp if is_traced(effects) else np).array([*(by_name | dict(effects)).values()]).squeeze()
        )
    correlation = trial.correlation
    other_terms = (
        {*correlation.parameters, "cac", "iac"} & input_ranges(correlation).keys()
    ) - correlation.inputs.keys()
    if others := other_terms.intersection(parameters):
        with outside_any_trace():  # The same correlation, in the terms that are given now.
            trial = trial.replace(**{name: input_value(correlation, name) for name in others})
    own, layout = truth_of(trial).parameters, truth_of(trial).layout
    known = own | layout
    for name in sorted(parameters.keys() - known.keys(), key=str):
        raise SwjaxError(
            f"{name} is not a parameter of this model.{nearest(str(name), own)} It has: {', '.join(own)}. To vary an "
            "option such as dropout, make the model from a trial that uses it."
        )
    given = {name: _shaped(name, value, known[name]) for name, value in parameters.items()}
    same_layout: Any = np.True_
    for name, value in layout.items():
        stated = given.pop(name, value)
        if is_traced(stated):
            reason = (
                f"A model has no derivative in its {_LAYOUT[name]}. Make a model for each design, and compare them."
            )
            stated = without_derivative(reason, stated)
        same = (abs(stated - value) < 1e-6).all()
        if not (is_traced(same) or same):
            raise SwjaxError(
                f"The {_LAYOUT[name]} differs from that of the model's trial. Make a model for each design."
            )
        same_layout = same_layout & same
    with outside_any_trace():
        if given and not is_traced(given):
            trial = _with_parameters(trial, given)
            own, given = truth_of(trial).parameters, {}
        if whole_people:
            check_simulable(truth_of(trial))
    values: dict[str, Any] = own | given
    values["effect"] = values["effect"] if same_layout is np.True_ else where_valid(same_layout, values["effect"])
    with outside_any_trace():  # So that what is not traced stays so.
        return Given(trial, {name: v if is_traced(v) else jnp.asarray(v, float) for name, v in values.items()})


def checked_key(key: Any) -> Array:
    """The two words that start a `Stream`."""
    try:
        return jax.random.bits(key, (2,), jnp.uint32)
    except (TypeError, ValueError):
        raise SwjaxError(
            f"key must be one random key, such as jax.random.key(0), not {key!r:.60}. For many keys, use jax.vmap."
        ) from None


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
        """The trial's numbers, named as in `Trial.replace`. An option that the trial does not use is left out.

        With several treatments, `effect` is an array in the design's order. The functions take a dict for it too.
        """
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

    def fit(
        self,
        data: Array | CellTable,
        *,
        covariates: Array | None = None,
        mean: MeanModel | None = None,
        weight: Array | None = None,
    ) -> Tested:
        """Estimate and test the effect, as `swjax.fit` does.

        Args:
            data: Outcomes (I, N, T), with NaN where nobody is seen, or a `core.CellTable`. It may have a first axis
                of replicates.
            covariates: (I, N, T, k), or an array that broadcasts to that. Replicates may be a first axis.
            mean: Your own model for the mean, with columns of the shape (I, 1, T, q).
            weight: How many times each cluster counts.

        Returns:
            The `effect`, `standard_error`, `dof`, `p_value` and `status`, with the `coefficients` and their
            `covariance`. All but the status are NaN if the fit failed, and so is a coefficient that no data inform.
        """
        return self._fitter.fit(data, covariates, mean, weight).having(analysis=self.analysis)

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
