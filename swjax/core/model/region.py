"""Newton steps that stay in a structure's valid region."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .structures import Extent, Structure

SMALLEST_MARGIN = 1e-3
"""The boundary is drawn where an eigenvalue of R falls to this, so that R can still be inverted."""

_SMALLEST_TIMED_RATE = 1e-6
_LONGEST_DECAY_STEP = 0.3
_SHORTEST_DECAY_STEP = 1e-3


class Region(NamedTuple):
    structure: Structure
    lags: Array
    extent: Extent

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

    def pull_inside(self, parameters: Array) -> Array:
        """Shrink the correlations towards independence, just enough to be valid."""
        room = 1 - SMALLEST_MARGIN
        scale = reduce(jnp.minimum, [room / jnp.maximum(1 - m, room) for m in self.margins(parameters)])
        return jnp.concatenate([parameters[: self.levels] * scale[None], parameters[self.levels :]])

    def on_boundary(self, parameters: Array) -> Array:
        low, high = self.decay_range
        slack = 8 * jnp.finfo(parameters.dtype).eps
        touching = [margin < 1.05 * SMALLEST_MARGIN for margin in self.margins(parameters)]
        touching += [(rate <= low + slack) | (rate >= high - slack) for rate in parameters[self.levels :]]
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
