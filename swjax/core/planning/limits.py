"""The values that the estimates of the correlation tend to as the clusters grow in number.

`truth` is the covariance of the residuals.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..fitting.component_steps import chart_at
from ..fitting.inverses.woodbury import GroupInverse
from ..fitting.stages import newton_root, stage_one_step, stage_two
from ..model.components import component_box
from ..model.groups import Groups
from ..model.region import Region
from ..numerics.lanes import derivatives, lanes_of
from .cluster_means import Covariance, expected_form, observations


def _stage_one_move(region: Region, groups: Groups, truth: Covariance, alpha: Array, previous: Array) -> Array:
    inverse = GroupInverse(region.structure, groups)
    return (
        stage_one_step(region, lambda at: expected_form(groups, inverse.precision(at), truth), alpha, previous) - alpha
    )


def _likelihood_move(region: Region, groups: Groups, truth: Covariance, point: Array, _: Array) -> Array:
    """The point holds the parameters, and then the last step in the coordinates of the chart."""
    gamma, previous = jnp.split(point, 2)
    inverse, chart = GroupInverse(region.structure, groups), chart_at(component_box(region), gamma)

    def deviance(place: Array) -> Array:
        at = chart.parameters(place)
        squares = expected_form(groups, inverse.precision(at), truth)
        return inverse.log_determinant(at) + observations(groups) * jnp.log(squares)

    place = chart.place(gamma)
    slope, curvature = derivatives(lambda at: derivatives(deviance, at)[1], place)
    return jnp.concatenate(chart.descend(place, slope, curvature, previous)) - point


def limiting_parameters(region: Region, groups: Groups, truth: Covariance, *, reml: bool) -> Array:
    """The maximum of the expected likelihood, or else where both stages of quasi-least squares end."""
    lanes = lanes_of((truth, region.extent), groups.weight.ndim - 1)
    start = region.start(jnp.zeros(lanes, groups.counts.dtype))
    if not region.structure.parameters:
        return start
    data = groups, truth, region.extent, region.fixed

    def step(move: Any, data: tuple[Any, ...], point: Array, previous: Array) -> Array:
        groups, truth, extent, fixed = data
        return move(region._replace(extent=extent, fixed=fixed), groups, truth, point, previous)

    if reml:
        both = jnp.concatenate([start, jnp.zeros_like(start)])
        return newton_root(partial(step, _likelihood_move), data, both)[: len(start)]
    alpha = newton_root(partial(step, _stage_one_move), data, start)
    return region.admit(stage_two(region, GroupInverse(region.structure, groups), alpha))
