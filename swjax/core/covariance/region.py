"""Newton steps that stay in a structure's valid region."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..numerics.lanes import pad_axes
from .structures import Extent, Structure, nonnegative_parts

SMALLEST_MARGIN = 1e-3
"""The boundary is drawn where an eigenvalue of R falls to this, so that R can still be inverted."""

_TINY = 1e-12
_ROOMY = 0.5  # A start whose eigenvalues are all above this is as good as any.
_DISTANCES = [2.0**power for power in sorted(range(-12, 15), key=abs)]
_SMALLEST_TIMED_RATE = 1e-6
_LONGEST_DECAY_STEP = 0.3
_SHORTEST_DECAY_STEP = 1e-3


class Region(NamedTuple):
    structure: Structure
    lags: Array
    extent: Extent
    nonnegative: ArrayLike = False
    """Whether the second-stage estimates may have no variance component or decay rate below 0."""
    fixed: Array | None = None
    """(k,): the values at which parameters are held in both stages, and NaN for the others."""
    mixed: bool = False
    """Whether variance components cannot be negative even without `nonnegative`, as in a mixed model."""

    @property
    def levels(self) -> int:
        """How many parameters are correlations rather than decay rates."""
        return len(self.structure.parameters) - self.structure.decay_rates

    @property
    def decay_range(self) -> tuple[float, float]:
        # A negative rate has no real power at a fractional lag.
        timed = jnp.issubdtype(self.lags.dtype, jnp.floating)
        return _SMALLEST_TIMED_RATE if timed else -self.structure.decay_limit, self.structure.decay_limit

    def margins(self, parameters: Array) -> list[Array]:
        return self.structure.margins(parameters, self.lags, self.extent)

    def _free(self, index: int) -> Array:
        return jnp.asarray(True) if self.fixed is None else jnp.isnan(self.fixed[index])

    def start(self, like: Array, *, first_stage: bool = False) -> Array:
        """Parameters well inside the region, with the lanes and dtype of `like`."""
        usual = pad_axes(jnp.asarray(self.structure.start, like.dtype), like.ndim + 1) * jnp.ones_like(like)[None]
        levels, rates = usual[: self.levels], usual[self.levels :]
        if first_stage:  # Stage two squares an eigenvalue 1 + N tau, so the first stage has about its root.
            levels = levels / (1 + jnp.sqrt(1 + self.extent.size[None] * levels[:1]))
        if self.fixed is None or not len(usual):
            return jnp.concatenate([levels, rates])
        rates = jnp.clip(jnp.where(jnp.isnan(self.fixed), usual, self.fixed)[self.levels :], *self.decay_range)
        edge, direction = self._edge(levels)

        def tried(distance: Array) -> tuple[Array, Array]:
            point = jnp.concatenate([edge + distance * direction, rates])
            point = jnp.where(self.mixed or self.nonnegative, self.without_negatives(point), point)
            return point, reduce(jnp.minimum, self.margins(point), jnp.asarray(_ROOMY, like.dtype))

        points, room = jax.vmap(tried)(jnp.asarray(_DISTANCES, like.dtype))
        return jnp.take_along_axis(points, room.argmax(axis=0)[None, None], axis=0)[0]

    def _edge(self, usual: Array) -> tuple[Array, Array]:
        """The correlations with the held values and no free variance component, and the way inwards from there."""
        assert self.fixed is not None
        values, capped = [], []
        for k, value in enumerate(usual):
            above = [~self._free(high) for low, high in self.structure.ordered if low == k]
            # One that lies below held parameters alone rises to meet them, since 0 may not be valid then.
            capped.append(reduce(jnp.logical_and, above, jnp.asarray(bool(above))))
            values.append(jnp.where(self._free(k), jnp.where(capped[k], 1, jnp.zeros_like(value)), self.fixed[k]))
        edge = self.without_negatives(jnp.stack(values))
        inwards = [jnp.where(self._free(k), jnp.where(capped[k], -edge[k] / 2, up), 0) for k, up in enumerate(usual)]
        return edge, jnp.stack(inwards)

    def without_negatives(self, parameters: Array) -> Array:
        """Clip the free parameters until no variance component or decay rate is below 0."""
        values = [jnp.where(self._free(k), jnp.maximum(value, 0), value) for k, value in enumerate(parameters)]
        for _ in range(1 if self.fixed is None else 2):  # A parameter that made way may upset another pair.
            for low, high in self.structure.ordered:
                # The later parameter makes way, unless it is held.
                lower = self._free(low) & (~self._free(high) | (low > high))
                values[low] = jnp.where(lower, jnp.minimum(values[low], values[high]), values[low])
                values[high] = jnp.where(self._free(high), jnp.maximum(values[low], values[high]), values[high])
        return jnp.stack(values)

    def admit(self, root: Array) -> Array:
        """The second-stage estimate for this root of the equations."""
        return self.pull_inside(jnp.where(self.nonnegative, self.without_negatives(root), root))

    def pull_inside(self, parameters: Array) -> Array:
        """Shrink the correlations towards independence, or towards the start if some are held, until they are valid."""
        levels, rates = parameters[: self.levels], parameters[self.levels :]
        anchor, margins = jnp.zeros_like(levels), self.margins(parameters)
        at_anchor: list[Any] = [1] * len(margins)
        if self.fixed is not None:
            anchor = self.start(parameters[0])[: self.levels]
            at_anchor = self.margins(jnp.concatenate([anchor, rates]))
        rooms = [jnp.maximum(most - SMALLEST_MARGIN, _TINY) for most in at_anchor]
        scales = [room / jnp.maximum(most - m, room) for m, most, room in zip(margins, at_anchor, rooms, strict=True)]
        return jnp.concatenate([anchor + (levels - anchor) * reduce(jnp.minimum, scales)[None], rates])

    def on_boundary(self, parameters: Array) -> Array:
        low, high = self.decay_range
        slack = 8 * jnp.finfo(parameters.dtype).eps
        touching = [margin < 1.05 * SMALLEST_MARGIN for margin in self.margins(parameters)]
        for k in range(self.levels, len(parameters)):
            touching.append(self._free(k) & ((parameters[k] <= low + slack) | (parameters[k] >= high - slack)))
        return reduce(jnp.logical_or, touching, jnp.zeros(parameters.shape[1:], bool))

    @property
    def box(self) -> "ComponentBox":
        """For a mixed model."""
        count, dtype = len(self.structure.parameters), self.extent.size.dtype
        position = pad_axes(jnp.arange(count), self.extent.size.ndim + 1)
        fixed = jnp.full(position.shape, jnp.nan, dtype) if self.fixed is None else self.fixed
        slowest, fastest = self.decay_range
        low = jnp.where(position < self.levels, 0, jnp.where(self.nonnegative, max(slowest, 0), slowest))
        high = jnp.where(position < self.levels, 1, fastest).astype(dtype)
        for lower, higher in self.structure.ordered:  # A fixed correlation is a ceiling for the one below it.
            high = jnp.where((position == lower) & (fixed[higher][None] < high), fixed[higher][None], high)
        return ComponentBox(self, jnp.isnan(fixed), low.astype(dtype), high)

    def frame(self, gamma: Array, slope: Array | None = None) -> "Frame":
        return Frame(None)

    def distance(self, old: Array, new: Array) -> Array:
        """How far a step goes, in the parameters and in the shares by which it changes the eigenvalues of R.

        In a large cluster, or near the edge, a step that is tiny in the parameters can be far from the last one.
        """
        pairs = zip(self.margins(old), self.margins(new), strict=True)
        shares = [jnp.abs(now - then) / jnp.maximum(10 * jnp.abs(now), 1) for then, now in pairs]
        own = jnp.abs(new - old) / jnp.maximum(jnp.abs(new), 1)  # A ratio of variances can be very large.
        return reduce(jnp.maximum, shares, own.max(axis=0, initial=0))

    def held_at_zero(self, parameters: Array) -> Array:
        """Whether a variance component or a decay rate that cannot be negative is at 0."""
        fixed = jnp.full_like(parameters, jnp.nan) if self.fixed is None else self.fixed
        parts = zip(*(nonnegative_parts(self.structure, at) for at in (parameters, fixed)), strict=True)
        touching = [
            jnp.isnan(settled) & (value <= 0) & (self.nonnegative if is_rate else self.mixed or self.nonnegative)
            for (value, is_rate), (settled, _) in parts
        ]
        return reduce(jnp.logical_or, touching, jnp.zeros(parameters.shape[1:], bool))

    def shorten(self, parameters: Array, step: Array) -> Array:
        """Cut a step so that no eigenvalue of R more than halves: the objective has a pole at 0."""
        scales = []
        for now, then in zip(self.margins(parameters), self.margins(parameters + step), strict=True):
            room = jnp.maximum(jnp.minimum(now / 2, now - SMALLEST_MARGIN), 0)
            too_far = now - then > room
            scales.append(jnp.where(too_far, room / jnp.where(too_far, now - then, 1), 1))
        scale = reduce(jnp.minimum, scales)
        return jnp.concatenate([step[: self.levels] * scale[None], step[self.levels :]])

    def decay_step_limits(self, rate: Array, previous: Array, pole: bool) -> tuple[Array, Array]:
        """How far a decay rate may move down and up. Turning back halves the step, which ends cycles."""
        back = jnp.maximum(jnp.abs(previous) / 2, _SHORTEST_DECAY_STEP)
        down = jnp.where(previous > 0, back, _LONGEST_DECAY_STEP)
        up = jnp.where(previous < 0, back, _LONGEST_DECAY_STEP)
        if pole:
            down, up = jnp.minimum(down, (1 + rate) / 2), jnp.minimum(up, (1 - rate) / 2)
        low, high = self.decay_range
        return jnp.maximum(-down, low - rate), jnp.minimum(up, high - rate)

    def newton_step(self, parameters: Array, slope: Array, curvature: Array, previous: Array, *, pole: bool) -> Array:
        """Solve curvature step = -slope, going downhill even where the curvature is negative.

        Decay rates are solved first and held to their limits; the correlations then answer to that move.
        `pole` says that the objective is infinite at a rate of 1.
        """
        count = len(parameters)
        rows = [[*curvature[i], -slope[i]] for i in range(count)]
        if self.fixed is not None:  # A held parameter's equation is that its step ends at its value.
            for i, row in enumerate(rows):
                held: list[Any] = [*(float(i == j) for j in range(count)), self.fixed[i] - parameters[i]]
                rows[i] = [jnp.where(self._free(i), *entries) for entries in zip(row, held, strict=True)]
        for k in range(count):
            pivot = jnp.abs(rows[k][k]) + jnp.finfo(slope.dtype).eps ** 2
            rows[k] = [entry / pivot for entry in rows[k]]
            for i in range(k + 1, count):
                rows[i] = [mine - rows[i][k] * other for mine, other in zip(rows[i], rows[k], strict=True)]
        step: dict[int, Array] = {}
        for k in reversed(range(count)):
            move = rows[k][count] - sum(rows[k][j] * later for j, later in step.items())
            if k >= self.levels:
                move = jnp.clip(move, *self.decay_step_limits(parameters[k], previous[k], pole))
            step[k] = move
        return jnp.stack([step[k] for k in range(count)])


class ComponentBox(NamedTuple):
    """Coordinates in which each constraint is a bound: a component's share of the variance, or a decay rate."""

    region: Region
    free: Array
    """(k,): false for a parameter that is fixed."""
    low: Array
    high: Array

    def point(self, parameters: Array) -> Array:
        lower = {high: low for low, high in self.region.structure.ordered}
        return _stacked([x - parameters[lower[k]] if k in lower else x for k, x in enumerate(parameters)], parameters)

    def parameters(self, point: Array) -> Array:
        lower = {high: low for low, high in self.region.structure.ordered}
        point = self._with_fixed(point)
        return self._with_fixed(
            _stacked([x + point[lower[k]] if k in lower else x for k, x in enumerate(point)], point)
        )

    def _with_fixed(self, values: Array) -> Array:
        return values if self.region.fixed is None else jnp.where(self.free, values, self.region.fixed)

    def inside(self, point: Array) -> Array:
        return self.free & (point > self.low) & (point < self.high)


def _stacked(rows: list[Array], like: Array) -> Array:
    return jnp.stack(rows) if rows else like


class Frame(NamedTuple):
    """Where a cluster's intercept and effect are correlated, their covariance matrix is v g g' + d f f'.

    Here e is its leading eigenvector at some point, f is orthogonal to e, and g = e + tilt f. The coordinates v, d and
    the tilt take the places of the two variances and the covariance. Their only limits are v, d >= 0.
    """

    angle: Array | None
    """Of e. None stands for terms that have no such pair, whose coordinates are their parameters."""

    def _turned(self, first: Array, second: Array, joint: Array, sign: int) -> tuple[Array, Array, Array]:
        assert self.angle is not None
        cosine, sine = jnp.cos(2 * self.angle), sign * jnp.sin(2 * self.angle)
        middle, half = (first + second) / 2, (first - second) / 2
        return (
            middle + half * cosine + joint * sine,
            middle - half * cosine - joint * sine,
            joint * cosine - half * sine,
        )

    def own(self, gamma: Array) -> Array:
        if self.angle is None:
            return gamma
        along, across, joint = self._turned(gamma[0], gamma[-2], gamma[-1], 1)
        tilt = jnp.where(along > 0, joint / jnp.where(along > 0, along, 1), 0)
        rest = across - tilt * joint
        rest = jnp.where(rest > along * jnp.finfo(gamma.dtype).eps ** 0.6, rest, 0)
        return jnp.stack([along, *gamma[1:-2], rest, tilt])

    def linear(self, point: Array) -> Array:
        if self.angle is None:
            return point
        along, *others, rest, tilt = point
        first, second, joint = self._turned(along, rest + along * tilt**2, along * tilt, -1)
        return jnp.stack([first, *others, second, joint])
