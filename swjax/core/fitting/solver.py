"""Fitting one trial: iterate to the joint fixed point, and differentiate through its equations."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from ..model.families import GAUSSIAN, Family
from ..model.groups import Groups, check_shapes, masks_agree
from ..model.mean import MeanModel, check_mean, constant_effect
from ..model.structures import PROPORTIONAL_DECAY, Structure
from ..numerics.roots import solve_linear
from .iteration import (
    MAX_ITERATIONS,
    State,
    advance,
    begin,
    default_tolerance,
    fresh_memory,
    starting_estimate,
    unfinished,
    update,
)
from .methods import METHODS, RESTRICTED_LIKELIHOOD
from .problem import Equations, Estimate, Method, Problem
from .sandwich import DEFAULT_ZETA
from .solution import Solution, conclude
from .status import Status


@jax.custom_jvp
def fixed_point(problem: Problem, start: Estimate, tolerance: Array, max_iterations: Array) -> State:
    return jax.lax.while_loop(
        lambda state: unfinished(state, max_iterations), partial(advance, problem, tolerance), begin(problem, start)
    )


@fixed_point.defjvp
def _fixed_point_jvp(primals: tuple, tangents: tuple) -> tuple[State, State]:
    """The implicit function theorem on x = update(x, data): dx = (Id - d update / dx)^-1 d update."""
    problem, state = primals[0], fixed_point(*primals)
    # In units of the outcome's SD the system is close to the identity.
    gaussian, ones = problem.estimator.family == GAUSSIAN, jax.tree.map(jnp.ones_like, state.estimate)
    variance = state.estimate.dispersion if gaussian else ones.dispersion
    units, unravel = ravel_pytree(ones._replace(theta=ones.theta * jnp.sqrt(variance), dispersion=variance))
    point = ravel_pytree(state.estimate)[0] / units
    memory = fresh_memory(problem, state.estimate)._replace(root=state.memory.root)

    def change(at: Array, given: Problem) -> Array:
        given = given._replace(estimator=replace(given.estimator, exact_stage_two=True))
        return ravel_pytree(update(given, unravel(at * units), memory)[0])[0] / units - at

    pushed = jax.jvp(partial(change, point), (problem,), (tangents[0],))[1]
    moved = solve_linear(jax.linearize(lambda at: change(at, problem), point)[1], -pushed)
    moved *= jnp.where(state.status <= int(Status.BOUNDARY), 1, jnp.nan)  # What is no solution has no derivative.
    return state, jax.tree.map(jax.custom_derivatives.zero_from_primal, state)._replace(estimate=unravel(units * moved))


def fixed_values(structure: Structure, fixed: Mapping[str, ArrayLike] | None) -> list[ArrayLike] | None:
    """In the order of the structure's parameters, with NaN for the free ones."""
    if unknown := set(fixed or ()) - set(structure.parameters):
        raise ValueError(f"{structure.name} has no parameter {min(unknown)}. It has: {structure.parameters}.")
    return [fixed.get(name, float("nan")) for name in structure.parameters] if fixed else None


def fit_groups(
    groups: Groups,
    structure: Structure = PROPORTIONAL_DECAY,
    family: Family = GAUSSIAN,
    *,
    adjust: ArrayLike = True,
    estimate_dispersion: ArrayLike | None = None,
    zeta: ArrayLike = DEFAULT_ZETA,
    tolerance: ArrayLike | None = None,
    max_iterations: ArrayLike = MAX_ITERATIONS,
    start: Estimate | None = None,
    mean: MeanModel | None = None,
    method: Method | None = None,
    nonnegative: ArrayLike = False,
    fixed: Mapping[str, ArrayLike] | None = None,
) -> Solution:
    """Fit one trial. It works under `jit`, `vmap` and `grad`.

    Args:
        groups: The data.
        structure: The working correlation, from `STRUCTURES`.
        family: The link and variance function, from `FAMILIES`.
        adjust: True for MAQLS, and False for QLS.
        estimate_dispersion: By default it is estimated for Gaussian outcomes, and is 1 for others.
        zeta: The cap on the leverages in BC3.
        tolerance: The size of the last step, in the estimates and in the eigenvalues of R. The default is
            1e-10, or 1e-4 in float32.
        max_iterations: The most passes.
        start: The coefficients, the first- and second-stage correlations and the dispersion to start from.
        mean: The default has an effect for each period and the columns of `groups.design`, of which the first
            is the treatment.
        method: An entry of `METHODS`, or your own. It takes the place of `adjust`.
        nonnegative: Whether to keep variance components and decay rates at 0 or above.
        fixed: Values at which to hold correlation parameters, by name.

    Returns:
        A `Solution`. Check its status first.

    Examples:
        >>> import jax
        >>> import swjax as sw
        >>> from swjax import core
        >>> schedule = sw.stepped_wedge([5, 5, 5], size=22).schedule
        >>> outcomes = jax.random.normal(jax.random.key(0), (15, 22, 4)) + schedule[:, None]
        >>> solution = jax.jit(core.fit_groups)(core.complete_groups(outcomes, schedule))
        >>> core.Status(solution.status).name, round(float(solution.effect))
        ('CONVERGED', 1)
    """
    if method is not None and adjust is not True:
        raise ValueError("Give either method= or adjust=, since each says how the correlation is estimated.")
    groups = jax.tree.map(jnp.asarray, groups)
    check_shapes(groups)
    groups = groups._replace(mean=jnp.where(masks_agree(structure, groups), groups.mean, jnp.nan))
    dtype = groups.mean.dtype
    mean = constant_effect(groups.design) if mean is None else jax.tree.map(lambda a: jnp.asarray(a, dtype), mean)
    check_mean(mean, groups)
    method, held = method or replace(METHODS["maqls"], options=adjust), fixed_values(structure, fixed)
    held_values = None if held is None else jnp.asarray(held, dtype)
    estimator = Equations(structure, family, method, jnp.asarray(nonnegative, bool), held_values, estimate_dispersion)
    # Programs ask for Kenward and Roger's rule by giving REML the option True.
    adjusted = method.options if method.likelihood is RESTRICTED_LIKELIHOOD.likelihood else False
    estimator = replace(estimator, zeta=jnp.asarray(zeta, dtype), kenward_roger=adjusted)
    problem = jax.tree.map(jnp.asarray, Problem(estimator, groups, mean))
    state = fixed_point(
        problem,
        starting_estimate(problem) if start is None else Estimate._make(start),
        jnp.asarray(default_tolerance(groups.mean) if tolerance is None else tolerance, dtype),
        jnp.asarray(max_iterations),
    )
    return conclude(problem, state)
