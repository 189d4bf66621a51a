"""The pieces of the estimating equations of Li (2020) that do not depend on how R^-1 is applied."""

import jax
import jax.numpy as jnp
from jax import Array

from ..model.families import Family
from ..model.groups import Groups
from ..model.mean import linear_predictor
from ..numerics.lanes import derivatives, weighted_sum
from ..numerics.linalg import diagonal


def marginal_mean(family: Family, predictor: Array, count: Array) -> Array:
    # Where nobody is seen, the predictor may be out of range: put a harmless mean there.
    harmless = family.link(jnp.asarray(0.5, predictor.dtype))
    return family.mean(jnp.where(count > 0, predictor, harmless))


def inverse_sd(family: Family, mean: Array, count: Array) -> Array:
    return jnp.where(count > 0, jax.lax.rsqrt(family.variance(mean)), 0)


def bundle_mean(
    family: Family, time_basis: Array | None, theta: Array, count: Array, columns: Array, offset: Array
) -> Array:
    """mu for one bundle: (G, T)."""
    return marginal_mean(family, linear_predictor(time_basis, theta, columns) + offset, count)


def standardised(
    family: Family, time_basis: Array | None, theta: Array, count: Array, outcome: Array, columns: Array, offset: Array
) -> Array:
    """The p columns of D and then the residual, each over the outcome's SD, for one bundle: (p + 1, G, T)."""
    mean, slopes = derivatives(lambda at: bundle_mean(family, time_basis, at, count, columns, offset), theta)
    return jnp.concatenate([slopes, (outcome - mean)[None]]) * inverse_sd(family, mean, count)[None]


def over_people(groups: Groups, values: Array | int) -> Array:
    """The sum over all observations of a value for each cell."""
    return weighted_sum(groups.bundle_weight, jnp.sum(groups.counts * values, axis=(1, 2)))


def observations(groups: Groups) -> Array:
    return over_people(groups, 1)


def overall_mean(family: Family, groups: Groups) -> Array:
    """Half an event keeps it inside its range when no event is seen."""
    added = 0 if family.continuous else 1
    return (over_people(groups, groups.mean) + added / 2) / (observations(groups) + added)


def residual_dof(groups: Groups, total: Array) -> Array:
    """Observations - p. A coefficient that no observation informs does not count."""
    return observations(groups) - jnp.sum(diagonal(total) > 0, axis=0).astype(total.dtype)
