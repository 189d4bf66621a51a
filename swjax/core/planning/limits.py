"""The values that the estimates of the correlation tend to as the clusters grow in number.

`truth` is the covariance of the residuals.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..fitting.component_steps import chart_at
from ..fitting.equations import observations
from ..fitting.inverses.woodbury import GroupInverse
from ..fitting.stages import stage_one_step, stage_two
from ..fitting.term_region import TermRegion
from ..fitting.term_steps import Before, term_step
from ..model.components import component_box
from ..model.groups import Groups
from ..model.region import Region
from ..numerics.lanes import derivatives, near
from ..numerics.roots import follow_to_root
from .cluster_means import Covariance, expected_form
from .planned_terms import PlannedTerms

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


def _least_deviance(start: Array, descend: Callable[[Array, Array], tuple[Array, Array]]) -> Array:
    """`descend(parameters, last_step)` gives the next of each."""

    def step(point: Array, _: Array) -> Array:
        return jnp.concatenate(descend(*jnp.split(point, 2))) - point

    return follow_to_root(step, jnp.concatenate([start, jnp.zeros_like(start)]))[: len(start)]


def _slope_and_curvature(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    return derivatives(lambda at: derivatives(function, at)[1], point)


def likelihood_limit(region: Region, groups: Groups, truth: Covariance, like: Array) -> Array:
    """The maximum of the expected likelihood."""
    inverse, region = GroupInverse(region.structure, groups), region._replace(mixed=True)

    def descend(gamma: Array, previous: Array) -> tuple[Array, Array]:
        chart = chart_at(component_box(region), gamma)

        def deviance(place: Array) -> Array:
            at = chart.parameters(place)
            squares = expected_form(groups, inverse.precision(at), truth)
            return inverse.log_determinant(at) + observations(groups) * jnp.log(squares)

        slope, curvature = _slope_and_curvature(deviance, place := chart.place(gamma))
        return chart.descend(place, slope, jax.lax.stop_gradient(curvature), previous)

    return _least_deviance(region.start(like), descend)


def terms_limit(region: Region, terms: PlannedTerms, truth: Covariance, like: Array) -> Array:
    """The same for a list of random terms."""
    assert isinstance(region, TermRegion)

    def descend(gamma: Array, previous: Array) -> tuple[Array, Array]:
        found = _slope_and_curvature(near(terms.deviance(truth), gamma), gamma)
        new = term_step(region, gamma, *found, Before(previous, None))[0]
        return new, jax.lax.stop_gradient(new - gamma)

    return _least_deviance(region.start(like), descend)
