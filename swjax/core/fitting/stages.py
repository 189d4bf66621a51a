"""The two stages of quasi-least squares."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..model.region import Region
from ..numerics.lanes import derivatives, near
from ..numerics.linalg import transpose
from ..numerics.roots import follow_to_root
from .inverses.interface import Inverse

_STEPS_IN_A_PASS = 2


def stage_one_step(region: Region, objective: Callable[[Array], Array], alpha: Array, previous: Array) -> Array:
    """alpha after one damped Newton step towards the minimum of sum r' R^-1(alpha) r~."""
    objective = near(objective, alpha)
    slope, curvature = derivatives(lambda at: derivatives(objective, at)[1], alpha)
    # The step must not depend on the outcome's units.
    scale = 1 / jnp.abs(curvature[0, 0])
    step = region.newton_step(
        alpha, slope * scale[None], curvature * scale[None, None], previous, pole=region.structure.decay_limit < 1
    )
    return region.pull_inside(alpha + region.shorten(alpha, step))


def stage_two(
    region: Region, inverse: Inverse, alpha: Array, gamma: Array, previous: Array, *, exact: bool
) -> tuple[Array, Array]:
    """gamma after Newton steps towards the root of the gradient in alpha of sum tr(R^-1(alpha) R(gamma)), and the last.

    The root may be outside the region. Unless it must be `exact`, no loop ends on the data.
    """
    step = partial(_stage_two_step, region, inverse, inverse.trace_slopes(alpha))

    def advance(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        move = step(*carry)
        return carry[0] + move, move

    if region.structure.decay_rates == 0:  # The equations are linear.
        return advance(0, (alpha, previous))
    if exact:
        return follow_to_root(step, gamma), previous
    return jax.lax.fori_loop(0, _STEPS_IN_A_PASS, advance, (gamma, previous))


def _stage_two_step(region: Region, inverse: Inverse, slopes: Any, gamma: Array, previous: Array) -> Array:
    value, jacobian = derivatives(lambda at: -jax.vmap(inverse.trace, (0, None))(slopes, at), gamma)
    return region.newton_step(gamma, value, transpose(jacobian), previous, pole=False)
