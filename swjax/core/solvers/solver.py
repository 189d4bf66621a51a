"""Fitting one trial: iterate to the joint fixed point, and differentiate through its equations."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from types import MappingProxyType

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..covariance.structures import PROPORTIONAL_DECAY, Structure
from ..data.groups import Groups, check_shapes, masks_agree
from ..means.families import GAUSSIAN, Family
from ..means.mean_model import MeanModel, check_mean, constant_effect
from .iteration import (
    MAX_ITERATIONS,
    advance,
    begin,
    default_tolerance,
    ended,
    starting_estimate,
    unfinished,
    with_derivative,
)
from .problem import Equations, Estimate, Problem, State
from .quasi_least_squares import Method, quasi_least_squares
from .reml import RESTRICTED_LIKELIHOOD
from .sandwich import DEFAULT_ZETA
from .solution import Solution, conclude

METHODS = MappingProxyType(
    {
        "maqls": Method(quasi_least_squares, True),
        "qls": Method(quasi_least_squares, False),
        "reml": RESTRICTED_LIKELIHOOD,
    }
)


def fixed_point(problem: Problem, start: Estimate, tolerance: Array, max_iterations: Array) -> State:
    given, start, tolerance = jax.lax.stop_gradient((problem, start, tolerance))
    state = jax.lax.while_loop(
        lambda state: unfinished(state, max_iterations),
        partial(advance, given, tolerance, max_iterations),
        begin(given, start),
    )
    return with_derivative(problem, ended(problem, state))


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
        max_iterations: The most passes. In the last of them, a step below 1e-5 is small enough.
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
    estimator = replace(estimator, zeta=jnp.asarray(zeta, dtype))
    problem = jax.tree.map(jnp.asarray, Problem(estimator, groups, mean))
    state = fixed_point(
        problem,
        starting_estimate(problem) if start is None else Estimate._make(start),
        jnp.asarray(default_tolerance(groups.mean) if tolerance is None else tolerance, dtype),
        jnp.asarray(max_iterations),
    )
    return conclude(problem, state)
