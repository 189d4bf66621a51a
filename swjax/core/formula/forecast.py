"""All that the power of a planned analysis depends on."""

from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..covariance.structures import INDEPENDENCE, Structure
from ..means.families import GAUSSIAN, Family
from ..numerics.lanes import over_rows, pad_axes, weighted_sum
from ..numerics.linalg import congruence, matmul, matvec, transpose
from ..solvers.equations import ClusterInformation, observations
from ..solvers.inverses.woodbury import invert
from ..solvers.sandwich import UNBIASED, by_name, influences, mean_of
from .cluster_means import covariance_of_means, expected_form
from .expected_fit import ExpectedFit, ForecastOptions, WorkingModel, about_the_fit, expected_fit, information_of
from .plan import FEWER_SIZES, Plan, by_size
from .small_samples import mean_under_truth, planned_sandwiches, sandwiches_over_sizes
from .truth import TrialArrays

_PARAMETERS_FOR_FEWER_SIZES = 10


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


def _at_fewer_sizes(fit: ExpectedFit, plan: Plan) -> ClusterInformation:
    """Each size needs the root of a matrix. In a long trial that is slow, and the moments need few digits."""
    if plan.size_cv is None or len(fit.information.total) < _PARAMETERS_FOR_FEWER_SIZES:
        return fit.information
    shares = by_size(fit.groups.weight)[:, FEWER_SIZES]
    weight = shares * (plan.weight / jnp.maximum(shares.sum(axis=1), jnp.finfo(shares.dtype).tiny))[:, None]
    rows = jax.tree.map(lambda part: by_size(part)[:, FEWER_SIZES], (fit.slopes, fit.precision.means, fit.residual))
    return information_of(*jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), (*rows, weight)))


def every_sandwich(
    options: ForecastOptions, fit: ExpectedFit, trial: TrialArrays, model: WorkingModel, variances: Variances
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The degrees of freedom of each sandwich, and the root of its mean as a share of the true standard error."""
    information = _at_fewer_sizes(fit, trial.plan)
    if over_known_sizes := trial.plan.size_cv is None and not options.fractions:
        weights, moments = planned_sandwiches(information, model.contrast)
    else:
        weights, moments = sandwiches_over_sizes(information, model.contrast, len(trial.plan.size))
    # Under the true correlation BC1 is right on average, and BC2 is too large. Under another, both can be too small.
    means = moments.trace / by_name(moments.trace)["bc1"][None]
    if options.working is not None and over_known_sizes:
        means = jax.vmap(partial(mean_under_truth, fit.information, _score_covariances(fit)))(weights)
        # As under the true correlation, what BC1 misses at a leverage of 1 is left out. The two cases then meet.
        missed = variances.model_based / by_name(moments.trace)["bc1"]
        means *= (missed / variances.true)[None]
    # Where the mean model is wrong, the scores are not 0 on average, and the sandwich takes that for noise.
    misfit = jnp.sum(information.weight[None] * influences(information, weights) ** 2, axis=1)
    return by_name(moments.dof), by_name(jnp.sqrt(means + misfit / (trial.dispersion * variances.true)[None]))


class SandwichError(NamedTuple):
    """What the mean of these sandwich errors tends to. BC1 alone is taken to be right on average, as in the paper."""

    names: tuple[str, ...]

    def __call__(self, options: ForecastOptions, fit: ExpectedFit, *rest: Any) -> tuple[Array | None, Array | None]:
        unbiased = self.names == UNBIASED
        dofs, ratios = every_sandwich(options._replace(working=None) if unbiased else options, fit, *rest)
        ratio = None if unbiased and fit.residual is None else mean_of(ratios, self.names)
        return dofs[self.names[0]] if options.estimates_dof else None, ratio


def model_based_error_of_gee(
    options: ForecastOptions, fit: ExpectedFit, trial: TrialArrays, model: WorkingModel, variances: Variances
) -> tuple[None, Array]:
    """Its ratio to the true error. The dispersion is the mean square of the residuals, unless the outcome is binary."""
    ratio = variances.model_based / variances.true
    if not options.family.binary:
        identity = invert(fit.groups, INDEPENDENCE.blocks(fit.parameters[:0], fit.groups.lags))
        residuals = about_the_fit(fit.truth, fit.residual, trial.dispersion)
        ratio *= expected_form(fit.groups, identity, residuals) / observations(fit.groups)
    return None, jnp.sqrt(ratio)


def forecast(options: ForecastOptions, trial: TrialArrays, model: WorkingModel) -> Forecast:
    fit = expected_fit(options, trial, model)
    variances = _variances(options, fit, model.contrast)
    tested = () if options.error is None else options.error(options, fit, trial, model, variances)
    return Forecast(fit.effect, trial.dispersion * variances.true, *tested)


class Working(NamedTuple):
    """The correlation that the analysis assumes, where it is not the true one.

    Examples:
        >>> from swjax import core
        >>> core.Working(core.STRUCTURES["exchangeable"]).structure.parameters
        ('tau',)
    """

    structure: Structure
    parameters: Array | None = None
    """None for the values to which its estimates converge."""


def effect_variance(
    plan: Plan,
    structure: Structure,
    correlation: ArrayLike,
    *,
    family: Family = GAUSSIAN,
    effect: ArrayLike = 0.0,
    control_mean: ArrayLike = 0.5,
    dispersion: ArrayLike = 1.0,
    working: Working | None = None,
) -> Array:
    """The large-sample variance of the estimated effect. Works under `jit`, `vmap` and `grad`.

    Args:
        plan: The design, as from `make_plan`.
        structure: The true correlation structure.
        correlation: The structure's parameters, in order.
        family: One of `FAMILIES`.
        effect: On the scale of the link. A Gaussian outcome does not need it.
        control_mean: For all periods, or for each. A Gaussian outcome does not need it.
        dispersion: The total variance of a Gaussian outcome, or the overdispersion of a count.
        working: The correlation that the analysis assumes, if it is not the true one.

    Returns:
        The variance.

    Examples:
        >>> import swjax as sw
        >>> from swjax import core
        >>> plan = core.make_plan(sw.stepped_wedge([5, 5, 5], size=22).schedule, 22)
        >>> print(f"{core.effect_variance(plan, core.STRUCTURES['proportional_decay'], [0.03, 0.2]):.4f}")
        0.0114
    """
    dtype, lane_axes = plan.size.dtype, plan.weight.ndim - 1
    correlation = jnp.asarray(correlation, dtype)
    chex.assert_axis_dimension(correlation, 0, len(structure.parameters))
    if family.continuous:
        effect = control_mean = 0.0
    effect, control_mean = (pad_axes(jnp.asarray(value, dtype), lane_axes) for value in (effect, control_mean))
    by_period, one = control_mean if control_mean.ndim > effect.ndim else control_mean[None], jnp.ones_like(effect)

    schedule, periods = plan.schedule[:, :, None], plan.schedule.shape[1]
    by_period = jnp.broadcast_to(by_period, (periods, *by_period.shape[1:]))
    indicators = pad_axes(jnp.eye(periods, dtype=dtype), lane_axes + 2)[None] + jnp.zeros_like(schedule)
    design = jnp.concatenate([indicators, schedule], axis=2)
    contrast = pad_axes(jnp.eye(design.shape[2], dtype=dtype)[-1], lane_axes + 1)
    given = None if working is None or working.parameters is None else jnp.asarray(working.parameters, dtype)
    found = forecast(
        ForecastOptions(structure, family, None if working is None else working.structure),
        TrialArrays(plan, correlation, effect[None], by_period, one, schedule),
        WorkingModel(design, contrast, one[None], given),
    )
    return jnp.multiply(dispersion, found.variance)
