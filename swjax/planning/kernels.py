"""The compiled functions behind every planning verb."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.model.families import Family
from ..core.model.structures import Structure
from ..core.planning.variance import Working, effect_variance
from ..core.planning.wald import wald_power
from ..support.bridge import numpy_kernel
from ..support.checks import Floats
from ..trial.arrays import TrialArrays, assess


class Setting(NamedTuple):
    """What a compilation depends on, besides shapes."""

    structure: Structure
    family: Family
    working: Structure | None


class Inputs(NamedTuple):
    trial: TrialArrays
    working: Floats | None
    """The working correlation's values, if they are fixed."""


def traced_variance(setting: Setting, inputs: Inputs) -> Array:
    trial = inputs.trial
    fixed = None if inputs.working is None else jnp.asarray(inputs.working)
    return effect_variance(
        trial.plan,
        setting.structure,
        trial.correlation,
        family=setting.family,
        effect=trial.effect,
        control_mean=trial.control_mean,
        dispersion=trial.dispersion,
        working=None if setting.working is None else Working(setting.working, fixed),
    )


def _power(both_tails: bool, effect: Array, variance: Array, critical: Array, dof: Array | None) -> Array:
    return wald_power(effect, variance, critical, dof, both_tails=both_tails)


def _power_gradient(setting: Setting, both_tails: bool, inputs: Inputs, critical: Array, dof: Array | None) -> Inputs:
    def power(at: Inputs) -> Array:
        return _power(both_tails, jnp.asarray(at.trial.effect), traced_variance(setting, at), critical, dof)

    return jax.grad(power, allow_int=True)(inputs)


def _variance_and_validity(setting: Setting, inputs: Inputs) -> tuple[Array, Array]:
    valid = assess(setting.structure, setting.family, inputs.trial).holds
    size = inputs.trial.plan.size
    valid &= jnp.all((size == 0) | (size >= 1), axis=(0, 1))
    if setting.working is not None and inputs.working is not None:
        valid &= assess(setting.working, setting.family, inputs.trial._replace(correlation=inputs.working)).margin > 0
    return traced_variance(setting, inputs), valid


variance = numpy_kernel(traced_variance, static=1, work="small")
variances_and_validity = numpy_kernel(_variance_and_validity, static=1, work="lanes")
power = numpy_kernel(_power, static=1, work="small")
powers = numpy_kernel(_power, static=1, work="lanes")
power_gradient = numpy_kernel(_power_gradient, static=2, work="small")
