"""A planned trial's true means and covariances, as it states them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.families import Family
from ..model.random_terms import Components, RandomTerms
from ..model.structures import Structure
from ..model.varying_effect import varying_effect_blocks
from .plan import Plan


class TrialArrays(NamedTuple):
    plan: Plan
    correlation: Array
    """The structure's parameters. SDs are in the units of the link."""
    effects: Array
    """(k,): one for each treatment."""
    control_mean: Array
    """(T,)."""
    dispersion: Array
    shares: Array
    """(I, T, k): the share of each effect in each cell, after any ramp."""
    effect_variation: Array | None = None
    """(2,): the SD of a cluster's own effect, and its correlation with the cluster's lasting intercept."""
    person_time: Array | None = None
    subclusters: Array | None = None
    """How many of them share each cluster's size equally."""

    @property
    def effect(self) -> Array:
        """That of the treatment which the estimand is about, and which the plan's schedule shows."""
        return self.effects[0]

    @property
    def without_design(self) -> "TrialArrays":
        """For a function that reads none of it. All designs then share a compilation."""
        return self._replace(plan=None, shares=None)  # type: ignore[arg-type]


def control_predictor(family: Family, trial: TrialArrays) -> Array:
    """(T,)."""
    return family.link(trial.control_mean * (1 if trial.person_time is None else trial.person_time[None]))


def true_predictor(family: Family, trial: TrialArrays) -> Array:
    """The mean of each cell on the scale of the link, (I, T). Any random effects are 0."""
    return control_predictor(family, trial)[None] + jnp.sum(trial.shares * trial.effects[None, None], axis=2)


def is_conditional(structure: Structure, family: Family) -> bool:
    """Whether the truth has random effects that act through a link, so that its effect is not the marginal one."""
    return structure.in_sds and not family.continuous


def true_components(structure: Structure, trial: TrialArrays) -> Components:
    """Of random effects, on the scale of the link."""
    assert isinstance(structure, RandomTerms)
    parts = structure.of_sds(trial.correlation)
    if trial.effect_variation is None:
        return parts
    sd, correlation = trial.effect_variation
    return parts._replace(cluster_treatment=sd**2, covariance=correlation * sd * trial.correlation[0])


def effect_covariance(structure: Structure, trial: TrialArrays) -> Array:
    """What an effect that varies by cluster adds to the shared block B, (I, T, T)."""
    assert trial.effect_variation is not None
    sd, correlation = trial.effect_variation
    relative_sd, parameters = (
        sd * jax.lax.rsqrt(trial.dispersion),
        structure.standardised(trial.correlation, trial.dispersion),
    )
    return varying_effect_blocks(structure, parameters, trial.plan.schedule, relative_sd, correlation)
