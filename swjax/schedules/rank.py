"""Which columns and contrasts a design identifies."""

from typing import Any, NamedTuple

import numpy as np

NEGLIGIBLE = 1e-10
"""The share of a column's sum of squares below which nothing is left of it."""


class Rank(NamedTuple):
    left: Any
    """(..., p): each column's sum of squares, after the earlier ones are taken out."""
    kept: Any
    """(..., p): whether that is more than rounding."""
    identified: Any
    """(..., m): whether each contrast can be estimated."""


def rank_of(gram: Any, contrasts: Any = None, squares: Any = None) -> Rank:
    """For matrices X'X, (..., p, p), and contrasts (m, p). `squares` takes the place of the diagonal as the scale."""
    size = gram.shape[-1]
    contrasts = np.zeros((0, size)) if contrasts is None else np.atleast_2d(contrasts)
    rows = np.concatenate([gram, np.broadcast_to(contrasts, gram.shape[:-2] + contrasts.shape)], axis=-2)
    least = NEGLIGIBLE * (np.diagonal(gram, 0, -2, -1) if squares is None else squares)
    for k in range(size):
        pivot = np.where(rows[..., k, k] > least[..., k], rows[..., k, k], np.inf)
        rows[..., k + 1 :, k:] -= rows[..., k + 1 :, k, None] * (rows[..., k, k:] / pivot[..., None])[..., None, :]
    left = np.diagonal(rows, 0, -2, -1)
    return Rank(left, left > least, np.abs(rows[..., size:, :]).max(axis=-1) < NEGLIGIBLE**0.5)


def contrasts_treatment(schedule: Any, present: Any) -> Any:
    """Whether some period has cells that differ in treatment. `present` is (..., clusters, periods)."""
    highest = np.where(present, schedule, -np.inf).max(axis=-2)
    return np.any(highest > np.where(present, schedule, np.inf).min(axis=-2), axis=-1)
