"""Solvers whose mean comes from the estimating equations, and the quasi-least squares of Li (2020) among them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.groups import largest_seen
from ..model.mean import predictors
from ..numerics.lanes import STATIC
from ..numerics.linalg import quadratic_form
from .equations import residual_dof
from .information import ClusterInformation
from .leverage import matrix_adjustment
from .leverage_series import refined_adjustment
from .problem import Conclusion, Estimate, Likelihood, Problem, Solver, State
from .stages import stage_one_step, stage_two
from .status import Status

_LONGEST_LOG_STEP = 2.5


class Memory(NamedTuple):
    """That of quasi-least squares."""

    alpha_step: Array
    root: Array
    """Stage two's root, before it is held to the valid region."""
    root_step: Array
    shifts: Array | None
    """(I, p): O times the matrix adjustment, when it is found by a series."""


def _damping(problem: Problem, theta: Array, move: Array) -> Array:
    """The share of a scoring step to take, so that the means stay in range and do not overshoot."""
    family, groups = problem.estimator.family, problem.groups
    overshoot = jnp.abs(move) / (math.inf if family.link_name == "identity" else _LONGEST_LOG_STEP)
    for bound in filter(math.isfinite, family.predictor_range):
        gap = jnp.where(groups.counts > 0, bound - predictors(problem.mean, theta), 1)
        overshoot = jnp.maximum(overshoot, move / (0.9 * gap))
    return 1 / jnp.maximum(largest_seen(groups, overshoot), 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Method(Solver):
    """How the correlation is estimated.

    Args:
        update: `update(problem, estimate, information, memory)` gives the next estimate and memory. It is called in
            each pass, after the coefficients have taken their step, and sets the correlation and the dispersion.
        options: Arrays that `update` may read as `problem.estimator.method.options`. New values do not compile.
        likelihood: For a mixed model, `likelihood(problem, estimate, information)` gives its `Likelihood` at the end.

    Examples:
        >>> from swjax import core
        >>> core.METHODS["maqls"].options, core.METHODS["qls"].options
        (True, False)
    """

    # A checkpoint holds a digest of these three fields.
    update: Callable[[Problem, Estimate, ClusterInformation, Any], tuple[Estimate, Any]] = field(metadata=STATIC)
    options: Any = None
    likelihood: Callable[[Problem, Estimate, ClusterInformation], Likelihood] | None = field(
        default=None, metadata=STATIC
    )

    @property
    def mixed(self) -> bool:
        """Whether it has a likelihood."""
        return self.likelihood is not None

    def init(self, problem: Problem, estimate: Estimate, root: Array | None = None) -> Any:
        """The memory before a first pass."""
        still, theta = jnp.zeros_like(estimate.alpha), estimate.theta
        shifts = problem.estimator.leverage_series and jnp.zeros((len(problem.data.weight), *theta.shape), theta.dtype)
        return Memory(still, estimate.gamma if root is None else root, still, shifts)

    def root(self, memory: Any) -> Array | None:
        """That of stage two, if the memory has one."""
        return getattr(memory, "root", None)

    def step(self, problem: Problem, estimate: Estimate, memory: Any) -> tuple[Estimate, Any, Array]:
        """A scoring step for the mean, and then `update`."""
        theta, information = estimate.theta, self.information(problem, estimate)
        step = information.step
        move = predictors(problem.mean._replace(offset=None), step)
        theta += step if problem.estimator.family.continuous else step * _damping(problem, theta, move)[None]
        # The scores after the step sum to zero, which the matrix adjustment needs where a leverage is 1.
        score = information.score - information.times(jnp.broadcast_to(step[None], information.score.shape))
        return *self.update(problem, estimate._replace(theta=theta), information._replace(score=score), memory), move

    def information(self, problem: Problem, estimate: Estimate) -> ClusterInformation:
        """Under the working correlation."""
        return problem.information(estimate.theta, estimate.gamma)

    def conclude(self, problem: Problem, state: State, information: ClusterInformation, whole: bool) -> Conclusion:
        """The model-based variance, and any likelihood."""
        likelihood = self.likelihood(problem, state.estimate, information) if whole and self.likelihood else None
        variance = quadratic_form(likelihood.covariance if likelihood else information.bread, problem.mean.contrast)
        crawled = (state.status == int(Status.NOT_CONVERGED)) & problem.estimator.rough_curvature
        return Conclusion(variance, state.status, likelihood, ~crawled)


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
