"""The methods by which the correlation is estimated."""

import jax.numpy as jnp
from jax import Array

from .equations import residual_dof
from .information import ClusterInformation
from .leverage import matrix_adjustment, refined_adjustment
from .problem import Estimate, Memory, Method, Problem
from .reml import restricted_likelihood, restricted_update
from .stages import stage_one_step, stage_two

_SERIES_STEPS = 2


def _shifts(information: ClusterInformation, carried: Array | None) -> Array:
    if carried is None:
        return matrix_adjustment(information)
    for _ in range(_SERIES_STEPS):
        carried = refined_adjustment(information, carried)
    return carried


def quasi_least_squares(
    problem: Problem, estimate: Estimate, information: ClusterInformation, memory: Memory
) -> tuple[Estimate, Memory]:
    """The method's option says whether the residuals take the matrix adjustment."""
    estimator, region, (theta, alpha, gamma, _) = problem.estimator, problem.region, estimate
    shifts = _shifts(information, memory.shifts)
    memory = memory._replace(shifts=None if memory.shifts is None else shifts)
    form, squares = problem.residual_sums(theta, jnp.where(estimator.method.options, shifts, 0))
    if estimator.structure.parameters:
        alpha = stage_one_step(region, form, alpha, memory.alpha_step)
        exact = estimator.exact_stage_two
        root, step = stage_two(region, problem.inverse, alpha, memory.root, memory.root_step, exact=exact)
        gamma, memory = region.admit(root), Memory(alpha - estimate.alpha, root, step, memory.shifts)
    return Estimate(theta, alpha, gamma, squares / residual_dof(problem.groups, information.total)), memory


RESTRICTED_LIKELIHOOD = Method(restricted_update, False, restricted_likelihood)
OWN_METHODS = {
    "maqls": Method(quasi_least_squares, True),
    "qls": Method(quasi_least_squares, False),
    "reml": RESTRICTED_LIKELIHOOD,
}
METHODS = dict(OWN_METHODS)
"""By name. A user may add to it."""
