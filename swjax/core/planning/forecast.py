"""All that the power of a planned analysis depends on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..fitting.sandwich import by_name, influences
from ..numerics.lanes import over_rows, weighted_sum
from ..numerics.linalg import congruence, matmul, matvec, transpose
from .cluster_means import covariance_of_means
from .expected_fit import ExpectedFit, ForecastOptions, WorkingModel, expected_fit
from .small_samples import mean_under_truth, planned_sandwiches, sandwiches_over_sizes
from .truth import TrialArrays


class Forecast(NamedTuple):
    effect: Array
    """The value that the estimate tends to."""
    variance: Array
    dof: Array | None = None
    """Satterthwaite's degrees of freedom, if the test estimates them."""
    error_ratio: Array | None = None
    """The standard error that the test uses, divided by the true one. None stands for 1."""


class Variances(NamedTuple):
    """Of c' theta, at a dispersion of 1."""

    model_based: Array
    true: Array


def _variances(options: ForecastOptions, fit: ExpectedFit, contrast: Array) -> Variances:
    solved = matvec(fit.information.bread, contrast)
    model_based = jnp.sum(contrast * solved, axis=0)
    if options.working is None and fit.scale is None:
        return Variances(model_based, model_based)
    on_means = over_rows(lambda means, slopes: matvec(means, matvec(slopes, solved)), fit.precision.means, fit.slopes)
    covariances = covariance_of_means(fit.groups, fit.precision, fit.truth, fit.scale)
    forms = jnp.sum(on_means[:, :, None] * covariances * on_means[:, None], axis=(1, 2))
    return Variances(model_based, weighted_sum(fit.groups.weight, forms))


def _score_covariances(fit: ExpectedFit) -> Array:
    """The true covariance of each U_i: (I, p, p)."""
    weighted = over_rows(lambda slopes, means: matmul(transpose(slopes), means), fit.slopes, fit.precision.means)
    return over_rows(congruence, weighted, covariance_of_means(fit.groups, fit.precision, fit.truth, fit.scale))


class SandwichError(NamedTuple):
    """What the mean of these sandwich errors tends to. One alone is taken to be right on average, as BC1 is."""

    names: tuple[str, ...]

    def __call__(
        self, options: ForecastOptions, fit: ExpectedFit, trial: TrialArrays, model: WorkingModel, variances: Variances
    ) -> tuple[Array | None, Array | None]:
        if over_known_sizes := trial.plan.size_cv is None and not options.fractions:
            weights, moments = planned_sandwiches(fit.information, model.contrast)
        else:
            weights, moments = sandwiches_over_sizes(fit.information, model.contrast, len(trial.plan.size))
        dof = by_name(moments.dof)[self.names[0]] if options.estimates_dof else None
        if len(self.names) == 1 and fit.residual is None:
            return dof, None
        traces, terms = by_name(moments.trace), by_name(influences(fit.information, weights))

        def error(name: str) -> Array:
            # Under the true correlation BC1 is right on average, and BC2 is larger. Under another, both can be small.
            mean = traces[name] / traces["bc1"]
            if len(self.names) > 1 and options.working is not None and over_known_sizes:
                meats = _score_covariances(fit)
                mean = mean_under_truth(fit.information, meats, by_name(weights)[name]) / variances.true
            # Where the mean model is wrong, the scores are not 0 on average, and the sandwich takes that for noise.
            return jnp.sqrt(
                mean + weighted_sum(fit.groups.weight, terms[name] ** 2) / trial.dispersion / variances.true
            )

        return dof, jnp.stack([error(name) for name in self.names]).mean(axis=0) if len(self.names) > 1 else error(
            "bc1"
        )


def forecast(options: ForecastOptions, trial: TrialArrays, model: WorkingModel) -> Forecast:
    fit = expected_fit(options, trial, model)
    variances = _variances(options, fit, model.contrast)
    tested = () if options.error is None else options.error(options, fit, trial, model, variances)
    return Forecast(fit.effect, trial.dispersion * variances.true, *tested)
