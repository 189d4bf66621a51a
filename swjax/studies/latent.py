"""The correlations of a latent Gaussian that give thresholded outcomes the stated ones.

By Mehler's formula, two outcomes whose normals have correlation r have covariance sum_n a_n b_n r^n, where a and b are
their coefficients in the orthonormal Hermite polynomials. That is solved for r entry by entry, as in Emrich and
Piedmonte (1991). It runs once for a trial, in NumPy, because compiling it would take far longer than running it.
"""

from typing import Any

import numpy as np

from ..messages.errors import Floats

_TERMS = (32, 256, 2048)
_LARGEST = 0.995
"""Up to this latent correlation, the terms left out of the longest series change a correlation by less than 1e-7."""
_MOST_STEPS = 50


def _hermite_coefficients(thresholds: Floats, terms: int) -> Floats:
    """a_n = sum_k density(c_k) h_(n-1)(c_k) / sqrt(n), for n from 1: (terms, outcomes)."""
    finite = np.isfinite(thresholds)
    points = np.where(finite, thresholds, 0)
    before, now = np.zeros_like(points), np.exp(-(points**2) / 2) / np.sqrt(2 * np.pi) * finite
    coefficients = np.empty((terms, len(points)))
    for n in range(1, terms + 1):
        coefficients[n - 1] = now.sum(axis=1) / np.sqrt(n)
        before, now = now, (points * now - np.sqrt(n - 1) * before) / np.sqrt(n)
    return coefficients


def _solve(coefficients: Floats, left: Any, right: Any, wanted: Floats, latent: Floats) -> tuple[Floats, Floats]:
    """The roots, and what they miss by. Newton's method, which bisects where a step would leave its bracket."""
    low, high = np.full_like(wanted, -_LARGEST), np.full_like(wanted, _LARGEST)
    for _ in range(_MOST_STEPS):
        value, slope = np.zeros_like(wanted), np.zeros_like(wanted)
        for term in coefficients[::-1]:
            value += term[left] * term[right]
            value, slope = value * latent, slope * latent + value
        miss = value - wanted
        settled = np.abs(miss) < 1e-14
        if np.all(settled | (high - low < 1e-9) & (np.abs(latent) > _LARGEST - 1e-9)):
            break
        low, high = np.where(miss < 0, latent, low), np.where(miss > 0, latent, high)
        newton = latent - miss / np.maximum(slope, 1e-300)
        latent = np.where(settled, latent, np.where((low < newton) & (newton < high), newton, (low + high) / 2))
    return latent, miss


def latent_correlations(wanted: Floats, left: Any, right: Any, thresholds: Floats, sd: Floats) -> Floats | None:
    """For each wanted correlation between the outcomes numbered `left` and `right`, or None if one is out of reach.

    Each outcome has a row of `thresholds` and a standard deviation.
    """
    values, value = np.unique(wanted, return_inverse=True)
    shape = len(values), len(sd), len(sd)
    codes = np.ravel_multi_index((value, np.minimum(left, right), np.maximum(left, right)), shape)
    distinct, which = np.unique(codes, return_inverse=True)
    value, left, right = np.unravel_index(distinct, shape)
    latent, miss, rest = np.zeros(len(distinct)), np.zeros(len(distinct)), np.arange(len(distinct))
    for terms in _TERMS:
        if len(rest):
            coefficients = _hermite_coefficients(thresholds, terms) / sd
            latent[rest], miss[rest] = _solve(coefficients, left[rest], right[rest], values[value[rest]], latent[rest])
            # Only strong correlations need more terms.
            rest = rest[np.abs(latent[rest]) > 1e-14 ** (1 / terms)]
    return latent[which] if np.abs(miss).max() < 1e-7 else None
