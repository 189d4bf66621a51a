"""All that the power of a planned analysis depends on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..fitting.sandwich import VARIANCES, dof_index, influences
from ..numerics.lanes import over_rows, weighted_sum
from ..numerics.linalg import congruence, matmul, matvec, transpose
from .cluster_means import covariance_of_means, quadratic_forms
from .expected_fit import ExpectedFit, ForecastOptions, WorkingModel, expected_fit
from .mixed_model import expected_dof, limiting_dispersion
from .small_samples import mean_under_truth, planned_sandwiches, sandwiches_over_sizes
from .truth import TrialArrays

_SANDWICHES = VARIANCES[1:]


class Forecast(NamedTuple):
    effect: Array
    """The value that the estimate tends to."""
    variance: Array
    dof: Array | None = None
    """Satterthwaite's degrees of freedom, if the test estimates them."""
    error_ratio: Array | None = None
    """The standard error that the test uses, divided by the true one. None stands for 1."""


def _variances(options: ForecastOptions, fit: ExpectedFit, contrast: Array) -> tuple[Array, Array]:
    """The model-based and the true variance of c' theta, at a dispersion of 1."""
    solved = matvec(fit.information.bread, contrast)
    model_based = jnp.sum(contrast * solved, axis=0)
    if options.working is None and fit.scale is None:
        return model_based, model_based
    on_means = over_rows(lambda means, slopes: matvec(means, matvec(slopes, solved)), fit.precision.means, fit.slopes)
    covariances = covariance_of_means(fit.groups, fit.precision, fit.truth, fit.scale)
    return model_based, weighted_sum(fit.groups.weight, quadratic_forms(on_means, covariances))


def _score_covariances(fit: ExpectedFit) -> Array:
    """The true covariance of each U_i: (I, p, p)."""
    weighted = over_rows(lambda slopes, means: matmul(transpose(slopes), means), fit.slopes, fit.precision.means)
    return over_rows(congruence, weighted, covariance_of_means(fit.groups, fit.precision, fit.truth, fit.scale))


def effect_and_variance(options: ForecastOptions, trial: TrialArrays, model: WorkingModel) -> tuple[Array, Array]:
    fit = expected_fit(options, trial, model)
    return fit.effect, trial.dispersion * _variances(options, fit, model.contrast)[1]


def forecast(options: ForecastOptions, trial: TrialArrays, model: WorkingModel) -> Forecast:
    fit = expected_fit(options, trial, model)
    model_based, true = _variances(options, fit, model.contrast)
    variance = trial.dispersion * true
    if options.variance == "mb":
        ratio = None
        if options.working is not None:
            ratio = jnp.sqrt(limiting_dispersion(fit, trial.dispersion) * model_based / variance)
        return Forecast(fit.effect, variance, expected_dof(fit, model) if options.estimates_dof else None, ratio)
    if options.variance is None and fit.residual is None:
        return Forecast(fit.effect, variance)

    if over_known_sizes := trial.plan.size_cv is None and not options.fractions:
        weights, moments = planned_sandwiches(fit.information, model.contrast)
    else:
        weights, moments = sandwiches_over_sizes(fit.information, model.contrast, len(trial.plan.size))
    bc1, bc2 = _SANDWICHES.index("bc1"), _SANDWICHES.index("bc2")
    # Where the mean model is wrong, the scores are not 0 on average, and the sandwich takes that for noise.
    misfit = [weighted_sum(fit.groups.weight, terms**2) / variance for terms in influences(fit.information, weights)]
    # Under the true correlation BC1 is right on average, and BC2 is too large. Under another, both can be too small.
    means: list[Array | int] = [1, moments.trace[bc2] / moments.trace[bc1]]
    if options.working is not None and over_known_sizes:
        meats = _score_covariances(fit)
        means = [mean_under_truth(fit.information, meats, weights[k]) / true for k in (bc1, bc2)]
    ratio = None if fit.residual is None else jnp.sqrt(1 + misfit[bc1])
    if options.variance == "average":
        ratio = (jnp.sqrt(means[0] + misfit[bc1]) + jnp.sqrt(means[1] + misfit[bc2])) / 2
    dof = moments.dof[dof_index(str(options.variance)) - 1] if options.estimates_dof else None
    return Forecast(fit.effect, variance, dof, ratio)
