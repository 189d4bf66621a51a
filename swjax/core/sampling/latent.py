"""Binary and count outcomes as thresholds on a Gaussian, with the stated correlation on the outcome scale.

An outcome is the number of its thresholds that a standard normal exceeds. By Mehler's formula, two outcomes
whose normals have correlation r have covariance sum_n a_n b_n r^n, where a and b are their coefficients in the
orthonormal Hermite polynomials. That is solved for r entry by entry, as in Emrich and Piedmonte (1991).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from ..model.structures import Blocks

_TERMS = 2048
LARGEST_LATENT_CORRELATION = 0.995
"""Up to here the terms left out of the series change a correlation by less than 1e-7."""


class Latent(NamedTuple):
    blocks: Blocks
    """The Gaussian's own blocks. They need not be positive definite: check."""
    reached: Array
    """Whether every correlation could be matched."""


def frechet_bounds(means: Array) -> tuple[Array, Array]:
    """The least and the greatest correlation between binary outcomes, for each pair of `means` (T,)."""
    log_odds = jnp.log(means) - jnp.log1p(-means)
    lower = -jnp.exp(-jnp.abs(log_odds[:, None] + log_odds[None]) / 2)
    return lower, jnp.exp(-jnp.abs(log_odds[:, None] - log_odds[None]) / 2)


def _hermite_coefficients(thresholds: Array) -> Array:
    """a_n = sum_k density(c_k) h_(n-1)(c_k) / sqrt(n), for n from 1: (terms, T)."""
    finite = jnp.isfinite(thresholds)
    points = jnp.where(finite, thresholds, 0)

    def recur(carry: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        before, now = carry
        return (now, (points * now - jnp.sqrt(n - 1) * before) / jnp.sqrt(n)), now.sum(axis=1) / jnp.sqrt(n)

    start = (jnp.zeros_like(points), norm.pdf(points) * finite)
    return jax.lax.scan(recur, start, jnp.arange(1, _TERMS + 1, dtype=points.dtype))[1]


def latent_blocks(blocks: Blocks, thresholds: Array, variance: Array, measured: Array) -> Latent:
    """For one cluster: its outcomes' blocks, thresholds (T, K), variances (T,) and measured periods (T,)."""
    coefficients = _hermite_coefficients(thresholds) / jnp.sqrt(variance)[None]
    unit = jnp.eye(len(variance), dtype=variance.dtype)
    both = measured[:, None] & measured[None]
    wanted = jnp.stack([(blocks.individual + blocks.shared) * (1 - unit), blocks.shared]) * both[None]

    def correlation(latent: Array) -> Array:
        def horner(total: Array, term: Array) -> tuple[Array, None]:
            return (total + jnp.outer(term, term)[None]) * latent, None

        return jax.lax.scan(horner, jnp.zeros_like(latent), coefficients, reverse=True)[0]

    def bisect(k: Array, middle: Array) -> Array:
        return middle + jnp.sign(wanted - correlation(middle)) * LARGEST_LATENT_CORRELATION / 2.0 ** (k + 1)

    own, shared = latent = jax.lax.fori_loop(0, 40, bisect, jnp.zeros_like(wanted))
    return Latent(Blocks(own + unit - shared, shared), jnp.all(jnp.abs(correlation(latent) - wanted) < 1e-7))


class CarryOver(NamedTuple):
    """In each period a person repeats their last outcome, or else takes a fresh one. All are (T,)."""

    chance: Array
    fresh_mean: Array
    fresh_icc: Array
    """Fresh outcomes correlate within a cluster-period, and nowhere else."""


def carry_over(tau: Array, rho: Array, means: Array, measured: Array) -> CarryOver:
    """A Markov chain with binary proportional decay, for a positive rho too strong for any latent Gaussian.

    It is valid if the chances and means are proportions and the ICCs below 1.
    """
    period, sd = jnp.arange(len(means)), jnp.sqrt(means * (1 - means))
    last = jnp.max(jnp.where(measured[None] & (period[None] < period[:, None]), period[None], -1), axis=1)
    kept = jnp.where(measured & (last >= 0), rho ** (period - last), 0)
    chance = kept * sd / sd[last]
    fresh = (means - chance * means[last]) / (1 - chance)
    icc = tau * (1 - kept**2) * sd**2 / ((1 - chance) ** 2 * fresh * (1 - fresh))
    return CarryOver(jnp.where(measured, chance, 1), fresh, icc)
