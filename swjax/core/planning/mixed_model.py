"""What a mixed model's own standard error and degrees of freedom tend to."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..fitting.equations import observations
from ..fitting.methods import RESTRICTED_LIKELIHOOD
from ..fitting.problem import Equations, Estimate, Problem
from ..fitting.reml import restricted_likelihood
from ..fitting.sandwich import MODEL_BASED
from ..model.families import GAUSSIAN
from ..model.mean import MeanModel
from ..model.structures import Blocks, Structure
from .cluster_means import expected_form
from .expected_fit import ExpectedFit, ForecastOptions, WorkingModel, about_the_fit
from .forecast import Variances, every_sandwich
from .truth import TrialArrays


def model_based_error(
    options: ForecastOptions, fit: ExpectedFit, trial: TrialArrays, model: WorkingModel, variances: Variances
) -> tuple[Array | None, Array | None]:
    """Its degrees of freedom, and its ratio to the true error."""
    residuals = about_the_fit(fit.truth, fit.residual, trial.dispersion)
    dispersion_ratio = expected_form(fit.groups, fit.precision, residuals) / observations(fit.groups)
    ratio = jnp.sqrt(dispersion_ratio * variances.model_based / variances.true)
    return _expected_dof(fit, model) if options.estimates_dof else None, None if options.working is None else ratio


def every_error(options: ForecastOptions, fit: ExpectedFit, *rest: Any) -> tuple[dict[str, Array], dict[str, Array]]:
    """`every_sandwich`, with the ratio of the model-based error too."""
    dofs, ratios = every_sandwich(options, fit, *rest)
    ratio = model_based_error(options._replace(estimates_dof=False), fit, *rest)[1]
    return dofs, {MODEL_BASED: jnp.ones_like(fit.effect) if ratio is None else ratio, **ratios}


def _linearised(structure: Structure, centre: Array) -> Structure:
    """It has the same expected information at the centre."""

    def blocks(parameters: Array, lags: Array) -> Blocks:
        origin = jnp.broadcast_to(centre, parameters.shape)
        value, change = jax.jvp(lambda at: structure.blocks(at, lags), (origin,), (parameters - origin,))
        return jax.tree.map(jnp.add, value, change)

    return structure._replace(blocks=blocks) if structure.decay_rates else structure


def _expected_dof(fit: ExpectedFit, model: WorkingModel) -> Array:
    """Satterthwaite's rule with the expected information, which is also Kenward and Roger's for one contrast."""
    held = model.fixed if model.parameters is None else model.parameters
    structure = _linearised(fit.structure, fit.parameters)
    estimator = Equations(structure, GAUSSIAN, RESTRICTED_LIKELIHOOD, fixed=held, kenward_roger=True)
    columns = fit.groups.per_bundle(fit.slopes)[:, None]
    mean = MeanModel(columns[:, :, :, 1:], model.contrast, fit.slopes[0, :, :1])
    # The rule reads no outcomes. They only have to leave a positive sum of squares.
    groups = fit.groups._replace(mean=jnp.ones_like(fit.groups.mean))
    estimate = Estimate(jnp.zeros_like(model.contrast), fit.parameters, fit.parameters, jnp.ones_like(fit.effect))
    return restricted_likelihood(Problem(estimator, groups, mean), estimate, fit.information).dof(model.contrast)
