"""The values that the estimates of the correlation tend to as the clusters grow in number."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..fitting.inverses.woodbury import GroupInverse
from ..fitting.stages import newton_root, stage_one_step, stage_two
from ..model.groups import Groups
from ..model.region import Region
from ..numerics.lanes import lanes_of
from .cluster_means import Covariance, expected_form


def limiting_parameters(region: Region, groups: Groups, truth: Covariance) -> Array:
    """Where both stages of quasi-least squares end, when the residuals have the covariance `truth`."""
    structure = region.structure
    lanes = lanes_of((truth, region.extent), groups.weight.ndim - 1)
    start = region.start(jnp.zeros(lanes, groups.counts.dtype))
    if not structure.parameters:
        return start

    def step(data: tuple[Any, ...], alpha: Array, previous: Array) -> Array:
        groups, truth, extent, fixed = data

        def objective(at: Array) -> Array:
            return expected_form(groups, GroupInverse(structure, groups).precision(at), truth)

        return stage_one_step(region._replace(extent=extent, fixed=fixed), objective, alpha, previous) - alpha

    alpha = newton_root(step, (groups, truth, region.extent, region.fixed), start)
    return region.admit(stage_two(region, GroupInverse(structure, groups), alpha))
