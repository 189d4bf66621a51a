"""One pass moves the coefficients, the variances and the mode together, by the average information."""

import jax
import jax.numpy as jnp
from jax import Array

from ...model.mean import predictors
from ...numerics.lanes import derivatives, stored
from ...numerics.linalg import outer
from ..problem import Estimate, Memory, Problem
from ..term_region import TermRegion
from .working_model import ConditionalEstimate, WorkingModel

_LONGEST_STEP = 2.0
_PRIOR_INFORMATION = 3.0


def start(problem: Problem, usual: Estimate) -> ConditionalEstimate:
    """The first mode is each row's own mean, shrunk towards the overall one."""
    family, groups = problem.estimator.family, problem.groups
    overall = family.mean(jnp.where(groups.counts > 0, predictors(problem.mean, usual.theta), 0))
    # A group of a cohort is many people who are alike, and none of them is better known for that.
    people = jnp.minimum(groups.counts, 1) if problem.estimator.structure.cohort else groups.counts
    share = people / (people + _PRIOR_INFORMATION / family.variance(overall))
    predictor = jnp.where(groups.counts > 0, family.link(overall + share * (groups.mean - overall)), 0)
    return ConditionalEstimate(*usual, predictor)


def _combined(weights: Array, rows: Array) -> Array:
    return stored(jnp.sum(jnp.expand_dims(weights, range(1, 1 + rows.ndim - weights.ndim)) * rows, axis=0))


def _variance_step(
    region: TermRegion, model: WorkingModel, moved: Array, previous: Array
) -> tuple[Array, Array, Array, Array]:
    """The next alpha, its step in the chart, and what it does to the coefficients and to Sigma V^-1 r."""
    alpha, solved = model.estimate.alpha, model.covariance.solve(model.pull - model.weights * moved)
    gain, directions = model.gain(solved), model.directions(solved)
    curvature, falls = model.average_information(directions)
    if model.terms.variances < len(alpha):  # Sigma is not linear in a decay rate or in the angle.
        (_, score), (_, bending) = derivatives(lambda at: derivatives(gain, at), alpha)
        curvature -= bending
    else:
        score = derivatives(gain, alpha)[1]
    chart = region.chart(alpha)
    place = chart.place(alpha)
    rates = jax.jvp(chart.point, (place,), (jnp.ones_like(place),))[1]
    # At a solution the step is 0 whatever the curvature, so a derivative of the fit does not need it.
    new, step = chart.descend(place, -score * rates, jax.lax.stop_gradient(curvature * outer(rates, rates)), previous)
    return new, step, -_combined(rates * step, falls), _combined(rates * step, directions)


def step(problem: Problem, estimate: ConditionalEstimate, memory: Memory) -> tuple[ConditionalEstimate, Memory, Array]:
    """As `update` of the estimating equations."""
    if problem.estimator.exact_stage_two:  # One Newton step from the mode has the mode's own derivatives.
        estimate = estimate._replace(predictor=WorkingModel(problem, estimate).mode)
    model, region, alpha = WorkingModel(problem, estimate), problem.region, estimate.alpha
    assert isinstance(region, TermRegion)
    change = model.information.step
    moved = model.moved_by(change)
    if len(alpha):
        alpha, taken, answer, spread = _variance_step(region, model, moved, memory.alpha_step)
        change, memory = change + answer, memory._replace(alpha_step=taken)
        moved = model.moved_by(change)
    move = stored(model.mode + model.response(moved + spread if len(alpha) else moved) - estimate.predictor)
    predictor = estimate.predictor + jnp.clip(move, -_LONGEST_STEP, _LONGEST_STEP)
    new = ConditionalEstimate(estimate.theta + change, alpha, model.terms.linear(alpha), estimate.dispersion, predictor)
    return new, memory, jnp.maximum(jnp.abs(move), jnp.abs(moved))
