"""Bias-corrected sandwich variances of a contrast, and their degrees of freedom.

Each estimates the variance of c' theta by sum (a_i' U_i)^2. They differ in a_i, which is (Id - H_i)^-k O^-1 c
with k = 0, 1/2 and 1 for BC0, BC1 and BC2.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..numerics.lanes import stored, weighted_sum
from ..numerics.linalg import inner, matvec, outer, transpose
from .equations import ClusterInformation
from .leverage import Powers

MODEL_BASED = "mb"
SANDWICHES = ("bc0", "bc1", "bc2", "bc3")
VARIANCES = (MODEL_BASED, *SANDWICHES)
"""Model-based, Liang-Zeger, Kauermann-Carroll, Mancl-DeRouen and Fay-Graubard."""
AVERAGED = ("bc1", "bc2")
"""The standard error called "average" is the mean of these. It has the degrees of freedom of the first."""
UNBIASED = ("bc1",)
"""Under the true correlation, this variance is right on average."""
DEFAULT_ZETA = 0.75


def by_name(stacked: Any) -> dict[str, Any]:
    """From a first axis of all `VARIANCES`, or of the sandwiches alone."""
    return dict(zip(VARIANCES[-len(stacked) :], stacked, strict=True))


def mean_of(errors: Mapping[str, Any], names: tuple[str, ...]) -> Any:
    return sum(errors[name] for name in names) / len(names)


def with_average(errors: Mapping[str, Any]) -> dict[str, Any]:
    return {**errors, "average": mean_of(errors, AVERAGED)}


def chosen(flags: Mapping[str, ArrayLike], values: Mapping[str, Any]) -> Array:
    """The value whose flag is true, or else the first. Flags are arrays, so a new choice compiles nothing."""
    first, *others = values
    return reduce(lambda value, name: jnp.where(flags[name], values[name], value), others, values[first])


def average_covariance(covariances: Sequence[Any]) -> Any:
    """Their mean, scaled so that each standard error is the mean of theirs. NumPy arrays serve too."""
    pooled, each = sum(covariances[1:], covariances[0]), np.diag_indices(len(covariances[0]))
    errors = sum(one[each] ** 0.5 for one in covariances) / len(covariances)
    scale = errors / (pooled[each] + (pooled[each] == 0)) ** 0.5
    return covariances[0] if len(covariances) == 1 else pooled * scale[:, None] * scale[None]


def fay_graubard_scale(leverage: Array, zeta: ArrayLike) -> Array:
    return jax.lax.rsqrt(1 - jnp.minimum(leverage, zeta))


def _leverages(information: ClusterInformation) -> Array:
    return stored(jnp.sum(information.own * information.bread[None], axis=2))


def score_weights(information: ClusterInformation, contrast: Array, powers: Powers, zeta: ArrayLike) -> Array:
    """The a_i of the `SANDWICHES`: (4, I, p)."""
    plain = jnp.broadcast_to(matvec(information.bread, contrast)[None], powers.root.shape)
    return jnp.stack([plain, powers.root, powers.full, plain * fay_graubard_scale(_leverages(information), zeta)])


def sandwiches(information: ClusterInformation, of_scores: Powers, zeta: ArrayLike) -> dict[str, Array]:
    """Those of all coefficients, (p, p). Each a_i is a symmetric matrix times c, so that matrix can act on U_i."""
    scaled = information.score * fay_graubard_scale(_leverages(information), zeta)
    terms = information.solve(information.score), of_scores.root, of_scores.full, information.solve(scaled)
    return by_name([weighted_sum(information.weight, jax.vmap(outer)(each, each)) for each in terms])


def influences(information: ClusterInformation, weights: Array) -> Array:
    """a_i' U_i for each sandwich: (4, I)."""
    return stored(jnp.sum(stored(weights) * information.score[None], axis=2))


class Moments(NamedTuple):
    """Of G, the covariance of the terms a_i' U_i under the working model (Bell and McCaffrey 2002)."""

    trace: Array
    """tr(G): the variance estimate's mean, at a dispersion of 1."""
    squares: Array
    """tr(G^2): half its variance."""

    @property
    def dof(self) -> Array:
        """Satterthwaite's rule. It is at least 1, which also stands where no residual is left."""
        return jnp.maximum(self.trace**2 / jnp.where(self.squares > 0, self.squares, jnp.inf), 1)


def low_rank_moments(weight: Array, own: Array, shared: Array, shared_squares: Array) -> Moments:
    """For G = diag(own) - P, from the diagonal of P and tr(P^2)."""
    return Moments(weighted_sum(weight, own - shared), weighted_sum(weight, own * (own - 2 * shared)) + shared_squares)


def moments(information: ClusterInformation, weights: Array) -> Moments:
    """G_ij = [i = j] a_i' O_i a_i - a_i' O_i O^-1 O_j a_j, for one sandwich's a_i, (I, p)."""
    pulled = information.times(weights)
    solved = information.solve(pulled)
    pooled = weighted_sum(information.weight, jax.vmap(outer)(solved, pulled))
    own, shared = jnp.sum(weights * pulled, axis=1), jnp.sum(solved * pulled, axis=1)
    return low_rank_moments(information.weight, own, shared, inner(pooled, transpose(pooled)))


def jackknife_errors(leave_one_out: Any) -> Any:
    """Standard errors from the estimates without each cluster, (I, k). NumPy arrays serve too."""
    return ((len(leave_one_out) - 1) * leave_one_out.var(axis=0)) ** 0.5
