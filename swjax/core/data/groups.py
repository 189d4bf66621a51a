"""Trial data, reduced to groups, and where the rows of real data lie in them.

Bundles let a million people with their own covariates share a few inverses, one for each *pattern* of observed
periods. Under a cross-sectional structure periods are independent given the cluster, so a group holds different
people in each period, and its count may change from period to period.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from ..covariance.structures import Extent, Structure, period_lags
from ..means.families import Family
from ..means.negative_binomial import Tally
from ..numerics.lanes import floating, over_rows, pad_axes, stored


class Histories(NamedTuple):
    """People of each bundle, in groups that share the mode of their effect."""

    counts: Array
    """(B, G, T)."""
    mean: Array


class Groups(NamedTuple):
    """A trial's data, as B bundles of G groups over T periods.

    A group is the people of a cluster who share their observed periods and their covariates. A bundle is G groups
    of one cluster that are seen in the same periods. Bundles are in cluster order, and every cluster has one.

    Examples:
        >>> import jax.numpy as jnp
        >>> from swjax import core
        >>> groups = core.complete_groups(jnp.ones((2, 22, 3)), jnp.array([[0, 1, 1], [0, 0, 1]]))
        >>> groups.mean.shape, groups.scatter.shape
        ((2, 1, 3), (2, 1, 3, 3))
    """

    counts: Array
    """(B, G, T): people seen, 0 for none. Fractions are expected counts. One row stands for all bundles."""
    mean: Array
    """(B, G, T): their mean outcome."""
    scatter: Array | None
    """(B, G, T, T): their cross-products about that mean. None when no group has two people."""
    design: Array
    """(B, G, T, q): the treatment, then the covariates. A fit that is given a `MeanModel` takes its columns."""
    cluster: Array
    """(B,): each bundle's cluster."""
    pattern: Array
    """(B,): each bundle's row of `masks`."""
    masks: Array
    """(K, T), boolean: the periods of each pattern."""
    weight: Array
    """(I,): how many such clusters there are. 0 leaves one out."""
    lags: Array
    """(T, T): distances in time, as from `period_lags`."""
    even: tuple[()] | None = None
    """() if all clusters have as many bundles, and any patterns are the bundles' own. Sums then need no scatter,
    which is slow on a CPU, and whose order changes from run to run on a GPU."""
    people: "tuple[Histories, ...]" = ()
    """For a likelihood with an effect for each person, where the groups are whole cells: the cohort's members, and
    then any visitors. Each entry of the visitors' arrays is somebody else."""
    tally: Tally | None = None
    """For a negative binomial likelihood, where a group's people differ in their counts. It ignores the weights."""

    @property
    def one_per_cluster(self) -> bool:
        return len(self.cluster) == len(self.weight) and self.counts.shape[1] == 1

    @property
    def bundle_weight(self) -> Array:
        return self.per_bundle(self.weight)

    def per_bundle(self, per_cluster: Array) -> Array:
        same_rows = len(per_cluster) == 1 or len(self.cluster) == len(self.weight)
        if same_rows or self.even is None:
            return per_cluster if same_rows else per_cluster[self.cluster]
        return jnp.repeat(per_cluster, len(self.cluster) // len(self.weight), axis=0)

    def of_pattern(self, per_pattern: Array) -> Array:
        return per_pattern if len(per_pattern) == 1 or self.even is not None else per_pattern[self.pattern]

    def sum_by_cluster(self, per_bundle: Array) -> Array:
        if len(self.cluster) == len(self.weight):
            return per_bundle
        per_bundle = jnp.broadcast_to(per_bundle, (len(self.cluster), *per_bundle.shape[1:]))
        if self.even is not None:
            return stored(stored(per_bundle).reshape(len(self.weight), -1, *per_bundle.shape[1:]).sum(axis=1))
        return jax.ops.segment_sum(per_bundle, self.cluster, len(self.weight), indices_are_sorted=True)

    def sum_by_pattern(self, per_bundle: Array) -> Array:
        if len(self.masks) == 1:
            return stored(stored(per_bundle).sum(axis=0, keepdims=True))
        return jax.ops.segment_sum(per_bundle, self.pattern, len(self.masks)) if self.even is None else per_bundle


def check_shapes(groups: Groups) -> None:
    bundles, size, periods = groups.mean.shape[:3]
    lanes = (None,) * (groups.weight.ndim - 1)
    chex.assert_shape([groups.counts, groups.mean], ({1, bundles}, size, periods, *lanes))
    chex.assert_shape(groups.design, (bundles, size, periods, None, *lanes))
    chex.assert_shape([groups.cluster, groups.pattern], (bundles,))
    chex.assert_shape(groups.masks, (None, periods, *lanes))
    chex.assert_shape(groups.lags, (periods, periods, *lanes))
    if groups.scatter is not None:
        chex.assert_shape(groups.scatter, (bundles, size, periods, periods, *lanes))


def seen_cells(groups: Groups) -> Array:
    """(B, G, T): where somebody is measured, in a cluster that is not left out."""
    return (groups.counts > 0) & (groups.bundle_weight > 0)[:, None, None]


def masks_agree(structure: Structure, groups: Groups) -> Array:
    """Whether nobody is counted outside their mask. A group of a cohort is counted alike in all periods within it."""
    masks, counts = groups.of_pattern(groups.masks)[:, None], groups.counts
    most = counts.max(axis=2, keepdims=True) if structure.cohort else counts
    return jnp.all(counts == jnp.where(masks, most, 0))


def extent(structure: Structure, groups: Groups) -> Extent:
    in_use = groups.weight > 0
    cells = groups.sum_by_cluster(groups.counts.sum(axis=1))
    people = groups.sum_by_cluster(groups.counts.max(axis=2).sum(axis=1)) if structure.cohort else cells.max(axis=1)
    periods = jnp.sum(cells > 0, axis=1).astype(cells.dtype)
    return Extent(*(stored(jnp.max(jnp.where(in_use, each, 0), axis=0)) for each in (people, periods)))


_NUMBERS_PER_PASS = 2**17  # As fits a CPU's cache.


def accumulate_by_cluster(
    groups: Groups, function: Callable[..., Any], arrays: list[Array], numbers_per_bundle: int
) -> Any:
    """Sum `function` of each bundle's rows by cluster, a few bundles at a time when they are many."""
    bundles, per_pass = len(groups.cluster), max(2, _NUMBERS_PER_PASS // numbers_per_bundle)
    if bundles <= per_pass:
        return jax.tree.map(groups.sum_by_cluster, over_rows(function, *arrays))

    def values(rows: Array) -> Any:
        return over_rows(function, *(a if len(a) == 1 else a.at[rows].get(mode="clip") for a in arrays))

    if groups.even is not None:
        by_cluster = jnp.arange(bundles).reshape(len(groups.weight), -1)
        return jax.lax.map(lambda rows: jax.tree.map(lambda each: each.sum(axis=0), values(rows)), by_cluster)

    def add(totals: Any, rows: Array) -> tuple[Any, None]:
        # The last pass runs past the end: those rows go to a cluster that does not exist.
        cluster = groups.cluster.at[rows].get(mode="fill", fill_value=len(groups.weight))
        return jax.tree.map(lambda t, v: t.at[cluster].add(v, mode="drop"), totals, values(rows)), None

    passes = jnp.arange(-(-bundles // per_pass) * per_pass).reshape(-1, per_pass)
    zeros = jax.tree.map(
        lambda v: jnp.zeros((len(groups.weight), *v.shape[1:]), v.dtype), jax.eval_shape(values, passes[0])
    )
    return jax.lax.scan(add, zeros, passes)[0]


def complete_groups(outcomes: Array, schedule: Array) -> Groups:
    """Reduce a trial in which every person is seen in every period.

    Args:
        outcomes: (I, N, T), for clusters, people and periods.
        schedule: (I, T), with 0 for control and 1 for treated.

    Returns:
        `Groups` with one group for each cluster.

    Examples:
        >>> import jax.numpy as jnp
        >>> from swjax import core
        >>> core.complete_groups(jnp.ones((2, 22, 3)), jnp.array([[0, 1, 1], [0, 0, 1]])).counts.tolist()
        [[[22.0, 22.0, 22.0]]]
    """
    outcomes = floating(outcomes)
    chex.assert_rank([outcomes, schedule], [3, 2])
    clusters, size, periods = outcomes.shape
    chex.assert_shape(schedule, (clusters, periods))
    mean = outcomes.mean(axis=1, keepdims=True)
    return Groups(
        counts=jnp.full((1, 1, periods), size, outcomes.dtype),
        mean=mean,
        scatter=jnp.einsum("int,ins->its", outcomes - mean, outcomes - mean, precision="highest")[:, None],
        design=pad_axes(jnp.asarray(schedule, outcomes.dtype)[:, None], 4),
        cluster=jnp.arange(clusters),
        pattern=jnp.zeros(clusters, int),
        masks=jnp.ones((1, periods), bool),
        weight=jnp.ones(clusters, outcomes.dtype),
        lags=period_lags(periods),
    )


def largest_seen(groups: Groups, values: Array) -> Array:
    """The maximum over the cells that are seen."""
    seen = seen_cells(groups)
    return jnp.max(stored(jnp.where(seen, values, -jnp.inf)), axis=(0, 1, 2))


class RowPlaces(NamedTuple):
    """One entry for each row."""

    outcome: Any
    group: Any
    """Among all the groups, bundle after bundle."""
    period: Any
    person: Any
    """For a cohort, the row that stands for this row's person. Otherwise None."""
    people: Any
    """How many the row sums up, or 1 for all rows."""
    to_mean: Any
    """What turns its outcome into their mean."""
    within: Any
    """Their sum of squares about that mean."""
    level: Any
    """What is taken from every outcome."""


def with_outcomes(groups: Groups, rows: RowPlaces, outcomes: Array, family: Family) -> Groups:
    """The means and scatter matrices of `fitting/reduction.py`, as a function that JAX can differentiate."""
    shape, periods = groups.mean.shape, groups.mean.shape[2]
    cell, values = rows.group * periods + rows.period, outcomes * rows.to_mean - rows.level

    def by_cell(parts: Array) -> Array:
        return jax.ops.segment_sum(parts, cell, math.prod(shape)).reshape(shape)

    mean = by_cell(rows.people * values) / jnp.where(groups.counts > 0, groups.counts, 1)
    if groups.scatter is None:
        return groups._replace(mean=mean)
    apart = values - mean.ravel()[cell]
    if rows.person is not None:
        histories = jnp.zeros((len(values), periods), apart.dtype).at[rows.person, rows.period].set(apart)
        scatter = jax.ops.segment_sum(apart[:, None] * histories[rows.person], cell, math.prod(shape))
        return groups._replace(mean=mean, scatter=scatter.reshape(*shape, periods))
    binary = family.binary
    squares = groups.counts * family.variance(mean) if binary else by_cell(rows.people * apart**2 + rows.within)
    return groups._replace(mean=mean, scatter=squares[..., None] * jnp.eye(periods, dtype=mean.dtype)[None, None])
