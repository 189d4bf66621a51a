"""A design as arrays, and the groups of people that it is expected to have."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..covariance.structures import Blocks, Structure, period_lags
from ..data.groups import Groups
from ..numerics.lanes import pad_axes

SIZES_PER_KIND = 48
"""How many sizes stand for a gamma distribution."""
FEWER_SIZES = slice(21, 45, 2)
"""Those of a coarser rule, which is good to about three digits."""


class Plan(NamedTuple):
    """A design as arrays, with one row for each kind of cluster. `make_plan` builds one.

    Examples:
        >>> from swjax import core
        >>> core.make_plan([[0, 1, 1], [0, 0, 1]], 22).size.shape
        (2, 3)
    """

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


def make_plan(
    schedule: ArrayLike,
    size: ArrayLike,
    *,
    weight: ArrayLike | None = None,
    dropout: ArrayLike | None = None,
    churn: ArrayLike | None = None,
    size_cv: ArrayLike | None = None,
) -> Plan:
    """A design as the core takes it.

    Args:
        schedule: Clusters by periods, with NaN for the cells that are not measured.
        size: People in a cell: one number, one for each cluster, or one for each cell.
        weight: How many clusters each row stands for. The default is 1.
        dropout, churn, size_cv: As in `swjax.Design`.

    Returns:
        A `Plan`.

    Examples:
        >>> from swjax import core
        >>> core.make_plan([[0, 1, 1], [0, 0, 1]], 22, weight=[5, 4]).weight.tolist()
        [5.0, 4.0]
    """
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
    log_ratio = pad_axes(jnp.linspace(-18, 5.5, SIZES_PER_KIND, dtype=size_cv.dtype), size_cv.ndim + 1) * size_cv[None]
    share = jax.nn.softmax((log_ratio - jnp.expm1(log_ratio)) / size_cv[None] ** 2, axis=0)
    return plan._replace(
        schedule=jnp.repeat(plan.schedule, len(share), axis=0),
        size=_flatten(plan.size[:, None] * jnp.exp(log_ratio)[None, :, None]),
        weight=_flatten(plan.weight[:, None] * share[None]),
        entry=jnp.repeat(plan.entry, len(share), axis=0),
    )


def for_each_size(plan: Plan, by_kind: Array) -> Array:
    """From a row for each of the plan's rows to a row for each cluster of `expected_groups`."""
    return by_kind if plan.size_cv is None else jnp.repeat(by_kind, SIZES_PER_KIND, axis=0)


def by_size(rows: Array) -> Array:
    """From a row for each size of each kind to (kinds, sizes)."""
    return rows.reshape(-1, SIZES_PER_KIND, *rows.shape[1:])


def _side_by_side(first: Array, second: Array) -> Array:
    """Join the groups of each cluster, (I, groups, T)."""
    lanes = jnp.broadcast_shapes(first.shape[3:], second.shape[3:])
    return jnp.concatenate([jnp.broadcast_to(part, part.shape[:3] + lanes) for part in (first, second)], axis=1)


def expected_groups(plan: Plan, followed: bool = False) -> Groups:
    """Groups with expected, fractional counts and no outcomes.

    If people are `followed`, an open cohort is a core that stays, and a group of visitors in each period.
    """
    if plan.size_cv is not None:
        plan = _with_varying_sizes(plan, jnp.maximum(plan.size_cv, 1e-6))
    clusters, periods = plan.schedule.shape[:2]
    present, measured = plan.size, plan.size > 0
    count, masks = present[:, None], measured[:, None]
    if plan.dropout is not None:
        staying = retention(plan.dropout, plan.entry, periods)
        leaving = staying - jnp.concatenate([staying[:, 1:], jnp.zeros_like(staying[:, :1])], axis=1)
        present, masks = present * staying, leaving_patterns(measured)
        count = jnp.where(masks, count * leaving[:, :, None], 0)
    if followed and plan.churn is not None:
        once = measured[:, None] & pad_axes(jnp.eye(periods, dtype=bool), measured.ndim)[None]
        churn = plan.churn[None, None, None]
        count = _side_by_side(count * (1 - churn), jnp.where(once, present[:, None] * churn, 0))
        masks = _side_by_side(masks, once)
    cluster = jnp.repeat(jnp.arange(clusters), masks.shape[1])
    schedule = plan.schedule[cluster][:, None]
    return Groups(
        counts=_flatten(count)[:, None],
        mean=jnp.zeros_like(schedule),
        scatter=None,
        design=schedule[:, :, :, None],
        cluster=cluster,
        pattern=jnp.arange(len(cluster)),
        masks=_flatten(masks),
        weight=plan.weight,
        lags=pad_axes(period_lags(periods), plan.schedule.ndim),
        even=(),
    )


def churned(individual: Array, lags: Array, churn: Array | None) -> Array:
    """In an open cohort, two periods' means share only the people whom they have in common."""
    if churn is None:
        return individual
    return individual * jnp.where(lags == 0, 1, 1 - jnp.expand_dims(churn, range(lags.ndim - churn.ndim)))


def with_churn(structure: Structure, churn: Array | None) -> Structure:
    if churn is None:
        return structure

    def blocks(parameters: Array, lags: Array) -> Blocks:
        individual, shared = structure.blocks(parameters, lags)
        return Blocks(churned(individual, lags, churn), shared)

    return structure._replace(blocks=blocks)
