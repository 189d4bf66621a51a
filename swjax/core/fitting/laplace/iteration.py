"""One pass moves the coefficients, the variances and the mode together, by the average information."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...model.mean import predictors
from ...numerics.lanes import derivatives, stored, weighted_sum
from ...numerics.linalg import diagonal, identity, matvec, quadratic_form
from ..equations import observations
from ..information import ClusterInformation
from ..iteration import MAX_ITERATIONS
from ..problem import Conclusion, Estimate, Problem, Solver, State
from ..status import Status
from ..term_region import TermRegion
from ..term_steps import Before, term_step
from .curvature import laplace_likelihood, laplace_variance
from .working_model import ConditionalEstimate, LinearisedModel

_LONGEST_STEP = 2.0
_PRIOR_INFORMATION = 3.0
_ABSURD_VARIANCE, _SUSPECT_VARIANCE = 10.0, 0.5
"""Between people, for each visit that a person has."""


class _Memory(NamedTuple):
    variances: Before
    coefficients: Array
    """Their last step."""


def _combined(weights: Array, rows: Array) -> Array:
    return stored(jnp.sum(jnp.expand_dims(weights, range(1, 1 + rows.ndim - weights.ndim)) * rows, axis=0))


def _damping(model: LinearisedModel, change: Array, last: Array) -> Array:
    """The share to take of a step that turns back, as it does where people's effects are large and events are rare."""
    pulled = matvec(model.information.total, last)
    along, size = (jnp.sum(each * pulled, axis=0) for each in (change, last))
    turns_back = along < -size / 2
    return jax.lax.stop_gradient(jnp.where(turns_back, size / jnp.where(turns_back, size - along, 1), 1))


def _variance_step(region: TermRegion, model: LinearisedModel, moved: Array, before: Before) -> tuple[Any, ...]:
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
    new, taken = term_step(region, gamma, -score, curvature, before, observed=False)
    return new, Before(new - gamma, -score), -_combined(taken, falls), _combined(taken, directions)


def _status(problem: Problem, state: State) -> Array:
    """With a few binary visits, the approximation has a false maximum at a huge variance between people.

    The iteration ends there, runs past it, or circles on its way.
    """
    terms, groups = problem.estimator.structure, problem.groups
    if not (terms.cohort and problem.estimator.family.binary):
        return state.status
    people = weighted_sum(groups.bundle_weight, groups.counts.max(axis=2).sum(axis=1))
    variance = state.estimate.gamma[terms.parameters.index("individual_sd")] * people / observations(groups)
    circles = (state.status == int(Status.NOT_CONVERGED)) & (state.iterations >= MAX_ITERATIONS)
    failed = variance > jnp.where(circles, _SUSPECT_VARIANCE, _ABSURD_VARIANCE)
    if problem.estimator.fixed is not None:
        failed &= jnp.isnan(problem.estimator.fixed[terms.parameters.index("individual_sd")])
    return jnp.where(failed, int(Status.LAPLACE_FAILED), state.status)


@jax.tree_util.register_static
@dataclass(frozen=True)
class LaplaceSolver(Solver):
    mixed = conditional = True

    def start(self, problem: Problem, usual: Estimate) -> ConditionalEstimate:
        """The first mode is each row's own mean, shrunk towards the overall one."""
        family, groups = problem.estimator.family, problem.groups
        overall = family.mean(jnp.where(groups.counts > 0, predictors(problem.mean, usual.theta), 0))
        # A group of a cohort is many people who are alike, and none of them is better known for that.
        people = jnp.minimum(groups.counts, 1) if problem.estimator.structure.cohort else groups.counts
        share = people / (people + _PRIOR_INFORMATION / family.variance(overall))
        predictor = jnp.where(groups.counts > 0, family.link(overall + share * (groups.mean - overall)), 0)
        return ConditionalEstimate(*usual, predictor)

    def init(self, problem: Problem, estimate: ConditionalEstimate, root: Array | None = None) -> _Memory:
        return _Memory(Before(*[jnp.zeros_like(estimate.gamma)] * 2), jnp.zeros_like(estimate.theta))

    def step(
        self, problem: Problem, estimate: ConditionalEstimate, memory: _Memory
    ) -> tuple[ConditionalEstimate, _Memory, Array]:
        if problem.estimator.exact_stage_two:  # One Newton step from the mode has the mode's own derivatives.
            estimate = estimate._replace(predictor=LinearisedModel(problem, estimate).mode)
        model, region, gamma, spread = LinearisedModel(problem, estimate), problem.region, estimate.gamma, 0
        assert isinstance(region, TermRegion)
        change, before = model.information.step, memory.variances
        if len(gamma):
            gamma, before, answer, spread = _variance_step(region, model, model.moved_by(change), before)
            change += answer
        change, memory = change * _damping(model, change, memory.coefficients)[None], _Memory(before, change)
        moved = model.moved_by(change)
        move = stored(model.mode + model.response(moved + spread) - estimate.predictor)
        predictor = estimate.predictor + jnp.clip(move, -_LONGEST_STEP, _LONGEST_STEP)
        new = ConditionalEstimate(estimate.theta + change, gamma, gamma, jnp.ones_like(estimate.dispersion), predictor)
        return new, memory, jnp.maximum(jnp.abs(move), jnp.abs(moved))

    def information(self, problem: Problem, estimate: ConditionalEstimate) -> ClusterInformation:
        return LinearisedModel(problem, estimate).information

    def conclude(self, problem: Problem, state: Any, information: ClusterInformation, whole: bool) -> Conclusion:
        if not whole:
            return Conclusion(laplace_variance(problem, state.estimate), _status(problem, state))
        found = laplace_likelihood(problem, state.estimate)
        return Conclusion(quadratic_form(found.covariance, problem.mean.contrast), _status(problem, state), found)
