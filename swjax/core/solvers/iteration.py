"""The loop that every solver runs in: where it starts, when it has ended, and the derivative of its end.

With a working correlation, the equations can have a finite root although a period has no events: other periods'
residuals hold it up. Such a root means nothing, so the iteration alone cannot be trusted to notice.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..covariance.region import Region
from ..data.groups import Groups, largest_seen, seen_cells
from ..means.families import Family
from ..means.mean_model import MeanModel, predictors
from ..numerics.linalg import inverse, matmul, matvec, solve_linear, transpose
from .equations import marginal_mean, observations, over_people, overall_mean
from .laplace.working_model import largest_by_bundle
from .problem import Estimate, Problem, State, Status

MAX_ITERATIONS = 200
_LARGEST_VARIANCE = 1e3
_LAST_PASS_TOLERANCE = 1e-5  # A slow iteration that has come so near has solved its equations for any use.


def at_limits(family: Family, groups: Groups) -> tuple[Array, Array]:
    """Whether each row has no events, and whether it has only events."""
    # A mean of whole outcomes is either at its limit or at least one event away from it.
    full = groups.counts * (1 - groups.mean) <= 0.5
    return groups.counts * groups.mean <= 0.5, full & (family.binary)


def is_separated(family: Family, groups: Groups, mean: MeanModel) -> Array:
    """Whether the period effects, alone or with any one other column, can predict some outcomes exactly.

    Under a smooth trend, the constant takes the place of the period effects.
    """
    if family.continuous:
        return jnp.zeros(groups.mean.shape[3:], bool)
    seen = seen_cells(groups)
    events, room = (seen & ~limit for limit in at_limits(family, groups))
    axes = (0, 1) if mean.time_basis is None else (0, 1, 2)
    somewhere = partial(jnp.any, axis=axes, keepdims=True)
    uniform = somewhere(seen) & ~(somewhere(events) & somewhere(room))

    def highest(values: Array, among: Array) -> Array:
        return jnp.max(jnp.where(among[:, :, :, None], values, -jnp.inf), axis=axes, keepdims=True)

    columns, everywhere = jnp.concatenate([mean.columns, -mean.columns], axis=3), (0, 1, 2)
    ordered = jnp.all(highest(columns, room) <= -highest(-columns, events), axis=everywhere)
    varies = jnp.any(highest(columns, seen) > -highest(-columns, seen), axis=everywhere)
    return uniform.any(axis=everywhere) | jnp.any(ordered & varies, axis=0)


def default_tolerance(like: Array) -> float:
    return 1e-10 if like.dtype == jnp.float64 else 1e-4


def starting_estimate(problem: Problem) -> Estimate:
    """The overall mean in every period, no effects, and a mild correlation."""
    groups, mean, family = problem.groups, problem.mean, problem.estimator.family

    level = family.link(overall_mean(family, groups))
    if mean.offset is not None:
        level -= over_people(groups, mean.offset) / observations(groups)
    time = jnp.broadcast_to(level[None], (len(groups.lags), *level.shape))
    if mean.time_basis is not None:
        basis = transpose(mean.time_basis)
        time = matvec(inverse(matmul(basis, mean.time_basis)), matvec(basis, time))
    theta = jnp.concatenate([time, jnp.zeros((mean.columns.shape[3], *level.shape), level.dtype)])
    alpha = problem.region.start(level, first_stage=not problem.solver.mixed)
    usual = Estimate(theta, alpha, problem.region.start(level), jnp.full_like(level, not family.overdispersed))
    return problem.solver.start(problem, usual)


def begin(problem: Problem, estimate: Estimate) -> State:
    lanes = estimate.dispersion.shape
    separated = is_separated(problem.estimator.family, problem.groups, problem.mean)
    status = jnp.where(separated, int(Status.SEPARATION), jnp.full(lanes, int(Status.NOT_CONVERGED), jnp.int32))
    return State(estimate, problem.solver.init(problem, estimate), jnp.zeros(lanes, jnp.int32), status)


def judge(region: Region, alpha: Array, gamma: Array, changes: Array, tolerance: ArrayLike) -> Array:
    """The status after a pass that moved the estimates by `changes`."""
    at_edge = region.on_boundary(alpha) | region.on_boundary(gamma) | region.held_at_zero(gamma)
    status = jnp.where(at_edge, int(Status.BOUNDARY), int(Status.CONVERGED))
    status = jnp.where(jnp.abs(changes).max(axis=0) > tolerance, int(Status.NOT_CONVERGED), status)
    return jnp.where(jnp.isfinite(changes).all(axis=0), status, int(Status.SINGULAR)).astype(jnp.int32)


def advance(problem: Problem, tolerance: ArrayLike, max_iterations: ArrayLike, state: State) -> State:
    """Update, and judge whether the iteration has ended."""
    family, groups, old = problem.estimator.family, problem.groups, state.estimate
    new, memory, move = problem.solver.step(problem, old, state.memory)
    if family.continuous:
        mean_change = largest_seen(groups, jnp.abs(move)) / jnp.sqrt(jnp.abs(new.dispersion))
        separated = jnp.asarray(False)
    else:
        variances = family.variance(marginal_mean(family, predictors(problem.mean, new.theta), groups.counts))
        # Under the identity link a mean can creep to its bound in ever smaller steps.
        relative = move / variances if family.link_name == "identity" else move
        mean_change = largest_seen(groups, jnp.abs(relative))
        smallest = 1e-10 if move.dtype == jnp.float64 else 1e-6
        separated = -largest_seen(groups, -variances) < smallest
        if problem.solver.conditional:  # The random effects themselves can predict the outcomes exactly.
            separated |= new.gamma.max(axis=0, initial=0) > _LARGEST_VARIANCE
        if problem.solver.conditional and family.is_bounded:
            separated |= largest_by_bundle(groups, family.mean, new.predictor).max(axis=0) > 1 - smallest**0.75
    region = problem.region
    moves = [mean_change, region.distance(old.alpha, new.alpha), region.distance(old.gamma, new.gamma)]
    if family.overdispersed:
        typical = overall_mean(family, groups)
        moves.append(jnp.log1p(typical * new.dispersion) - jnp.log1p(typical * old.dispersion))
    changes, root = jnp.stack(moves), problem.solver.root(memory)
    if root is not None:  # An estimate that is held at an edge would hide a root that still moves.
        changes = jnp.concatenate([changes, root - jnp.asarray(problem.solver.root(state.memory))])
    last = state.iterations + 1 >= jnp.asarray(max_iterations, jnp.int32)
    tolerance = jnp.where(last, jnp.maximum(tolerance, _LAST_PASS_TOLERANCE), tolerance)
    status = judge(region, new.alpha, new.gamma, changes, tolerance)
    return State(new, memory, state.iterations + 1, jnp.where(separated, int(Status.SEPARATION), status))


def unfinished(state: State, max_iterations: ArrayLike) -> Array:
    return (state.status == int(Status.NOT_CONVERGED)) & (state.iterations < jnp.asarray(max_iterations, jnp.int32))


def ended(problem: Problem, state: State) -> State:
    return state._replace(memory=problem.solver.root(state.memory))


@jax.custom_jvp
def with_derivative(problem: Problem, state: State) -> State:
    """The state at which the problem's iteration ended, as a function of the problem."""
    return state


def _joined(estimate: Estimate) -> Array:
    return jnp.concatenate([*estimate[:3], estimate.dispersion[None]])


@with_derivative.defjvp
def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[State, State]:
    """The implicit function theorem on x = update(x, data): dx = (Id - d update / dx)^-1 d update."""

    def exact(given: Problem) -> Problem:
        return given._replace(estimator=replace(given.estimator, exact_stage_two=True, leverage_series=None))

    problem, state = primals[0], with_derivative(*primals)
    # In units of the outcome's SD the system is close to the identity.
    gaussian, ones = problem.estimator.family.continuous, jax.tree.map(jnp.ones_like, state.estimate)
    variance = state.estimate.dispersion if gaussian else ones.dispersion
    units = _joined(ones._replace(theta=ones.theta * jnp.sqrt(variance)[None], dispersion=variance))
    point = _joined(state.estimate) / units
    memory = problem.solver.init(exact(problem), state.estimate, state.memory)

    def parted(joined: Array) -> Estimate:
        coefficients, rates = len(ones.theta), len(ones.alpha)
        *parts, dispersion = jnp.split(joined * units, [coefficients + k * rates for k in range(3)])
        return type(state.estimate)._make([*parts, dispersion[0], *state.estimate[4:]])

    def updated(at: Array, given: Problem) -> Estimate:
        return given.solver.step(exact(given), parted(at), memory)[0]

    def change(at: Array, given: Problem) -> Array:
        return _joined(updated(at, given)) / units - at

    pushed = jax.jvp(partial(change, point), (problem,), (tangents[0],))[1]
    moved = solve_linear(jax.linearize(lambda at: change(at, problem), point)[1], -pushed)
    moved *= jnp.where(state.status <= int(Status.BOUNDARY), 1, jnp.nan)[None]  # What is no solution has no derivative.
    tangent = parted(moved)
    if problem.solver.conditional:  # Its further fields follow from the others.
        further = jax.jvp(lambda at, given: updated(at, given)[4:], (point, problem), (moved, tangents[0]))
        tangent = type(tangent)._make([*tangent[:4], *further[1]])
    return state, jax.tree.map(jax.custom_derivatives.zero_from_primal, state)._replace(estimate=tangent)
