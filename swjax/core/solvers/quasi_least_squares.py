"""Solvers whose mean comes from the estimating equations, and the two stages of quasi-least squares."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..covariance.region import Region
from ..data.groups import largest_seen
from ..means.mean_model import predictors
from ..numerics.lanes import STATIC, derivatives, near
from ..numerics.linalg import follow_to_root, quadratic_form, transpose
from .equations import ClusterInformation, marginal_mean, observations, over_people, residual_dof
from .inverses.interface import Inverse
from .leverage import matrix_adjustment, refined_adjustment
from .problem import Conclusion, Estimate, Likelihood, Problem, Solver, State, Status

_STEPS_IN_A_PASS = 2
_LONGEST_LOG_STEP = 2.5


def stage_one_step(region: Region, objective: Callable[[Array], Array], alpha: Array, previous: Array) -> Array:
    """alpha after one damped Newton step towards the minimum of sum r' R^-1(alpha) r~."""
    objective = near(objective, alpha)
    slope, curvature = derivatives(lambda at: derivatives(objective, at)[1], alpha)
    # The step must not depend on the outcome's units.
    scale = 1 / jnp.abs(curvature[0, 0])
    step = region.newton_step(
        alpha, slope * scale[None], curvature * scale[None, None], previous, pole=region.structure.decay_limit < 1
    )
    return region.pull_inside(alpha + region.shorten(alpha, step))


def stage_two(
    region: Region, inverse: Inverse, alpha: Array, gamma: Array, previous: Array, *, exact: bool
) -> tuple[Array, Array]:
    """gamma after Newton steps towards the root of the gradient in alpha of sum tr(R^-1(alpha) R(gamma)), and the last.

    The root may be outside the region. Unless it must be `exact`, no loop ends on the data.
    """
    step = partial(_stage_two_step, region, inverse, inverse.trace_slopes(alpha))

    def advance(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        move = step(*carry)
        return carry[0] + move, move

    if region.structure.decay_rates == 0:  # The equations are linear.
        return advance(0, (alpha, previous))
    if exact:
        return follow_to_root(step, gamma), previous
    return jax.lax.fori_loop(0, _STEPS_IN_A_PASS, advance, (gamma, previous))


def _stage_two_step(region: Region, inverse: Inverse, slopes: Any, gamma: Array, previous: Array) -> Array:
    value, jacobian = derivatives(lambda at: -jax.vmap(inverse.trace, (0, None))(slopes, at), gamma)
    return region.newton_step(gamma, value, transpose(jacobian), previous, pole=False)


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


def _with_overdispersion(problem: Problem, estimate: Estimate) -> Estimate:
    """From Pearson's dispersion at the family's k, the k at which it would be 1, or else 0 (Breslow 1984)."""
    family, groups = problem.estimator.family, problem.groups
    mean = marginal_mean(family, predictors(problem.mean, estimate.theta), groups.counts)
    rate = over_people(groups, mean**2 / family.variance(mean)) / observations(groups)
    return estimate._replace(dispersion=jnp.maximum(family.overdispersion + (estimate.dispersion - 1) / rate, 0))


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
        problem, information = problem.at(estimate), information._replace(score=score)
        new, memory = self.update(problem, estimate._replace(theta=theta), information, memory)
        return _with_overdispersion(problem, new) if problem.estimator.family.overdispersed else new, memory, move

    def information(self, problem: Problem, estimate: Estimate) -> ClusterInformation:
        """Under the working correlation."""
        return problem.at(estimate).information(estimate.theta, estimate.gamma)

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
