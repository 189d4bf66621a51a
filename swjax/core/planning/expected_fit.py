"""What an analysis gives when it is fitted to the expected groups of a planned trial."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..fitting.information import ClusterInformation, from_matrices
from ..fitting.precision import Precision, invert
from ..fitting.problem import region_of
from ..model.families import GAUSSIAN, Family
from ..model.groups import Groups
from ..model.structures import Structure
from ..numerics.lanes import lanes_of, over_rows, weighted_sum
from ..numerics.linalg import matmul, matvec, outer, transpose
from .cluster_means import Covariance, with_extra
from .limits import limiting_parameters
from .plan import expected_groups, for_each_size, with_churn
from .truth import TrialArrays, effect_covariance, true_predictor

_FEWEST_PASSES = 4  # The derivatives need some, even where the first pass ends at the fixed point.
_MOST_PASSES = 60


class ForecastOptions(NamedTuple):
    """What a compilation depends on, besides shapes."""

    structure: Structure
    family: Family
    working: Structure | None = None
    """None where the analysis uses the true covariance."""
    followed: bool = False
    """Whether the analysis of an open cohort knows who stays. Otherwise it is one of cluster-period means."""
    variance: str | None = None
    """The variance estimate of the test, where its mean or its degrees of freedom are wanted."""
    estimates_dof: bool = False
    fractions: bool = False
    """Whether a row of the plan may stand for less than one cluster."""
    reml: bool = False
    """Whether the working correlation is estimated by REML, and not by quasi-least squares."""


class WorkingModel(NamedTuple):
    """What the analysis assumes."""

    design: Array
    """X for each kind of cluster, (I, T, p)."""
    contrast: Array
    """(p,)."""
    share: Array | None
    """c' theta as a share of the full effect. None where the true means may lie outside the model."""
    parameters: Array | None = None
    """The working correlation. None for the values that its estimates tend to."""
    nonnegative: Array | None = None
    fixed: Array | None = None
    """The values at which parameters are held, and NaN for the others."""


class ExpectedFit(NamedTuple):
    effect: Array
    groups: Groups
    truth: Covariance
    structure: Structure
    """The working one, or the true one."""
    parameters: Array
    precision: Precision
    slopes: Array
    """D_i over the outcome's SD, (I, T, p)."""
    information: ClusterInformation
    """Its scores are the expected ones."""
    residual: Array | None = None
    """(I, T): the true mean less the fitted one, over the fitted SD."""
    scale: Array | None = None
    """(I, T): the true SD over the fitted one."""


def about_the_fit(truth: Covariance, residual: Array | None, dispersion: Array) -> Covariance:
    """To the estimate of the correlation, a cell's misfit looks like variation that its people share.

    That the misfit also rescales a binary or count outcome's residuals is of a smaller order, and is left out.
    """
    if residual is None:
        return truth
    misfit = jax.vmap(outer)(residual, residual) / dispersion[None, None, None]
    return truth._replace(extra=misfit if truth.extra is None else truth.extra + misfit)


def expected_fit(options: ForecastOptions, trial: TrialArrays, model: WorkingModel) -> ExpectedFit:
    plan, family = trial.plan, options.family
    groups, churn = expected_groups(plan, options.followed), None if options.followed else plan.churn
    extra = None if trial.effect_variation is None else for_each_size(plan, effect_covariance(options.structure, trial))
    truth = Covariance(with_churn(options.structure, churn).blocks(trial.correlation, groups.lags), extra)
    structure = with_churn(options.working or options.structure, churn)
    design, measured = for_each_size(plan, model.design), for_each_size(plan, plan.size > 0)

    def in_range(predictor: Array) -> Array:
        return jnp.where(measured, predictor, family.link(jnp.asarray(0.5, predictor.dtype)))

    true = in_range(for_each_size(plan, true_predictor(family, trial)))

    def standardised(predictor: Array) -> tuple[Array, Array, Array]:
        """The slope of the mean, the misfit of the mean, and the true SD. Each is over the SD at this predictor."""
        mean, slope = jax.jvp(family.mean, (predictor,), (jnp.ones_like(predictor),))
        inverse_sd, true_mean = jax.lax.rsqrt(family.variance(mean)), family.mean(true)
        return slope * inverse_sd, (true_mean - mean) * inverse_sd, jnp.sqrt(family.variance(true_mean)) * inverse_sd

    def working_parameters(residual: Array | None) -> Array:
        if options.working is None or model.parameters is not None:
            return trial.correlation if model.parameters is None else model.parameters
        region = region_of(structure, groups, False if model.nonnegative is None else model.nonnegative, model.fixed)
        return limiting_parameters(region, groups, about_the_fit(truth, residual, trial.dispersion), reml=options.reml)

    def fit_at(predictor: Array, parameters: Array) -> tuple[ExpectedFit, Array]:
        """The equations at these values, and the predictor after a scoring step from there."""
        precision = invert(groups, structure.blocks(parameters, groups.lags))
        if options.working is None and extra is not None:
            precision = precision._replace(means=over_rows(with_extra, precision.means, extra))
        slope, residual, scale = standardised(predictor)
        # Gaussian slopes are the same in every lane.
        slopes = design if family == GAUSSIAN else design * slope[:, :, None]
        weighted = over_rows(lambda d, w: matmul(transpose(d), w), slopes, precision.means)
        own = over_rows(matmul, weighted, slopes)
        score = over_rows(matvec, weighted, residual) if model.share is None else jnp.zeros_like(own[:, 0])
        information = from_matrices(own, score, groups.weight)
        parts = groups, truth, structure, parameters, precision, slopes, information
        if model.share is not None:
            return ExpectedFit(model.share * trial.effect, *parts), true
        response = over_rows(matvec, weighted, predictor * slope + residual)
        theta = matvec(information.bread, weighted_sum(groups.weight, response))
        fit = ExpectedFit(jnp.sum(model.contrast * theta, axis=0), *parts, residual, scale)
        return fit, in_range(jnp.sum(design * theta[None, None], axis=2))

    if model.share is not None:
        return fit_at(true, working_parameters(None))[0]
    lanes = lanes_of((trial, model), groups.weight.ndim - 1)

    def update(predictor: Array) -> tuple[Array, Array]:
        parameters = working_parameters(standardised(predictor)[1])
        return fit_at(predictor, parameters)[1], jnp.broadcast_to(parameters, (len(parameters), *lanes))

    start = jnp.broadcast_to(true, true.shape[:2] + lanes), jnp.zeros((len(structure.parameters), *lanes), true.dtype)
    return fit_at(*_fixed_point(update, start))[0]


def _fixed_point(update: Callable[[Array], tuple[Array, Array]], start: tuple[Array, Array]) -> tuple[Array, Array]:
    """The predictor and the parameters, or NaN in a lane that does not settle."""
    epsilon, size = jnp.finfo(start[0].dtype).eps.item(), jnp.abs(jax.lax.stop_gradient(start[0])).max(axis=(0, 1))

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        predictor, parameters = update(carry[0])
        return predictor, parameters, jnp.abs(jax.lax.stop_gradient(predictor - carry[0])).max(axis=(0, 1))

    # A loop of fixed length, unlike a while loop, can be differentiated in reverse.
    def iterate(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        moving = (k < _FEWEST_PASSES) | jnp.any(carry[2] > epsilon**0.7 * size)
        return jax.lax.cond(moving, advance, lambda same: same, carry)

    predictor, parameters, change = jax.lax.fori_loop(0, _MOST_PASSES, iterate, (*start, size))
    return jnp.where((change <= epsilon**0.3 * size)[None, None], predictor, jnp.nan), parameters
