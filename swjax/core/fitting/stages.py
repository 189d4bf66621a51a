"""The two stages of quasi-least squares."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..model.groups import Groups
from ..model.region import Region
from ..model.structures import Blocks, Extent
from ..numerics.lanes import derivatives, over_rows, pad_axes
from ..numerics.linalg import transpose
from .precision import Precision, invert, trace, trace_coefficients

_MOST_NEWTON_STEPS = 60


def stage_one_step(
    region: Region, groups: Groups, objective: Callable[[Precision], Array], alpha: Array, previous: Array
) -> Array:
    """alpha after one damped Newton step towards the minimum of sum r' R^-1(alpha) r~."""
    structure = region.structure

    def gradient(at: Array) -> Array:
        return derivatives(lambda a: objective(invert(groups, structure.blocks(a, groups.lags))), at)[1]

    slope, curvature = derivatives(gradient, alpha)
    # The step must not depend on the outcome's units.
    scale = 1 / jnp.abs(curvature[0, 0])
    step = region.newton_step(
        alpha, slope * scale[None], curvature * scale[None, None], previous, pole=structure.decay_limit < 1
    )
    return region.pull_inside(alpha + region.shorten(alpha, step))


def stage_two(region: Region, groups: Groups, alpha: Array) -> Array:
    """The gamma that zeroes the gradient in alpha of sum tr(R^-1(alpha) R(gamma)), or the boundary."""
    structure = region.structure
    _, slopes = derivatives(
        lambda a: trace_coefficients(groups, invert(groups, structure.blocks(a, groups.lags))), alpha
    )
    if structure.decay_rates == 0:  # The equations are linear.
        return region.pull_inside(alpha + _stage_two_step(region, slopes, alpha, jnp.zeros_like(alpha)))
    return region.pull_inside(_newton_root(partial(_stage_two_step, region), slopes, alpha))


def _stage_two_step(region: Region, slopes: Blocks, gamma: Array, previous: Array) -> Array:
    def equations(at: Array) -> Array:
        blocks = region.structure.blocks(at, region.lags)
        return -over_rows(lambda *slope: trace(Blocks(*slope), blocks), *slopes)

    value, jacobian = derivatives(equations, gamma)
    return region.newton_step(gamma, value, transpose(jacobian), previous, pole=False)


def _newton_root(step: Callable[[Any, Array, Array], Array], data: Any, start: Array) -> Array:
    """Follow `step(data, point, previous_step)` to a root, which is differentiable in the data."""
    fixed = jax.lax.stop_gradient(data)
    tolerance = jnp.finfo(start.dtype).eps ** 0.5  # Newton's error is the square of its last step.

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        point, previous, active, iteration = carry
        move = step(fixed, point, previous)
        moving = active & (jnp.abs(move).max(axis=0) > tolerance)
        return jnp.where(active[None], point + move, point), move, moving, iteration + 1

    begin: Any = (jax.lax.stop_gradient(start), jnp.zeros_like(start), jnp.ones(start.shape[1:], bool), 0)
    ended = jax.lax.while_loop(lambda c: c[2].any() & (c[3] < _MOST_NEWTON_STEPS), iterate, begin)
    root = jax.lax.stop_gradient(ended[0])
    # At a root the Newton step is zero, and its derivative is the root's.
    return root + step(data, root, jnp.zeros_like(root))


def limiting_parameters(region: Region, groups: Groups, truth: Blocks) -> Array:
    """Where both stages end in a trial of endless clusters whose correlation has the blocks `truth`."""
    lanes = jnp.broadcast_shapes(truth.individual.shape[2:], truth.shared.shape[2:], region.extent.size.shape)
    start = pad_axes(jnp.asarray(region.structure.start, truth.shared.dtype), len(lanes) + 1)
    start = jnp.broadcast_to(start, (len(start), *lanes))
    if not region.structure.parameters:
        return start

    def step(data: tuple[Groups, Blocks, Extent], alpha: Array, previous: Array) -> Array:
        groups, truth, extent = data

        def expected(precision: Precision) -> Array:
            return trace(trace_coefficients(groups, precision), truth)

        return stage_one_step(region._replace(extent=extent), groups, expected, alpha, previous) - alpha

    return stage_two(region, groups, _newton_root(step, (groups, truth, region.extent), start))
