"""The variance of the effect in a planned trial: generalised least squares on expected groups."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..fitting.equations import standardised
from ..fitting.information import observed_inverse
from ..fitting.precision import gram_matrices, invert, score_covariances
from ..fitting.problem import region_of
from ..fitting.stages import limiting_parameters
from ..model.families import GAUSSIAN, Family
from ..model.groups import Groups
from ..model.structures import Blocks, Structure, period_lags
from ..numerics.lanes import over_rows, pad_axes, weighted_sum
from ..numerics.linalg import matvec


class Plan(NamedTuple):
    """A design as arrays, with one row for each kind of cluster."""

    schedule: Array
    """(I, T): 0 control, 1 treated, or a fraction."""
    size: Array
    """(I, T): people, and 0 where the cell is not measured."""
    weight: Array
    """(I,): how many clusters are of this kind. It need not be whole."""
    entry: Array
    """(I,): the period from which a cohort can lose members."""
    dropout: Array | None = None
    churn: Array | None = None
    size_cv: Array | None = None
    """Cluster sizes vary about `size` as a gamma variable with this coefficient of variation."""


class Working(NamedTuple):
    """The correlation that the analysis assumes, where it is not the true one."""

    structure: Structure
    parameters: Array | None = None
    """None for the values to which its estimates converge."""


def make_plan(
    schedule: ArrayLike,
    size: ArrayLike,
    *,
    weight: ArrayLike | None = None,
    dropout: ArrayLike | None = None,
    churn: ArrayLike | None = None,
    size_cv: ArrayLike | None = None,
) -> Plan:
    """A `Plan` from a schedule with NaN for unmeasured cells, and a size for all, by cluster or by cell."""
    dtype = jnp.result_type(jnp.asarray(schedule), jnp.asarray(size), float)
    schedule = jnp.asarray(schedule, dtype)
    chex.assert_rank(schedule, 2)
    measured = ~jnp.isnan(schedule)
    return Plan(
        jnp.where(measured, schedule, 0),
        jnp.where(measured, pad_axes(jnp.asarray(size, dtype), 2), 0),
        jnp.ones(len(schedule), dtype) if weight is None else jnp.asarray(weight, dtype),
        jnp.argmax(measured, axis=1),
        *(None if value is None else jnp.asarray(value, dtype) for value in (dropout, churn, size_cv)),
    )


def retention(dropout: Array, entry: Array, periods: int) -> Array:
    """The share of each cohort that is still there in each period, (I, T)."""
    elapsed = jnp.maximum(pad_axes(jnp.arange(periods)[None], entry.ndim + 1) - entry[:, None], 0)
    return jnp.exp(elapsed.astype(dropout.dtype) * jnp.log1p(-dropout)[None, None])


def leaving_patterns(measured: Array) -> Array:
    """(I, T, T): the periods seen by the members whose last period is the first, the second, and so on."""
    periods = measured.shape[1]
    return measured[:, None] & pad_axes(jnp.tri(periods, dtype=bool), measured.ndim)[None]


def _flatten(array: Array) -> Array:
    return array.reshape(-1, *array.shape[2:])


def _with_varying_sizes(plan: Plan, size_cv: Array) -> Plan:
    """Split each kind of cluster over a trapezoid rule in log size, which converges exponentially."""
    log_ratio = pad_axes(jnp.linspace(-18, 5.5, 48, dtype=size_cv.dtype), size_cv.ndim + 1) * size_cv[None]
    share = jax.nn.softmax((log_ratio - jnp.expm1(log_ratio)) / size_cv[None] ** 2, axis=0)
    return plan._replace(
        schedule=jnp.repeat(plan.schedule, len(share), axis=0),
        size=_flatten(plan.size[:, None] * jnp.exp(log_ratio)[None, :, None]),
        weight=_flatten(plan.weight[:, None] * share[None]),
        entry=jnp.repeat(plan.entry, len(share), axis=0),
    )


def expected_groups(plan: Plan) -> Groups:
    """Groups with expected, fractional counts and no outcomes."""
    if plan.size_cv is not None:
        plan = _with_varying_sizes(plan, jnp.maximum(plan.size_cv, 1e-6))
    clusters, periods = plan.schedule.shape[:2]
    count, masks, cluster = plan.size, plan.size > 0, jnp.arange(clusters)
    if plan.dropout is not None:
        staying = retention(plan.dropout, plan.entry, periods)
        leaving = staying - jnp.concatenate([staying[:, 1:], jnp.zeros_like(staying[:, :1])], axis=1)
        patterns = leaving_patterns(masks)
        count = _flatten(jnp.where(patterns, plan.size[:, None] * leaving[:, :, None], 0))
        masks, cluster = _flatten(patterns), jnp.repeat(cluster, periods)
    schedule = plan.schedule[cluster][:, None]
    return Groups(
        counts=count[:, None],
        mean=jnp.zeros_like(schedule),
        scatter=None,
        design=schedule[:, :, :, None],
        cluster=cluster,
        pattern=jnp.arange(len(cluster)),
        masks=masks,
        weight=plan.weight,
        lags=pad_axes(period_lags(periods), plan.schedule.ndim),
    )


def _with_churn(structure: Structure, churn: Array | None) -> Structure:
    """In an open cohort, two periods' means share only the people whom they have in common."""
    if churn is None:
        return structure

    def blocks(parameters: Array, lags: Array) -> Blocks:
        individual, shared = structure.blocks(parameters, lags)
        return Blocks(individual * jnp.where(lags == 0, 1, 1 - churn[None, None]), shared)

    return structure._replace(blocks=blocks)


def mean_parameters(family: Family, effect: Array, control_mean: Array, periods: int) -> Array:
    """theta: the period effects, then the treatment effect."""
    period_effects = family.link(control_mean if control_mean.ndim > effect.ndim else control_mean[None])
    lanes = jnp.broadcast_shapes(period_effects.shape[1:], effect.shape)
    return jnp.concatenate(
        [jnp.broadcast_to(period_effects, (periods, *lanes)), jnp.broadcast_to(effect[None], (1, *lanes))]
    )


def effect_variance(
    plan: Plan,
    structure: Structure,
    correlation: ArrayLike,
    *,
    family: Family = GAUSSIAN,
    effect: ArrayLike = 0.0,
    control_mean: ArrayLike = 0.5,
    dispersion: ArrayLike = 1.0,
    working: Working | None = None,
) -> Array:
    """The large-sample variance of the estimated effect. Works under `jit`, `vmap` and `grad`.

    `correlation` holds the structure's parameters in order. `dispersion` is the total variance of a Gaussian
    outcome. Other families also need `effect`, and `control_mean` for all periods or for each.
    """
    groups = expected_groups(plan)
    periods, dtype, lane_axes = len(groups.lags), groups.counts.dtype, groups.weight.ndim - 1
    correlation = jnp.asarray(correlation, dtype)
    chex.assert_axis_dimension(correlation, 0, len(structure.parameters))
    if family == GAUSSIAN:
        effect = control_mean = 0.0
    effect, control_mean = (pad_axes(jnp.asarray(value, dtype), lane_axes) for value in (effect, control_mean))
    theta = mean_parameters(family, effect, control_mean, periods)

    def slopes(count: Array, mean: Array, design: Array) -> Array:
        # An empty group keeps its slopes, or the derivative in dropout would be wrong at 0.
        return standardised(family, None, theta, jnp.ones_like(mean), mean, design, jnp.zeros_like(mean))[:-1]

    truth = assumed = _with_churn(structure, plan.churn).blocks(correlation, groups.lags)
    if working is not None:
        model, parameters = _with_churn(working.structure, plan.churn), working.parameters
        if parameters is None:
            parameters = limiting_parameters(region_of(model, groups), groups, truth)
        assumed = model.blocks(jnp.asarray(parameters, dtype), groups.lags)
    precision = invert(groups, assumed)
    information = weighted_sum(groups.weight, gram_matrices(groups, precision, slopes, periods + 1, groups.design))
    bread = observed_inverse(information)[periods]
    if working is None:
        return jnp.multiply(dispersion, bread[periods])
    vectors = over_rows(slopes, groups.counts, groups.mean, groups.design)
    meat = weighted_sum(groups.weight, score_covariances(groups, precision, vectors, truth))
    return jnp.multiply(dispersion, jnp.sum(bread * matvec(meat, bread), axis=0))
