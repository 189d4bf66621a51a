"""The derivative of a fit, which comes from its equations and not from its iteration."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.roots import solve_linear
from .problem import Estimate, Problem, State
from .status import Status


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
