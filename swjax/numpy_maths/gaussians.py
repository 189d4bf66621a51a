"""The Gaussian behind each sequence of a design, and its square roots."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..support.checks import Floats
from .exposure import latest_measured
from .rows import distinct_rows

_ROUNDING = 1e-11


class ObstacleError(Exception):
    """Why a generator cannot give a trial's means and correlations. Another generator may."""


class Gaussians(NamedTuple):
    """One for each of S sequences."""

    individual: Floats
    """(S, T, T): A."""
    shared: Floats
    """(S, T, T): B."""
    measured: NDArray[np.bool_]
    """(S, T)."""

    @property
    def pairs(self) -> NDArray[np.bool_]:
        return self.measured[:, :, None] & self.measured[:, None]

    @property
    def has_random_effect(self) -> bool:
        """Whether B is a covariance matrix, as it is not when tau is negative."""
        return bool(np.linalg.eigvalsh(self.shared * self.pairs).min() > -_ROUNDING)


def _root(covariances: Floats, measured: NDArray[np.bool_], obstacle: str) -> Floats:
    """The symmetric square root, which is unique. Cells that are not measured copy the last one that is."""
    values, vectors = np.linalg.eigh(covariances * (measured[:, :, None] & measured[:, None]))
    if values.min() < -_ROUNDING:
        raise ObstacleError(obstacle)
    roots = vectors * np.sqrt(np.where(values > _ROUNDING / 100, values, 0))[:, None] @ vectors.swapaxes(1, 2)
    return np.take_along_axis(roots, latest_measured(measured)[:, :, None], axis=1)


def square_roots(gaussians: Gaussians, sequence: NDArray[np.intp], people: Floats, cohort: bool) -> dict[str, Any]:
    """The fields of a `Population`, given each cluster's sequence and the most people that it can have."""
    individual, shared, measured = gaussians
    own = _root(individual, measured, "the Gaussian that would give each person these correlations does not exist")
    bounded = not gaussians.has_random_effect
    ceiling = people if bounded else np.full_like(people, np.inf)
    first, _, kind = distinct_rows(np.column_stack([sequence, people * bounded]))
    rows = sequence[first]
    average = _root(
        shared[rows] + individual[rows] / ceiling[first, None, None],
        measured[rows],
        "the Gaussian that would give these correlations does not exist in clusters so large",
    )
    return {
        "own": (own if cohort else np.linalg.norm(own, axis=2))[sequence],
        "average": average[kind],
        "ceiling": ceiling if bounded else None,
    }
