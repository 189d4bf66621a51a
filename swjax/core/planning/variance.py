"""The variance of the effect in a planned trial, under the paper's mean model."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..model.families import GAUSSIAN, Family
from ..model.structures import Structure
from ..numerics.lanes import pad_axes
from .expected_fit import ForecastOptions, WorkingModel
from .forecast import forecast
from .plan import Plan
from .truth import TrialArrays


class Working(NamedTuple):
    """The correlation that the analysis assumes, where it is not the true one.

    Examples:
        >>> from swjax import core
        >>> core.Working(core.STRUCTURES["exchangeable"]).structure.parameters
        ('tau',)
    """

    structure: Structure
    parameters: Array | None = None
    """None for the values to which its estimates converge."""


def effect_variance(
    plan: Plan,
    structure: Structure,
    correlation: ArrayLike,
    *,
    family: Family = GAUSSIAN,
    effect: ArrayLike = 0.0,
    control_mean: ArrayLike = 0.5,
    dispersion: ArrayLike = 1.0,
    working: Working | None = None,
) -> Array:
    """The large-sample variance of the estimated effect. Works under `jit`, `vmap` and `grad`.

    Args:
        plan: The design, as from `make_plan`.
        structure: The true correlation structure.
        correlation: The structure's parameters, in order.
        family: One of `FAMILIES`.
        effect: On the scale of the link. A Gaussian outcome does not need it.
        control_mean: For all periods, or for each. A Gaussian outcome does not need it.
        dispersion: The total variance of a Gaussian outcome, or the overdispersion of a count.
        working: The correlation that the analysis assumes, if it is not the true one.

    Returns:
        The variance.

    Examples:
        >>> import swjax as sw
        >>> from swjax import core
        >>> plan = core.make_plan(sw.stepped_wedge([5, 5, 5], size=22).schedule, 22)
        >>> print(f"{core.effect_variance(plan, core.STRUCTURES['proportional_decay'], [0.03, 0.2]):.4f}")
        0.0114
    """
    dtype, lane_axes = plan.size.dtype, plan.weight.ndim - 1
    correlation = jnp.asarray(correlation, dtype)
    chex.assert_axis_dimension(correlation, 0, len(structure.parameters))
    if family.continuous:
        effect = control_mean = 0.0
    effect, control_mean = (pad_axes(jnp.asarray(value, dtype), lane_axes) for value in (effect, control_mean))
    by_period, one = control_mean if control_mean.ndim > effect.ndim else control_mean[None], jnp.ones_like(effect)

    schedule, periods = plan.schedule[:, :, None], plan.schedule.shape[1]
    by_period = jnp.broadcast_to(by_period, (periods, *by_period.shape[1:]))
    indicators = pad_axes(jnp.eye(periods, dtype=dtype), lane_axes + 2)[None] + jnp.zeros_like(schedule)
    design = jnp.concatenate([indicators, schedule], axis=2)
    contrast = pad_axes(jnp.eye(design.shape[2], dtype=dtype)[-1], lane_axes + 1)
    given = None if working is None or working.parameters is None else jnp.asarray(working.parameters, dtype)
    found = forecast(
        ForecastOptions(structure, family, None if working is None else working.structure),
        TrialArrays(plan, correlation, effect[None], by_period, one, schedule),
        WorkingModel(design, contrast, one, given),
    )
    return jnp.multiply(dispersion, found.variance)
