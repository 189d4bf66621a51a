"""Newton steps for variance components, which may end on their bounds.

Each eigenvalue v of R adds about log v + c / v to the deviance. That is convex in log v, but not in v. So steps are
taken in log(1 + N ratio), for a component's ratio to the residual, and in Fisher's z for a decay rate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.region import ComponentBox
from ..numerics.lanes import pad_axes
from ..numerics.linalg import diagonal

_LONGEST_STEP, _LONGEST_RATE_STEP, _SHORTEST_LIMIT = 1.5, 0.7, 0.05


class Chart(NamedTuple):
    """Those coordinates, of which a *place* is made."""

    box: ComponentBox
    is_rate: Array
    is_ratio: Array
    """False for a component that a fixed correlation bounds, which stays a share."""
    margin: Array
    """How far beyond a rate of 1 the deviance has its pole."""

    @property
    def _scales(self) -> Array:
        return self.box.region.extent.size[None]

    def _stretched(self, values: Array) -> Array:
        rates, size = jnp.where(self.is_rate, values, 0), self._scales
        return jnp.where(self.is_rate, 2 * jnp.arctanh(rates / (1 + self.margin)), jnp.log1p(size * (values - rates)))

    def _sum_of_ratios(self, values: Array) -> Array:
        return jnp.where(self.is_ratio, jnp.sum(jnp.where(self.is_ratio, values, 0), axis=0, keepdims=True), 0)

    def place(self, parameters: Array) -> Array:
        point = self.box.point(parameters)
        point = jnp.where(point < self.box.low, self.box.low, point)
        return self._stretched(point / (1 - self._sum_of_ratios(point)))

    def point(self, place: Array) -> Array:
        levels = jnp.expm1(place) / self._scales
        values = jnp.where(self.is_rate, (1 + self.margin) * jnp.tanh(place / 2), levels)
        return values / (1 + self._sum_of_ratios(values))

    def parameters(self, place: Array) -> Array:
        return self.box.parameters(self.point(place))

    def descend(self, place: Array, slope: Array, curvature: Array, previous: Array) -> tuple[Array, Array]:
        """The parameters after a Newton step, and that step. A coordinate that presses on its bound is held there."""
        # At a solution the step is 0 whatever the curvature, so a derivative of the fit does not need it.
        curvature = jax.lax.stop_gradient(curvature)
        box, region, eps = self.box, self.box.region, float(jnp.finfo(place.dtype).eps)
        low, high = self._stretched(box.low), self._stretched(jnp.where(self.is_ratio, eps**-0.5, box.high))
        slack, idle = eps**0.6, diagonal(curvature) == 0
        unlimited = region._replace(structure=region.structure._replace(decay_rates=0))

        def newton_step(held: Array) -> Array:
            holding = unlimited._replace(fixed=jnp.where(held, place, jnp.nan))
            return holding.newton_step(place, slope, curvature, previous, pole=False)

        def blocked(step: Array) -> Array:
            return jnp.where(step < 0, place < low + slack, (step > 0) & (place > high - slack))

        # Each pass may hold one more coordinate. Clipping it instead could turn the step uphill.
        held = ~box.free | idle | blocked(-slope)
        held = jax.lax.fori_loop(1, len(place), lambda _, held: held | blocked(newton_step(held)), held)
        step = newton_step(held)
        limit = jnp.minimum(jnp.where(self.is_rate, _LONGEST_RATE_STEP, _LONGEST_STEP), _turning_limit(step, previous))
        room = jnp.minimum(jnp.maximum(jnp.where(step < 0, place - low, high - place), 0), limit)
        too_far = jnp.abs(step) > room
        step *= jnp.where(too_far, room / jnp.where(too_far, jnp.abs(step), 1), 1).min(axis=0, keepdims=True)
        search = jnp.clip(_search_step(curvature[0], previous), low - place, high - place)
        step = jnp.where(idle & box.free & blocked(-slope)[:1], search, step)

        moved = jnp.where(held, jax.lax.stop_gradient(place + step), place + step)
        point = jnp.where((moved > high - slack) & ~self.is_ratio, box.high, self.point(moved))
        parameters = box.parameters(jnp.where(moved < low + slack, box.low, point))
        if region.fixed is None:
            return parameters, step
        # Ratios keep the residual positive only while no fixed correlation takes a share of the variance too.
        parameters = region.pull_inside(parameters)
        return parameters, jnp.where(held, step, self.place(parameters) - place)


def _turning_limit(step: Array, previous: Array) -> Array:
    """Turning back halves the step, which ends cycles."""
    half = jnp.maximum(jnp.abs(previous).max(axis=0) / 2, _SHORTEST_LIMIT)
    return jnp.where(jnp.sum(step * previous, axis=0) < 0, half, jnp.inf)[None]


def _search_step(slope: Array, previous: Array) -> Array:
    """A variance of 0 leaves its decay rate idle. Look for a rate at which the variance would rather grow.

    `slope` is the derivative in the rate of the deviance's slope in the variance.
    """
    length = jnp.where(slope * previous > 0, jnp.abs(previous) / 2, jnp.abs(previous))
    length = jnp.where((previous == 0) | (previous[:1] != 0), _LONGEST_RATE_STEP, length)
    return jnp.where(length < _SHORTEST_LIMIT, 0, -jnp.sign(slope) * length)


def chart_at(box: ComponentBox, parameters: Array) -> Chart:
    region = box.region
    is_rate = pad_axes(jnp.arange(len(parameters)) >= region.levels, parameters.ndim)
    tau = jax.lax.stop_gradient(parameters[:1])
    margin = (1 - tau) / jnp.maximum(region.extent.size[None] * tau, 1 - tau) * float(region.structure.decay_limit == 1)
    return Chart(box, is_rate, ~is_rate & box.free & (box.high == 1), margin)
