"""Fitting one trial: iterate to the joint fixed point, and differentiate through its equations."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from ..model.families import GAUSSIAN, Family
from ..model.groups import Groups, check_shapes
from ..model.structures import PROPORTIONAL_DECAY, Structure
from ..numerics.linalg import inverse, matmul, matvec
from .equations import contributions
from .iteration import Estimate, Model, State, advance, begin, default_tolerance, starting_estimate, unfinished, update
from .precision import invert
from .sandwich import DEFAULT_ZETA, sandwich

MAX_ITERATIONS = 200


class Solution(NamedTuple):
    coefficients: Array
    """(p,): period effects, the treatment effect, covariates."""
    covariances: Array
    """(5, p, p), in the order of `VARIANCES`."""
    correlation: Array
    """The second-stage estimates, in the order of the structure's `parameters`."""
    first_stage: Array
    dispersion: Array
    reliance: Array
    """(I, p): the share of each coefficient's variance that rests on one cluster alone."""
    iterations: Array
    status: Array
    """A `Status`. Check it before using the rest."""
    effect: Array
    effect_errors: Array
    """(5,): the effect's standard errors."""


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def fixed_point(
    model: Model, groups: Groups, start: Estimate, adjust: Array, tolerance: Array, max_iterations: Array
) -> State:
    return jax.lax.while_loop(
        lambda state: unfinished(state, max_iterations),
        partial(advance, model, groups, adjust, tolerance),
        begin(model.family, groups, start),
    )


@fixed_point.defjvp
def _fixed_point_jvp(model: Model, primals: tuple, tangents: tuple) -> tuple[State, State]:
    """The implicit function theorem on x = update(x, data): dx = (Id - d update / dx)^-1 d update."""
    groups, _, adjust, _, _ = primals
    state = fixed_point(model, *primals)
    point, unravel = ravel_pytree(state.estimate)

    def updated(at: Array, data: Groups) -> Array:
        return ravel_pytree(update(model, data, adjust, unravel(at), jnp.zeros_like(state.alpha_step))[0])[0]

    # In units of the outcome's SD the system is close to the identity, so its normal equations are safe.
    spread = jnp.sqrt(state.estimate.dispersion) if model.family == GAUSSIAN else jnp.ones((), point.dtype)
    ones = jax.tree.map(jnp.ones_like, state.estimate)
    units = ravel_pytree(ones._replace(theta=ones.theta * spread, dispersion=spread**2))[0]
    system = jnp.eye(len(point), dtype=point.dtype) - jax.jacfwd(updated)(point, groups)
    system = system * units[None] / units[:, None]
    solve = matmul(inverse(matmul(system.T, system)), system.T)
    _, pushed = jax.jvp(partial(updated, point), (groups,), (tangents[0],))
    still = jax.tree.map(jax.custom_derivatives.zero_from_primal, state)
    return state, still._replace(estimate=unravel(units * matvec(solve, pushed / units)))


def conclude(model: Model, groups: Groups, state: State, estimate_dispersion: ArrayLike, zeta: ArrayLike) -> Solution:
    """The variances at the end of the iteration."""
    theta, alpha, gamma, pearson = state.estimate
    dispersion = jnp.where(estimate_dispersion, pearson, 1)
    precision = invert(groups, model.structure.blocks(gamma, groups.lags))
    covariances, reliance = sandwich(
        contributions(model.family, groups, precision, theta), groups.weight, dispersion, zeta
    )
    treatment = len(groups.lags)
    return Solution(
        theta,
        covariances,
        gamma,
        alpha,
        dispersion,
        reliance,
        state.iterations,
        state.status,
        effect=theta[treatment],
        effect_errors=jnp.sqrt(covariances[:, treatment, treatment]),
    )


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
) -> Solution:
    """Fit one trial by MAQLS, or by QLS if `adjust` is false. Works under `jit`, `vmap` and `grad`.

    The dispersion is estimated for Gaussian outcomes and is 1 for others, unless `estimate_dispersion` says
    otherwise. `zeta` caps the leverages in BC3.
    """
    groups = jax.tree.map(jnp.asarray, groups)
    check_shapes(groups)
    model = Model(structure, family)
    state = fixed_point(
        model,
        groups,
        starting_estimate(model, groups) if start is None else start,
        jnp.asarray(adjust),
        jnp.asarray(default_tolerance(groups.mean) if tolerance is None else tolerance),
        jnp.asarray(max_iterations),
    )
    return conclude(
        model, groups, state, family == GAUSSIAN if estimate_dispersion is None else estimate_dispersion, zeta
    )
