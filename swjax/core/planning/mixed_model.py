"""What a mixed model's own standard error and degrees of freedom tend to."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from ..fitting.methods import METHODS
from ..fitting.problem import Equations, Estimate, Problem
from ..fitting.reml import restricted_likelihood
from ..model.families import GAUSSIAN
from ..model.mean import MeanModel
from ..model.structures import Blocks, Structure
from .cluster_means import expected_form, observations
from .expected_fit import ExpectedFit, WorkingModel, about_the_fit


def limiting_dispersion(fit: ExpectedFit, dispersion: Array) -> Array:
    """The value that the estimate of the total variance tends to."""
    residuals = about_the_fit(fit.truth, fit.residual, dispersion)
    return dispersion * expected_form(fit.groups, fit.precision, residuals) / observations(fit.groups)


def _linearised(structure: Structure, centre: Array) -> Structure:
    """It has the same expected information at the centre."""

    def blocks(parameters: Array, lags: Array) -> Blocks:
        origin = jnp.broadcast_to(centre, parameters.shape)
        value, change = jax.jvp(lambda at: structure.blocks(at, lags), (origin,), (parameters - origin,))
        return jax.tree.map(jnp.add, value, change)

    return structure._replace(blocks=blocks) if structure.decay_rates else structure


def expected_dof(fit: ExpectedFit, model: WorkingModel) -> Array:
    """Satterthwaite's rule with the expected information, which is also Kenward and Roger's for one contrast."""
    held = model.fixed if model.parameters is None else model.parameters
    with_expected_information = replace(METHODS["reml"], options=True)
    estimator = Equations(_linearised(fit.structure, fit.parameters), GAUSSIAN, with_expected_information, False, held)
    columns = fit.groups.per_bundle(fit.slopes)[:, None]
    mean = MeanModel(columns[:, :, :, 1:], model.contrast, fit.slopes[0, :, :1])
    # The rule reads no outcomes. They only have to leave a positive sum of squares.
    groups = fit.groups._replace(mean=jnp.ones_like(fit.groups.mean))
    estimate = Estimate(jnp.zeros_like(model.contrast), fit.parameters, fit.parameters, jnp.ones_like(fit.effect))
    return restricted_likelihood(Problem(estimator, groups, mean), estimate, fit.information).dof(model.contrast)
