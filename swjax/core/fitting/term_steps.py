"""Newton steps for a list of random terms, from a slope and a curvature in their parameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.region import Region
from ..numerics.lanes import derivatives, elementwise_slope
from ..numerics.linalg import congruence, diagonal, identity, matvec, outer, transpose
from .component_steps import Chart, chart_at
from .term_region import TermRegion

_LONGEST_SECANT = 0.5
_LARGEST_LOSS = 0.75  # Of the curvature, so that a step is at most four times as long.
_POOR_STEP = 0.3
"""A step that leaves more than this share of the slope along it had the wrong curvature."""


class _Chart(Chart):
    """For the coordinates of a `Frame`, whose tilt is its own place."""

    __slots__ = ()

    @property
    def _region(self) -> TermRegion:
        assert isinstance(self.box.region, TermRegion)
        return self.box.region

    @property
    def _scales(self) -> Array:
        return self._region.scales

    def _stretched(self, values: Array) -> Array:
        is_tilt = self._region.named("effect_correlation")
        return jnp.where(is_tilt, values, super()._stretched(jnp.where(is_tilt, 0, values)))

    def point(self, place: Array) -> Array:
        return jnp.where(self._region.named("effect_correlation"), place, super().point(place))


class Before(NamedTuple):
    """The last pass of a descent on a deviance. Both are 0 in the first."""

    step: Array
    slope: Array | None
    """At the start of that step. None where the curvature is exact."""


def _with_secant(curvature: Array, step: Array, slope: Array, earlier: Array, length: Array) -> Array:
    """Along a short last step, the change of the slope shows the true curvature. This is Powell's symmetric update.

    Without it, an approximate curvature can overshoot for ever, or crawl.
    """
    weighted, missed = jnp.abs(diagonal(curvature)) * step, slope - earlier - matvec(curvature, step)
    size = jnp.sum(weighted * step, axis=0)
    usable = (length < _LONGEST_SECANT) & (length > 3 * jnp.finfo(step.dtype).eps ** 0.5) & (size > 0)
    usable &= jnp.abs(jnp.sum(slope * step, axis=0)) > _POOR_STEP * jnp.abs(jnp.sum(earlier * step, axis=0))
    along = jnp.where(usable[None], weighted / jnp.where(usable, size, 1)[None], 0)
    own, lost = jnp.sum(matvec(curvature, step) * step, axis=0), -jnp.sum(missed * step, axis=0)
    most = _LARGEST_LOSS * jnp.abs(own)
    missed *= jnp.where(lost > most, most / jnp.where(lost > most, lost, 1), 1)[None]
    missed -= jnp.sum(missed * step, axis=0)[None] * along / 2
    informed = diagonal(curvature) != 0
    return curvature + jnp.where(outer(informed, informed), outer(missed, along) + outer(along, missed), 0)


def term_step(
    region: TermRegion, gamma: Array, slope: Array, curvature: Array, before: Before, *, observed: bool = True
) -> tuple[Array, Array]:
    """The next parameters, and the step as a straight line would take it.

    A curvature that is not `observed` is the average information. That is about the curvature in this chart.
    """
    frame, is_rate = region.frame(gamma, slope), region.named("rho") | region.named("effect_correlation")
    point = frame.own(gamma)
    margin = 1 / jnp.maximum(region.extent.size[None] * jax.lax.stop_gradient(point[:1]), 1)
    chart = _Chart(region.box, is_rate, jnp.zeros_like(is_rate), margin)
    place = chart.place(point)
    previous = jax.lax.stop_gradient(place - chart.place(frame.own(gamma - before.step)))
    if before.slope is not None:
        curvature = _with_secant(curvature, before.step, slope, before.slope, jnp.abs(previous).max(axis=0))
    rates = elementwise_slope(chart.point, place)[1]

    def parameters(at: Array) -> Array:
        return frame.linear(chart.point(at) if observed else point + rates * (at - place))

    (_, turns), (_, bends) = derivatives(lambda at: derivatives(parameters, at), place)
    # What the chart adds off the diagonal is 0 at a solution, and would make a saddle elsewhere.
    bending = diagonal(jnp.sum(bends * slope[None, None], axis=2))
    bending = jnp.where(region.named("effect_correlation"), jnp.maximum(bending, 0), bending)
    curvature = congruence(turns, curvature) + bending[None] * identity(curvature)
    new, step = chart.descend(place, matvec(turns, slope), curvature, previous)
    return frame.linear(new), matvec(transpose(turns), step)


class Descent(NamedTuple):
    """Where to differentiate a deviance, and how to step from there."""

    point: Array
    parameters: Callable[[Array], Array]
    """From such a point."""
    step: Callable[[Array, Array, Before], tuple[Array, Array]]
    """From the slope and the curvature there, the next parameters and the step to remember."""


def descent_from(region: Region, gamma: Array, *, observed: bool = True) -> Descent:
    """It keeps every variance component at 0 or above."""
    if isinstance(region, TermRegion):

        def of_terms(slope: Array, curvature: Array, before: Before) -> tuple[Array, Array]:
            new = term_step(region, gamma, slope, curvature, before, observed=observed)[0]
            return new, jax.lax.stop_gradient(new - gamma)

        return Descent(gamma, lambda point: point, of_terms)
    chart = chart_at(region.box, gamma)
    place = chart.place(gamma)

    def of_correlations(slope: Array, curvature: Array, before: Before) -> tuple[Array, Array]:
        return chart.descend(place, slope, curvature, before.step)

    return Descent(place, chart.parameters, of_correlations)
