"""The pieces of the estimating equations of Li (2020) that do not depend on how R^-1 is applied.

What each cluster contributes to the equations for the mean is given at a dispersion of 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..data.groups import Groups
from ..means.families import Family
from ..means.mean_model import linear_predictor
from ..numerics.lanes import derivatives, weighted_sum
from ..numerics.linalg import diagonal, identity, matvec, observed_inverse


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


class ClusterInformation(NamedTuple):
    own: Array
    """O_i = D_i' V_i^-1 D_i, (I, p, p)."""
    total: Array
    """O, their weighted sum."""
    bread: Array
    """O^-1, with zeros for a coefficient that no cluster informs."""
    score: Array
    """U_i = D_i' V_i^-1 (y_i - mu_i), (I, p)."""
    weight: Array
    """(I,)."""
    times: Callable[[Array], Array]
    """O_i v_i for vectors (I, p), which may cost less than forming O_i."""

    @property
    def step(self) -> Array:
        """The scoring step of the coefficients."""
        return matvec(self.bread, weighted_sum(self.weight, self.score))

    def solve(self, vectors: Array) -> Array:
        """O^-1 v_i for vectors (I, p)."""
        return jax.vmap(matvec, (None, 0))(self.bread, vectors)


def from_matrices(own: Array, score: Array, weight: Array) -> ClusterInformation:
    total = weighted_sum(weight, own)
    return ClusterInformation(own, total, observed_inverse(total), score, weight, lambda v: jax.vmap(matvec)(own, v))


def own_share(weight: Array) -> Array:
    """How much of O_i is taken from O with one cluster. It is flat about 1, where derivatives are usually taken."""
    return jnp.where(weight > 0.99, 1, weight)


def without_cluster(total: Array, own: Array, weight: Array) -> Array:
    """O - O_i. A cluster of weight 0 is not in O. A period that nobody measures gets a 1 on the diagonal."""
    unmeasured = jnp.where((diagonal(total) == 0)[None], identity(total), 0)
    return total + unmeasured - own_share(weight)[None, None] * own
