"""What each cluster contributes to the equations for the mean, at a dispersion of 1."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.lanes import weighted_sum
from ..numerics.linalg import diagonal, identity, matvec, observed_inverse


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
