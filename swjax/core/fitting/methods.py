"""The methods by which the correlation is estimated."""

from types import MappingProxyType

import jax.numpy as jnp

from .equations import residual_dof
from .information import ClusterInformation
from .leverage import matrix_adjustment
from .leverage_series import refined_adjustment
from .problem import Estimate, Memory, Method, Problem
from .reml import restricted_likelihood, restricted_update
from .stages import stage_one_step, stage_two


def quasi_least_squares(
    problem: Problem, estimate: Estimate, information: ClusterInformation, memory: Memory
) -> tuple[Estimate, Memory]:
    """The method's option says whether the residuals take the matrix adjustment."""
    estimator, region, (theta, alpha, gamma, _) = problem.estimator, problem.region, estimate
    if memory.shifts is None or estimator.leverage_series is None:
        shifts = matrix_adjustment(information)
    else:
        pulled = refined_adjustment(information, memory.shifts, estimator.leverage_series)
        shifts, memory = information.solve(pulled), memory._replace(shifts=pulled)
    form, squares = problem.residual_sums(theta, jnp.where(estimator.method.options, shifts, 0))
    if estimator.structure.parameters:
        alpha = stage_one_step(region, form, alpha, memory.alpha_step)
        exact = estimator.exact_stage_two
        root, step = stage_two(region, problem.inverse, alpha, memory.root, memory.root_step, exact=exact)
        gamma, memory = region.admit(root), Memory(alpha - estimate.alpha, root, step, memory.shifts)
    return Estimate(theta, alpha, gamma, squares / residual_dof(problem.groups, information.total)), memory


RESTRICTED_LIKELIHOOD = Method(restricted_update, likelihood=restricted_likelihood)
METHODS = MappingProxyType(
    {
        "maqls": Method(quasi_least_squares, True),
        "qls": Method(quasi_least_squares, False),
        "reml": RESTRICTED_LIKELIHOOD,
    }
)
