"""The compiled functions behind every planning verb."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.hypothesis_tests.hypothesis import Hypothesis
from ..core.hypothesis_tests.wald import power_at
from ..core.planning.expected_fit import ForecastOptions, WorkingModel
from ..core.planning.forecast import Forecast, forecast
from ..core.planning.truth import TrialArrays
from ..core.planning.validity import validity
from ..hypothesis_tests.wald import Test
from ..support.bridge import numpy_kernel


class ForecastArrays(NamedTuple):
    trial: TrialArrays
    model: WorkingModel

    def with_plan(self, **fields: Any) -> "ForecastArrays":
        return self._replace(trial=self.trial._replace(plan=self.trial.plan._replace(**fields)))


def _forecast_and_validity(options: ForecastOptions, inputs: ForecastArrays) -> tuple[Forecast, Array]:
    trial, given = inputs.trial, inputs.model.parameters
    valid = validity(options.structure, options.family, trial).holds
    valid &= jnp.all((trial.plan.size == 0) | (trial.plan.size >= 1), axis=(0, 1))
    if options.working is not None and given is not None:
        valid &= validity(options.working, options.family, trial._replace(correlation=given)).margin > 0
    return forecast(options, *inputs), valid


def _power(both_tails: bool, hypothesis: Hypothesis, found: Forecast, critical: Array) -> Array:
    """`found.dof` holds the test's degrees of freedom, whatever their rule."""
    critical = critical if found.error_ratio is None else critical * found.error_ratio
    return power_at(hypothesis.distance(found.effect) / jnp.sqrt(found.variance), critical, found.dof, both_tails)


def power_of_inputs(
    options: ForecastOptions, both_tails: bool, test: type[Test], inputs: ForecastArrays, hypothesis: Any, fixed: Any
) -> Array:
    """`fixed` holds the degrees of freedom and the critical value, which serve unless the test estimates them."""
    found = forecast(options, *inputs)
    if found.dof is None:
        return _power(both_tails, hypothesis, found._replace(dof=fixed[0]), fixed[1])
    return _power(both_tails, hypothesis, found, test.critical_value(hypothesis.two_sided_alpha, found.dof))


def _power_gradient(
    options: ForecastOptions, both_tails: bool, test: type[Test], inputs: ForecastArrays, *rest: Any
) -> TrialArrays:
    def power(trial: TrialArrays) -> Array:
        return power_of_inputs(options, both_tails, test, inputs._replace(trial=trial), *rest)

    return jax.grad(power, allow_int=True)(inputs.trial)


def _for_many_points(function: Callable[..., Any]) -> Callable[..., Any]:
    """The solver's options compile sooner and run as fast, except on the derivatives that a working structure needs."""
    plain, iterated = numpy_kernel(function, static=1, work="solver"), numpy_kernel(function, static=1, work="lanes")
    return lambda options, *arrays: (plain if options.working is None else iterated)(options, *arrays)


one_forecast = numpy_kernel(forecast, static=1, work="small")
one_large_forecast = numpy_kernel(forecast, static=1, work="solver")
forecasts = _for_many_points(forecast)
forecasts_and_validity = _for_many_points(_forecast_and_validity)
power = numpy_kernel(_power, static=1, work="small")
powers = numpy_kernel(_power, static=1, work="lanes")
power_gradient = numpy_kernel(_power_gradient, static=3, work="small")
