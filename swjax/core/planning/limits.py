"""The values that the estimates of the correlation tend to as the clusters grow in number.

`truth` is the covariance of the residuals.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ..fitting.equations import observations
from ..fitting.inverses.woodbury import GroupInverse
from ..fitting.stages import stage_one_step, stage_two
from ..fitting.term_steps import Before, descent_from
from ..model.groups import Groups
from ..model.region import Region
from ..numerics.lanes import derivatives, near
from ..numerics.roots import follow_to_root
from .cluster_means import Covariance, expected_form

Limit = Callable[[Region, Groups, Covariance, Array], Array]
"""The last argument has the lanes and the dtype."""


def quasi_least_squares_limit(region: Region, groups: Groups, truth: Covariance, like: Array) -> Array:
    """Where both stages end."""
    inverse = GroupInverse(region.structure, groups)

    def step(alpha: Array, previous: Array) -> Array:
        moved = stage_one_step(region, lambda at: expected_form(groups, inverse.precision(at), truth), alpha, previous)
        return moved - alpha

    alpha, gamma = follow_to_root(step, region.start(like, first_stage=True), region.distance), region.start(like)
    return region.admit(stage_two(region, inverse, alpha, gamma, jnp.zeros_like(gamma), exact=True)[0])


def least_deviance(region: Region, deviance: Callable[[Array], Array], like: Array) -> Array:
    start = region.start(like)

    def step(point: Array, _: Array) -> Array:
        gamma, previous = jnp.split(point, 2)
        descent = descent_from(region, gamma)
        nearby = near(deviance, gamma)
        found = derivatives(lambda at: derivatives(lambda x: nearby(descent.parameters(x)), at)[1], descent.point)
        return jnp.concatenate(descent.step(*found, Before(previous, None))) - point

    return follow_to_root(step, jnp.concatenate([start, jnp.zeros_like(start)]))[: len(start)]


def likelihood_limit(region: Region, groups: Groups, truth: Covariance, like: Array) -> Array:
    """The maximum of the expected likelihood."""
    inverse = GroupInverse(region.structure, groups)

    def deviance(at: Array) -> Array:
        squares = expected_form(groups, inverse.precision(at), truth)
        return inverse.log_determinant(at) + observations(groups) * jnp.log(squares)

    return least_deviance(region._replace(mixed=True), deviance, like)
