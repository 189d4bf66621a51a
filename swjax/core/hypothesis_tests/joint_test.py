"""A test that several contrasts are all 0, which holds its level with few clusters.

Wald's statistic inverts a sandwich matrix, and few clusters estimate that badly. Here the q contrasts are made
orthonormal under the working model, and the sum of their squares is divided by the sum of their sandwich variances.
It is referred to F on q and Satterthwaite's degrees of freedom. For q = 1 it is the square of the small-sample t.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..fitting.information import ClusterInformation
from ..fitting.leverage import exact_powers
from ..fitting.problem import Estimate, Problem
from ..fitting.sandwich import AVERAGED, Moments, influences, mean_of
from ..numerics.linalg import cholesky, congruence, inner, matmul, matvec, transpose


def _pooled_moments(information: ClusterInformation, weights: Array) -> Moments:
    """`sandwich.moments` for the sum of q variances, whose G has a q x q block for each pair of clusters."""
    pulled = jax.vmap(information.times)(weights)
    solved = jax.vmap(information.solve)(pulled)
    own, shared = (jnp.einsum("sip,tip->ist", left, pulled, precision="highest") for left in (weights, solved))
    pooled = jnp.einsum("i,sip,sir->pr", information.weight, solved, pulled, precision="highest")
    squares = jnp.sum(information.weight[:, None, None] * own * (own - 2 * shared)) + inner(pooled, transpose(pooled))
    return Moments(jnp.einsum("i,iss->", information.weight, own - shared, precision="highest"), squares)


def joint_test(problem: Problem, estimate: Estimate, contrasts: Array) -> tuple[Array, Array]:
    """F and its denominator degrees of freedom, for contrasts (q, p). There are no lanes here."""
    information = problem.information_at(estimate)
    contrasts = matmul(cholesky(congruence(contrasts, information.bread))[1], contrasts)
    powers = jax.vmap(lambda contrast: exact_powers(information, contrast))(contrasts)
    errors = {
        name: jnp.sqrt(jnp.sum(information.weight[None] * influences(information, weights) ** 2))
        for name, weights in (("bc1", powers.root), ("bc2", powers.full))
    }
    error = mean_of(errors, AVERAGED)
    return jnp.sum(matvec(contrasts, estimate.theta) ** 2) / error**2, _pooled_moments(information, powers.root).dof
