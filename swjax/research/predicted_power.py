"""The formula's power as a function of a trial's parameters."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.model.structures import nonnegative_parts
from ..planning.assumptions import unfitted_terms
from ..planning.kernels import ForecastArrays, power_of_inputs
from ..planning.planned_trial import PlannedTrial
from ..planning.workload import numbers_per_point
from ..support.bridge import is_traced, outside_any_trace
from ..trial.analysis import Analysis
from ..trial.arrays import cluster_kinds
from ..trial.outcomes import Count
from ..trial.parameters import are_valid, arrays_at
from ..trial.trial import Trial
from .given_parameters import Parameters, where_valid


def _with_free_means(trial: Trial, analysis: Analysis) -> PlannedTrial:
    """Other values of these lists, or of a dispersion, may take the truth out of the analysis's model."""
    lists = {"ramp": trial.outcome.ramp, "control_mean": trial.outcome.control_mean}
    varied = {name: (min(values), max(values)) for name, values in lists.items() if np.ndim(values)}
    planned = PlannedTrial(trial, analysis, varied=varied)
    if isinstance(trial.outcome, Count) and not planned.estimator.has_dispersion:
        return replace(planned, varied=varied | {"dispersion": (trial.outcome.dispersion,) * 2})
    return planned


@partial(jax.jit, static_argnums=0)
def _power(planned: PlannedTrial, values: Parameters) -> Array:
    trial, options, arrays = planned.trial, planned.forecast_options, arrays_at(planned.trial, values)
    with outside_any_trace():
        model, test = planned.inputs.model, planned.test_for(planned.clusters)
    model = model._replace(design=model.design[cluster_kinds(trial.design).which])
    inputs = ForecastArrays(arrays, jax.tree.map(jnp.asarray, model))
    numbers_per_point(options, inputs)
    fixed = None if test.estimates_dof else (test.dof, test.critical)
    valid = are_valid(trial, values)
    if options.working is None:  # The formula then takes the estimates to reach the truth.
        for value, is_rate in nonnegative_parts(options.structure, arrays.correlation):
            valid &= (value >= 0) | (planned.estimator.lowest(is_rate=is_rate) < 0)
        for name in unfitted_terms(trial, planned.structure):
            valid &= values[name] == 0
    return where_valid(valid, power_of_inputs(options, False, type(test), inputs, test.hypothesis, fixed), values)


def predicted_power(analysis: Analysis, trial: Trial, values: Parameters) -> Array:
    with outside_any_trace():
        if not is_traced(values):
            return jnp.asarray(PlannedTrial(trial, analysis).power, float)
        planned = _with_free_means(trial, analysis)
    return _power(planned, values)
