"""What an analysis gives when it is fitted to the expected groups of a planned trial.

Its estimates of the correlation tend to a `Limit` as the clusters grow in number. There, `truth` is the covariance of
the residuals.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..covariance.random_terms import RandomTerms
from ..covariance.region import Region
from ..covariance.structures import Structure
from ..data.groups import Groups
from ..means.averaging import average_mean, average_variance
from ..means.families import Family
from ..numerics.lanes import derivatives, elementwise_slope, lanes_of, near, over_rows, weighted_sum
from ..numerics.linalg import follow_to_root, matmul, matvec, outer, transpose
from ..solvers.equations import ClusterInformation, from_matrices, observations
from ..solvers.inverses.woodbury import GroupInverse, Precision, invert
from ..solvers.problem import region_of
from ..solvers.quasi_least_squares import stage_one_step, stage_two
from ..solvers.term_steps import Before, descent_from
from .cluster_means import Covariance, Linearised, PlannedTerms, expected_form, precision_of
from .plan import by_size, churned, expected_groups, for_each_size, with_churn
from .true_moments import Scope, fitted_families, noise_share, on_scale, true_covariance
from .truth import TrialArrays, true_predictor

Limit = Callable[[Region, Groups, Covariance, Array], Array]
"""The last argument has the lanes and the dtype."""


def quasi_least_squares_limit(region: Region, groups: Groups, truth: Covariance, like: Array) -> Array:
    """Where both stages end."""
    inverse = GroupInverse(region.structure, groups)

    def step(alpha: Array, previous: Array) -> Array:
        moved = stage_one_step(region, lambda at: expected_form(groups, inverse.precision(at), truth), alpha, previous)
        return moved - alpha

    alpha, gamma = follow_to_root(step, region.start(like, first_stage=True), region.distance), region.start(like)
    return region.admit(stage_two(region, inverse, alpha, gamma, jnp.zeros_like(gamma), exact=True)[0])


def least_deviance(region: Region, deviance: Callable[[Array], Array], like: Array) -> Array:
    start = region.start(like)

    def step(point: Array, _: Array) -> Array:
        gamma, previous = jnp.split(point, 2)
        descent = descent_from(region, gamma)
        nearby = near(deviance, gamma)
        found = derivatives(lambda at: derivatives(lambda x: nearby(descent.parameters(x)), at)[1], descent.point)
        return jnp.concatenate(descent.step(*found, Before(previous, None))) - point

    return follow_to_root(step, jnp.concatenate([start, jnp.zeros_like(start)]))[: len(start)]


def likelihood_limit(region: Region, groups: Groups, truth: Covariance, like: Array) -> Array:
    """The maximum of the expected likelihood."""
    inverse = GroupInverse(region.structure, groups)

    def deviance(at: Array) -> Array:
        squares = expected_form(groups, inverse.precision(at), truth)
        return inverse.log_determinant(at) + observations(groups) * jnp.log(squares)

    return least_deviance(region._replace(mixed=True), deviance, like)


class ForecastOptions(NamedTuple):
    """What a compilation depends on, besides shapes."""

    structure: Structure
    family: Family
    working: Structure | None = None
    """None where the analysis uses the true covariance."""
    followed: bool = False
    """Whether the analysis of an open cohort knows who stays. Otherwise it is one of cluster-period means."""
    limit: Limit = quasi_least_squares_limit
    """What the estimates of the working correlation tend to."""
    error: Callable[..., Any] | None = None
    """`error(options, fit, trial, model, variances)` gives the `dof` and the `error_ratio` of a `Forecast`.

    None for a standard error that is right on average.
    """
    estimates_dof: bool = False
    fractions: bool = False
    """Whether a row of the plan may stand for less than one cluster."""
    scope: Scope = Scope()
    rescaled: bool = False
    """Whether the true means fit the model, on a scale on which its effect is no fixed share of the trial's."""


class WorkingModel(NamedTuple):
    """What the analysis assumes."""

    design: Array
    """X for each kind of cluster, (I, T, p)."""
    contrast: Array
    """(p,)."""
    share: Array | None
    """(k,): c' theta is this weighted sum of the true effects. None where the true means may lie outside the model."""
    parameters: Array | None = None
    """The working correlation. None for the values that its estimates tend to."""
    nonnegative: Array | None = None
    fixed: Array | None = None
    """The values at which parameters are held, and NaN for the others."""
    limit: Array | None = None
    """The values that its estimates tend to, if they need not be found again. They still count as estimates."""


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
    terms: PlannedTerms | None = None
    """If the working structure is a list of them."""


def about_the_fit(truth: Covariance, residual: Array | None, dispersion: Array) -> Covariance:
    """To the estimate of the correlation, a cell's misfit looks like variation that its people share.

    That the misfit also rescales a binary or count outcome's residuals is of a smaller order, and is left out.
    """
    if residual is None:
        return truth
    misfit = jax.vmap(outer)(residual, residual) / dispersion[None, None, None]
    return truth._replace(shared=truth.shared + misfit)


def information_of(slopes: Array, means: Array, residual: Array | None, weight: Array) -> ClusterInformation:
    weighted = over_rows(lambda d, w: matmul(transpose(d), w), slopes, means)
    own = over_rows(matmul, weighted, slopes)
    return from_matrices(
        own, jnp.zeros_like(own[:, 0]) if residual is None else over_rows(matvec, weighted, residual), weight
    )


def expected_fit(options: ForecastOptions, trial: TrialArrays, model: WorkingModel) -> ExpectedFit:
    plan, family = trial.plan, options.family
    groups, churn = expected_groups(plan, options.followed), None if options.followed else plan.churn
    truth = true_covariance(options.structure, family, options.scope, trial)
    truth = truth._replace(individual=churned(truth.individual, groups.lags[None], churn))
    truth = truth.with_rows(lambda rows: rows if len(rows) == 1 else for_each_size(plan, rows))
    structure = with_churn(options.working or options.structure, churn)
    design, measured = for_each_size(plan, model.design), for_each_size(plan, plan.size > 0)

    def in_range(predictor: Array) -> Array:
        return jnp.where(measured, predictor, family.link(jnp.asarray(0.5, predictor.dtype)))

    true, spread = on_scale(
        options.structure, family, options.scope, trial, true_predictor(family, trial), plan.schedule
    )
    true, lane_axes = in_range(for_each_size(plan, true)), groups.weight.ndim - 1

    standardising, fitted = fitted_families(options.structure, family, options.scope, trial)

    def mean_at(predictor: Array) -> Array:
        return average_mean(family, predictor, spread)

    def standardised(predictor: Array) -> tuple[Array, Array, Array]:
        """The slope of the mean, the misfit of the mean, and the true SD. Each is over the SD at this predictor."""
        mean, slope = elementwise_slope(mean_at, predictor)
        inverse_sd, true_mean = jax.lax.rsqrt(standardising.variance(mean)), mean_at(true)
        return (
            slope * inverse_sd,
            (true_mean - mean) * inverse_sd,
            jnp.sqrt(standardising.variance(true_mean)) * inverse_sd,
        )

    def planned_terms(predictor: Array, slope: Array) -> PlannedTerms | None:
        if not isinstance(options.working, RandomTerms):
            return None
        noise = average_variance(fitted, predictor, spread) / standardising.variance(mean_at(predictor))
        noise *= noise_share(options.structure, family, options.scope, trial, mean_at(predictor))
        linearised = Linearised(
            slope * jax.lax.rsqrt(trial.dispersion)[None, None], noise / trial.dispersion[None, None]
        )
        schedule = for_each_size(plan, plan.schedule)
        return PlannedTerms(
            options.working, groups, schedule, trial.subclusters, None if family.continuous else linearised
        )

    def working_parameters(residual: Array | None, terms: PlannedTerms | None) -> Array:
        if options.working is None or model.parameters is not None:
            return trial.correlation if model.parameters is None else model.parameters
        if model.limit is not None:
            return model.limit
        weighed = groups if terms is None or terms.linearised is None else terms.by_information
        region = region_of(structure, weighed, False if model.nonnegative is None else model.nonnegative, model.fixed)
        residuals = about_the_fit(truth, residual, trial.dispersion)
        like = jnp.zeros(lanes_of((residuals, region.extent), lane_axes), true.dtype)
        if not structure.parameters:
            return region.start(like)
        if terms:
            return least_deviance(region, terms.deviance(residuals), like)
        return options.limit(region, groups, residuals, like)

    def fit_at(predictor: Array, effect: Array) -> ExpectedFit:
        slope, *misfit = standardised(predictor)
        residual, scale = misfit if model.share is None and not options.rescaled else (None, None)
        terms = planned_terms(predictor, slope)
        parameters = working_parameters(residual, terms)
        if terms:
            precision = terms.precision(terms.covariance(parameters))
        elif options.working is None:
            precision = precision_of(groups, truth)
        else:
            precision = invert(groups, structure.blocks(parameters, groups.lags))
        # Gaussian slopes are the same in every lane.
        slopes = design if family.continuous else design * slope[:, :, None]
        information = information_of(slopes, precision.means, residual, groups.weight)
        if plan.size_cv is not None:  # The sizes of a kind share their slopes, so O needs no matrix for each.
            pooled = jax.vmap(weighted_sum)(*(by_size(rows) for rows in (groups.weight, precision.means)))
            whole = information_of(by_size(slopes)[:, 0], pooled, None, jnp.ones_like(plan.weight))
            information = information._replace(total=whole.total, bread=whole.bread)
        return ExpectedFit(
            effect, groups, truth, structure, parameters, precision, slopes, information, residual, scale, terms
        )

    if model.share is not None:
        return fit_at(true, jnp.sum(model.share * trial.effects, axis=0))

    def fit_of(theta: Array) -> ExpectedFit:
        return fit_at(in_range(jnp.sum(design * theta[None, None], axis=2)), jnp.sum(model.contrast * theta, axis=0))

    # From least squares on the scale of the link, in units that make the steps comparable with 1.
    seen = jnp.swapaxes(jnp.where(measured[:, :, None], design, 0), 1, 2)
    start = from_matrices(over_rows(matmul, seen, design), over_rows(matvec, seen, true), groups.weight).step
    if options.rescaled:
        return fit_at(true, jnp.sum(model.contrast * start, axis=0))
    unit = jax.lax.stop_gradient(jnp.abs(true).max(axis=(0, 1)) + jnp.sqrt(trial.dispersion))[None]
    start = jnp.broadcast_to(start / unit, (len(start), *lanes_of((trial, model), lane_axes)))
    return fit_of(unit * follow_to_root(lambda at, _: fit_of(unit * at).information.step / unit, start, digits=0.7))
