"""One pass moves the coefficients, the variances and the mode together, by the average information."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...model.mean import predictors
from ...numerics.lanes import derivatives, stored, weighted_sum
from ...numerics.linalg import diagonal, identity, matvec
from ..equations import observations
from ..iteration import MAX_ITERATIONS, State
from ..problem import Estimate, Memory, Problem
from ..status import Status
from ..term_region import TermRegion
from ..term_steps import Before, term_step
from .working_model import ConditionalEstimate, LinearisedModel

_LONGEST_STEP = 2.0
_PRIOR_INFORMATION = 3.0
_ABSURD_VARIANCE, _SUSPECT_VARIANCE = 10.0, 0.5
"""Between people, for each visit that a person has."""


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


def _damping(model: LinearisedModel, change: Array, last: Array) -> Array:
    """The share to take of a step that turns back, as it does where people's effects are large and events are rare."""
    pulled = matvec(model.information.total, last)
    along, size = (jnp.sum(each * pulled, axis=0) for each in (change, last))
    turns_back = along < -size / 2
    return jax.lax.stop_gradient(jnp.where(turns_back, size / jnp.where(turns_back, size - along, 1), 1))


def _variance_step(region: TermRegion, model: LinearisedModel, moved: Array, memory: Memory) -> tuple[Any, ...]:
    """The next gamma and memory, and what the step does to the coefficients and to Sigma V^-1 r."""
    gamma, solved = model.estimate.gamma, model.covariance.solve(model.pull - model.weights * moved)
    gain, directions = model.gain(solved), model.directions(solved)
    curvature, falls = model.average_information(directions)
    if model.terms.decay_rates:  # Sigma is not linear in the rate.
        (_, score), (_, bending) = derivatives(lambda at: derivatives(gain, at), gamma)
        own = jnp.minimum(diagonal(bending), diagonal(curvature) / 2)[None] * identity(bending)
        curvature -= jnp.where((gamma[0] > 0)[None, None], own, bending)  # At 0, it shows which rate to try.
    else:
        score = derivatives(gain, gamma)[1]
    new, taken = term_step(
        region, gamma, -score, curvature, Before(memory.alpha_step, memory.root_step), observed=False
    )
    memory = memory._replace(alpha_step=new - gamma, root_step=-score)
    return new, memory, -_combined(taken, falls), _combined(taken, directions)


def step(problem: Problem, estimate: ConditionalEstimate, memory: Memory) -> tuple[ConditionalEstimate, Memory, Array]:
    """As `update` of the estimating equations."""
    if problem.estimator.exact_stage_two:  # One Newton step from the mode has the mode's own derivatives.
        estimate = estimate._replace(predictor=LinearisedModel(problem, estimate).mode)
    model, region, gamma, spread = LinearisedModel(problem, estimate), problem.region, estimate.gamma, 0
    assert isinstance(region, TermRegion)
    change = model.information.step
    if len(gamma):
        gamma, memory, answer, spread = _variance_step(region, model, model.moved_by(change), memory)
        change += answer
    assert memory.shifts is not None
    change, memory = change * _damping(model, change, memory.shifts[0])[None], memory._replace(shifts=change[None])
    moved = model.moved_by(change)
    move = stored(model.mode + model.response(moved + spread) - estimate.predictor)
    predictor = estimate.predictor + jnp.clip(move, -_LONGEST_STEP, _LONGEST_STEP)
    new = ConditionalEstimate(estimate.theta + change, gamma, gamma, jnp.ones_like(estimate.dispersion), predictor)
    return new, memory, jnp.maximum(jnp.abs(move), jnp.abs(moved))


def status(problem: Problem, state: State) -> Array:
    """With a few binary visits, the approximation has a false maximum at a huge variance between people.

    The iteration ends there, runs past it, or circles on its way.
    """
    terms, groups = problem.estimator.structure, problem.groups
    if not (terms.cohort and problem.estimator.family.name == "binomial"):
        return state.status
    people = weighted_sum(groups.bundle_weight, groups.counts.max(axis=2).sum(axis=1))
    variance = state.estimate.gamma[terms.parameters.index("individual_sd")] * people / observations(groups)
    circles = (state.status == int(Status.NOT_CONVERGED)) & (state.iterations >= MAX_ITERATIONS)
    failed = variance > jnp.where(circles, _SUSPECT_VARIANCE, _ABSURD_VARIANCE)
    if problem.estimator.fixed is not None:
        failed &= jnp.isnan(problem.estimator.fixed[terms.parameters.index("individual_sd")])
    return jnp.where(failed, int(Status.LAPLACE_FAILED), state.status)
