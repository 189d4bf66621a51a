"""A planned trial's true means and covariances."""

from typing import NamedTuple

import jax
from jax import Array

from ..model.families import Family
from ..model.structures import Structure
from ..model.varying_effect import varying_effect_blocks
from .plan import Plan


class TrialArrays(NamedTuple):
    plan: Plan
    correlation: Array
    effect: Array
    control_mean: Array
    """(T,)."""
    dispersion: Array
    shares: Array | None = None
    """(I, T): under a ramp, the share of the effect in each cell."""
    effect_variation: Array | None = None
    """(2,): the SD of a cluster's own effect, and its correlation with the cluster's lasting intercept."""


def true_predictor(family: Family, trial: TrialArrays) -> Array:
    """The mean of each cell on the scale of the link, (I, T)."""
    shares = trial.plan.schedule if trial.shares is None else trial.shares
    return family.link(trial.control_mean)[None] + shares * trial.effect[None, None]


def effect_covariance(structure: Structure, trial: TrialArrays) -> Array:
    """What an effect that varies by cluster adds to the shared block B, (I, T, T)."""
    assert trial.effect_variation is not None
    sd, correlation = trial.effect_variation
    relative_sd = sd * jax.lax.rsqrt(trial.dispersion)
    return varying_effect_blocks(structure, trial.correlation, trial.plan.schedule, relative_sd, correlation)
