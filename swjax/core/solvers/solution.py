"""What a fit gives at the end of its iteration."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..numerics.lanes import weighted_sum
from ..numerics.linalg import diagonal, matmul
from .leverage import Powers, exact_powers, series_powers
from .problem import Problem, State
from .sandwich import (
    MODEL_BASED,
    average_covariance,
    by_name,
    chosen,
    influences,
    moments,
    sandwiches,
    score_weights,
    with_average,
)


class Solution(NamedTuple):
    """The result of `fit_groups`. Its first axes of length 5 are in the order of `VARIANCES`.

    Examples:
        >>> from swjax import core
        >>> core.Solution._fields[:3]
        ('coefficients', 'covariances', 'correlation')
    """

    coefficients: Array
    """(p,): those of time, then those of the mean model's columns."""
    covariances: Array
    """(5, p, p)."""
    correlation: Array
    """The second-stage estimates, in the order of the structure's `parameters`."""
    first_stage: Array
    dispersion: Array
    reliance: Array
    """(I, p): the share of each coefficient's variance that rests on one cluster alone (leverage 1).

    No residual can estimate that share, so the sandwich variances leave it out.
    """
    iterations: Array
    status: Array
    """A `Status`. Check it before using the rest."""
    effect: Array
    effect_errors: Array
    """(5,): the effect's standard errors."""
    effect_dof: Array | None = None
    """(5,): their degrees of freedom by Satterthwaite's rule; infinite for the model-based error of a GEE."""
    effect_reliance: Array | None = None
    """(I,): as `reliance`, for the effect."""
    coefficient_dof: Array | None = None
    """(5, p): as `effect_dof`, for each coefficient."""
    log_likelihood: Array | None = None
    """Under REML, the restricted one."""
    components: dict[str, Array] | None = None
    """Under REML, the variance components by name."""
    overdispersion: Array | None = None
    """The k of the negative binomial family."""

    @property
    def standard_errors(self) -> dict[str, Array]:
        """The effect's, by name: those of `VARIANCES`, and "average"."""
        return with_average(by_name(jnp.moveaxis(self.effect_errors, -1, 0)))


class EffectFit(NamedTuple):
    """What a simulation keeps of a fit."""

    effect: Array
    errors: dict[str, Array]
    """Its standard errors."""
    dof: Array
    """Satterthwaite's, for the one variance that was asked for."""
    correlation: Array
    status: Array
    settled: Array | None = None
    """False where a short cut did not serve: a series for the leverages, or a rough curvature. Fit that trial again."""
    extras: Mapping[str, Array] = {}
    """By name: the `coefficients` and their `covariance` if they were asked for, any `overdispersion`, or what a user's
    estimator adds.
    """


def conclude(problem: Problem, state: State) -> Solution:
    """The covariances and degrees of freedom of all coefficients, and of the effect."""
    theta, contrast, reported = state.estimate.theta, problem.mean.contrast, problem.reported(state.estimate)
    information, dispersion = problem.information_at(state.estimate), problem.dispersion(state.estimate)

    def weigh(each: Array) -> tuple[Array, Array]:
        powers = exact_powers(information, each[None])
        return score_weights(information, each, powers, problem.estimator.zeta), powers.reliance

    contrasts = jnp.concatenate([jnp.eye(len(theta), dtype=theta.dtype), contrast[None]])
    weights, reliance = jax.vmap(weigh)(contrasts)
    terms = jax.vmap(lambda each: influences(information, each), out_axes=1)(weights)
    robust = jax.vmap(lambda each: matmul(each * information.weight[None], each.T))(terms)
    variance, status, likelihood, _ = problem.solver.conclude(problem, state, information, whole=True)
    model_based = dispersion * (likelihood.covariance if likelihood else information.bread)
    variances = jnp.append(dispersion * variance, robust[:, -1, -1])
    # One contrast at a time, since each needs a p x p matrix.
    dof = jax.lax.map(jax.vmap(lambda each: moments(information, each).dof), weights).T
    dof = jnp.concatenate(
        [jax.vmap(likelihood.dof)(contrasts)[None] if likelihood else jnp.full_like(dof[:1], jnp.inf), dof]
    )
    return Solution(
        coefficients=theta,
        covariances=jnp.concatenate([model_based[None], robust[:, :-1, :-1]]),
        correlation=reported,
        first_stage=reported if likelihood else state.estimate.alpha,
        dispersion=dispersion,
        reliance=reliance[:-1].T,
        iterations=state.iterations,
        status=status,
        effect=jnp.sum(contrast * theta),
        effect_errors=jnp.sqrt(variances),
        effect_dof=dof[:, -1],
        effect_reliance=reliance[-1],
        coefficient_dof=dof[:, :-1],
        log_likelihood=likelihood.value if likelihood else None,
        components=likelihood.components if likelihood else None,
        overdispersion=problem.overdispersion(state.estimate),
    )


def conclude_effect(
    problem: Problem, state: State, dof_of: Mapping[str, ArrayLike], tolerance: ArrayLike, whole: Collection[str] = ()
) -> EffectFit:
    """`conclude` for the effect alone, on lanes.

    `dof_of` flags the variance whose degrees of freedom are wanted. Without an entry for the model-based one, a mixed
    model's rule for them is not compiled. `whole` names the variances whose mean is wanted for all coefficients.
    """
    estimator, contrast, information = problem.estimator, problem.mean.contrast, problem.information_at(state.estimate)

    def powers_of(contrasts: Array) -> Powers:
        if estimator.leverage_series is None:
            return exact_powers(information, contrasts)
        return series_powers(information, contrasts, estimator.leverage_series, tolerance)

    powers, extras = powers_of(contrast[None]), {}
    weights = score_weights(information, contrast, powers, estimator.zeta)
    robust = jax.vmap(lambda terms: weighted_sum(information.weight, terms**2))(influences(information, weights))
    variance, status, likelihood, settled = problem.solver.conclude(
        problem, state, information, MODEL_BASED in (*dof_of, *whole)
    )
    dispersion = problem.dispersion(state.estimate)
    if whole:
        named = {MODEL_BASED: dispersion[None, None] * (likelihood.covariance if likelihood else information.bread)}
        named |= sandwiches(information, powers_of(information.score), estimator.zeta)
        informed, covariance = diagonal(information.total) > 0, average_covariance([named[name] for name in whole])
        extras = {"coefficients": jnp.where(informed, state.estimate.theta, jnp.nan), "covariance": covariance}
    if estimator.family.overdispersed:
        extras["overdispersion"] = state.estimate.dispersion
    dof = moments(information, chosen(dof_of, by_name(weights))).dof
    return EffectFit(
        effect=jnp.sum(contrast * state.estimate.theta, axis=0),
        errors={MODEL_BASED: jnp.sqrt(dispersion * variance), **by_name(jnp.sqrt(robust))},
        dof=jnp.where(dof_of.get(MODEL_BASED, False), likelihood.dof(contrast) if likelihood else jnp.inf, dof),
        correlation=problem.reported(state.estimate),
        status=status,
        settled=powers.settled & settled,
        extras=extras,
    )
