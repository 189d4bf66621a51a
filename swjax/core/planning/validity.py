"""Whether a planned trial's assumptions can all hold at once."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.families import Family
from ..model.groups import extent
from ..model.structures import Structure
from ..numerics.linalg import identity
from .plan import expected_groups
from .truth import TrialArrays, is_conditional, true_predictor

_LARGEST_SIZE_RATIO = 1e6
LARGEST_LINK_SD = 5.0
"""Of a random effect. The averages over larger ones are not accurate."""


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
