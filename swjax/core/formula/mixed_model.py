"""What a mixed model's own standard error and degrees of freedom tend to."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..covariance.structures import Blocks, Structure
from ..means.families import GAUSSIAN
from ..means.mean_model import MeanModel
from ..numerics.lanes import derivatives
from ..numerics.linalg import matvec, observed_log_determinant
from ..solvers.equations import observations, residual_dof
from ..solvers.problem import Equations, Estimate, Problem
from ..solvers.reml import RESTRICTED_LIKELIHOOD, delta_method_dof, expected_curvature, restricted_likelihood, spread_of
from .cluster_means import expected_form
from .expected_fit import ExpectedFit, ForecastOptions, WorkingModel, about_the_fit, information_of
from .forecast import Variances
from .truth import TrialArrays


def model_based_error(
    options: ForecastOptions, fit: ExpectedFit, trial: TrialArrays, model: WorkingModel, variances: Variances
) -> tuple[Array | None, Array | None]:
    """Its degrees of freedom, and its ratio to the true error."""
    dof = None
    if options.estimates_dof:
        dof = _dof_of_terms(fit, model) if fit.terms else _expected_dof(fit, model)
    if options.working is None:
        return dof, None
    if fit.terms and fit.terms.linearised:  # No dispersion is estimated.
        return dof, jnp.sqrt(variances.model_based / variances.true)
    residuals = about_the_fit(fit.truth, fit.residual, trial.dispersion)
    if fit.terms:
        form = fit.terms.form(fit.terms.covariance(fit.parameters), residuals)
    else:
        form = expected_form(fit.groups, fit.precision, residuals)
    return dof, jnp.sqrt(form / observations(fit.groups) * variances.model_based / variances.true)


def _tangent(function: Callable[[Array], Any], centre: Array, parameters: Array) -> Any:
    """A covariance that is linear in its parameters, and has the same expected information at the centre."""
    origin = jnp.broadcast_to(centre, parameters.shape)
    return jax.tree.map(jnp.add, *jax.jvp(function, (origin,), (parameters - origin,)))


def _linearised(structure: Structure, centre: Array) -> Structure:
    def blocks(parameters: Array, lags: Array) -> Blocks:
        return _tangent(lambda at: structure.blocks(at, lags), centre, parameters)

    return structure._replace(blocks=blocks) if structure.decay_rates else structure


def _dof_of_terms(fit: ExpectedFit, model: WorkingModel) -> Array:
    terms, gamma, weight = fit.terms, fit.parameters, fit.groups.weight
    assert terms is not None
    dof = residual_dof(fit.groups, fit.information.total)
    if not len(gamma):
        return dof

    def logs(at: Array) -> tuple[Array, Array]:
        """Of the restricted likelihood's determinants, and of the contrast's variance."""
        covariance = _tangent(terms.covariance, gamma, at)
        total, bread = information_of(fit.slopes, terms.precision(covariance).means, None, weight)[1:3]
        determinants = terms.log_determinant(covariance) + observed_log_determinant(total)
        return determinants, jnp.log(jnp.sum(model.contrast * matvec(bread, model.contrast), axis=0))

    (_, (slope, moved)), (_, (curvature, _)) = derivatives(lambda at: derivatives(logs, at), gamma)
    drift, expected = expected_curvature(slope, curvature, dof)
    free = jnp.ones_like(gamma, bool) if model.fixed is None else jnp.isnan(model.fixed)
    return delta_method_dof(dof, spread_of(expected, free), drift + moved)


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
