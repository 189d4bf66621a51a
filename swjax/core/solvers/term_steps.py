"""The bounds of variance components and of random terms, and Newton steps that may end on them.

Each eigenvalue v of R adds about log v + c / v to the deviance. That is convex in log v, but not in v. So steps are
taken in log(1 + N ratio), for a component's ratio to the residual, and in Fisher's z for a decay rate.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..covariance.random_terms import RandomTerms
from ..covariance.region import ComponentBox, Frame, Region
from ..covariance.structures import Extent
from ..data.groups import Groups
from ..means.families import Family
from ..numerics.lanes import derivatives, elementwise_slope, pad_axes
from ..numerics.linalg import congruence, diagonal, identity, matvec, outer, transpose
from .equations import observations, overall_mean

_LONGEST_STEP, _LONGEST_RATE_STEP, _SHORTEST_LIMIT = 1.5, 0.7, 0.05
_LONGEST_SECANT = 0.5
_LARGEST_LOSS = 0.75  # Of the curvature, so that a step is at most four times as long.
_POOR_STEP = 0.3
"""A step that leaves more than this share of the slope along it had the wrong curvature."""


class TermRegion(Region):
    """Its `extent.size` is the information in a typical cell, and its box is one of a `Frame`'s coordinates."""

    __slots__ = ()
    structure: RandomTerms

    def by_parameter(self, values: list[ArrayLike]) -> Array:
        return pad_axes(jnp.asarray(values, self.extent.size.dtype), self.extent.size.ndim + 1)

    def named(self, name: str) -> Array:
        return self.by_parameter([each == name for each in self.structure.parameters]) > 0

    @property
    def scales(self) -> Array:
        """A variance matters once it is about one over this."""
        return jnp.where(self.named("individual_sd") | self.named("overdispersion"), 1, self.extent.size[None])

    def margins(self, parameters: Array) -> list[Array]:
        return list((1 + self.scales * parameters)[: self.structure.variances]) or [jnp.ones_like(self.extent.size)]

    def start(self, like: Array, *, first_stage: bool = False) -> Array:
        usual = self.by_parameter(list(self.structure.start)) * jnp.ones_like(like)[None]
        if self.fixed is None:
            return usual
        held = jnp.where(self.named("rho"), jnp.clip(self.fixed, *self.decay_range), self.fixed)
        return jnp.where(jnp.isnan(self.fixed), usual, held)

    def pull_inside(self, parameters: Array) -> Array:
        return parameters

    def on_boundary(self, parameters: Array) -> Array:
        box = self.box
        return reduce(
            jnp.logical_or,
            box.free & ~box.inside(self.frame(parameters).own(parameters)),
            jnp.zeros(parameters.shape[1:], bool),
        )

    def held_at_zero(self, parameters: Array) -> Array:
        return self.on_boundary(parameters)

    @property
    def box(self) -> ComponentBox:
        is_rate, is_tilt, (slowest, fastest) = self.named("rho"), self.named("effect_correlation"), self.decay_range
        zeros = self.by_parameter([0] * len(is_rate))
        low = jnp.where(is_rate, jnp.where(self.nonnegative, max(slowest, 0), slowest), zeros)
        high = jnp.where(is_rate, fastest, zeros + jnp.finfo(zeros.dtype).eps ** -0.5)
        free = zeros == 0 if self.fixed is None else jnp.isnan(self.fixed)
        return ComponentBox(self, free, jnp.where(is_tilt, -jnp.inf, low), jnp.where(is_tilt, jnp.inf, high))

    def frame(self, gamma: Array, slope: Array | None = None) -> Frame:
        """Where both variances are 0, e is the direction in which the deviance, with this slope, falls fastest."""
        if not self.structure.has("effect_correlation"):
            return Frame(None)
        difference, joint = gamma[0] - gamma[-2], 2 * gamma[-1]
        if slope is not None:
            vanished = gamma[0] + gamma[-2] <= 0
            difference, joint = (
                jnp.where(vanished, slope[-2] - slope[0], difference),
                jnp.where(vanished, -slope[-1], joint),
            )
        return Frame(jnp.arctan2(*jax.lax.stop_gradient((joint, difference))) / 2)

    def with_overdispersion(self) -> tuple["TermRegion", int]:
        """With k times a typical mean as one more variance, and its place. The cluster's variance stays the first."""
        place, names = int(self.structure.has("cluster_sd")), self.structure.parameters
        terms = self.structure._replace(parameters=(*names[:place], "overdispersion", *names[place:]))
        fixed = None if self.fixed is None else jnp.insert(self.fixed, place, jnp.nan, axis=0)
        return self._replace(structure=terms, fixed=fixed), place


def term_region(
    terms: RandomTerms, family: Family, groups: Groups, nonnegative: ArrayLike, fixed: Array | None
) -> TermRegion:
    periods = len(groups.lags)
    size = observations(groups) / (groups.weight.sum(axis=0) * periods) * family.variance(overall_mean(family, groups))
    size = jax.lax.stop_gradient(jnp.maximum(size, 1))
    return TermRegion(terms, groups.lags, Extent(size, jnp.full_like(size, periods)), nonnegative, fixed, True)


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
