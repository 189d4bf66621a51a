"""A planned trial's true means and covariances as it states them, and whether they can all hold at once."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..covariance.random_terms import Components, RandomTerms, varying_effect_blocks
from ..covariance.structures import Structure
from ..data.groups import extent
from ..means.families import Family
from ..numerics.linalg import identity
from .plan import Plan, expected_groups

_LARGEST_SIZE_RATIO = 1e6
LARGEST_LINK_SD = 5.0
"""Of a random effect. The averages over larger ones are not accurate."""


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
    overdispersion: Array | None = None

    @property
    def effect(self) -> Array:
        """The mean over the treatments."""
        return self.effects.mean(axis=0)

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


class Validity(NamedTuple):
    margin: Array
    """The smallest eigenvalue bound of R, which must be positive."""
    means: Array
    """(I, T): the marginal means, or those at random effects of 0."""
    means_in_range: Array
    """(I, T): true also where the cell is not measured."""
    correlations: Array
    """(2, T, T): between one person's outcomes, and between two people's."""
    nearest_possible: Array
    """(I, 2, T, T): those, held to the Frechet bounds of binary outcomes."""

    @property
    def holds(self) -> Array:
        possible = jnp.all(self.nearest_possible == self.correlations[None], axis=(0, 1, 2, 3))
        return (self.margin > 0) & self.means_in_range.all(axis=(0, 1)) & possible


def frechet_bounds(means: Array) -> tuple[Array, Array]:
    """The least and the greatest correlation between binary outcomes, for each pair of `means` (T,)."""
    log_odds = jnp.log(means) - jnp.log1p(-means)
    lower = -jnp.exp(-jnp.abs(log_odds[:, None] + log_odds[None]) / 2)
    return lower, jnp.exp(-jnp.abs(log_odds[:, None] - log_odds[None]) / 2)


def validity(structure: Structure, family: Family, trial: TrialArrays) -> Validity:
    plan, correlation = trial[:2]
    # Varying sizes have no upper limit.
    size = plan.size if plan.size_cv is None else plan.size * jnp.where(plan.size_cv > 0, _LARGEST_SIZE_RATIO, 1)
    groups = expected_groups(plan._replace(size=size, dropout=None, size_cv=None))
    conditional = is_conditional(structure, family)
    correlation = correlation if conditional else structure.standardised(trial.correlation, trial.dispersion)
    margins = structure.margins(correlation, groups.lags, extent(structure, groups))
    if conditional:
        sds = [*correlation, *([] if trial.effect_variation is None else trial.effect_variation[:1])]
        margins = [(sd <= LARGEST_LINK_SD).astype(sd.dtype) for sd in sds]
    margin = reduce(jnp.minimum, margins, jnp.ones_like(trial.effect))

    means, measured = family.mean(true_predictor(family, trial)), plan.size > 0
    in_range = ~measured | (jnp.isfinite(means) & (family.variance(means) > 0))

    individual, shared = structure.blocks(correlation, groups.lags)
    correlations = jnp.stack([(individual + shared) * (1 - identity(shared)), shared])
    nearest = correlations[None]
    if family.binary and not conditional:
        lower, upper = jax.vmap(frechet_bounds)(means)
        both = (measured & in_range)[:, :, None] & (measured & in_range)[:, None]
        nearest = jnp.where(both[:, None], jnp.clip(nearest, lower[:, None], upper[:, None]), nearest)
    return Validity(margin, means, in_range, correlations, nearest)
