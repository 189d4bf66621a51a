"""Ways to give outcomes their means and correlations, solved once for each sequence of a design."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from ..core.covariance.structures import PROPORTIONAL_DECAY
from ..messages.errors import Floats, SwjaxError
from ..model.truth import Truth
from ..schedules.treatments import distinct_rows, gaps, latest_measured
from .latent import latent_correlations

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


Recipe = tuple[Gaussians, dict[str, Any]]
"""The latent Gaussians, and the other fields of a `Population` by sequence."""


def _gaussian(truth: Truth, stated: Gaussians, means: Floats) -> Recipe:
    return stated, {"origin": means}


def _thresholded(truth: Truth, stated: Gaussians, means: Floats) -> Recipe:
    """The latent Gaussian that gives each sequence these means and blocks."""
    levels, level = np.unique(means, return_inverse=True)
    if (table := truth.family.distribution.thresholds(levels, truth.dispersion_at(levels))) is None:
        raise SwjaxError(
            f"Counts with mean {means.max():g} and dispersion {truth.dispersion_at(means.max()):g} take too many "
            f"values to "
            "simulate. Describe the outcome as Continuous."
        )
    thresholds, lowest = table
    sd, unit = np.sqrt(truth.dispersion_at(levels) * truth.family.variance(levels)), np.eye(means.shape[1])  # type: ignore[arg-type]
    wanted = np.stack([(stated.individual + stated.shared) * (1 - unit), stated.shared]) * stated.pairs
    latent = latent_correlations(wanted, level[:, :, None], level[:, None], thresholds, sd)
    if latent is None:
        raise ObstacleError("these means cannot reach so strong a correlation")
    own, shared = latent
    fields = {"thresholds": thresholds[level], "origin": lowest[level]}
    return Gaussians(own + unit - shared, shared, stated.measured), fields


def _fresh_people(shared: Floats, stated: Gaussians) -> Gaussians:
    return Gaussians(np.eye(shared.shape[1]) * (1 - shared), shared, stated.measured)


def _blended(truth: Truth, stated: Gaussians, means: Floats) -> Recipe:
    """Cross-sectional binary outcomes whose chances are linear in those of a trial that has one mean throughout.

    Where the stated B is singular, as under exchangeable, different thresholds leave the latent one slightly
    indefinite, and there is no random effect. One threshold for all cells keeps it a covariance matrix.
    """
    low, high = logit(means.min(axis=1, keepdims=True)), logit(means.max(axis=1, keepdims=True))
    centre, gain = expit((low + high) / 2), np.exp((high - low) / 2)
    span = np.sqrt(means * (1 - means) / (centre * (1 - centre) * gain))
    level = np.broadcast_to(centre, means.shape)
    gaussians, fields = _thresholded(truth, _fresh_people(stated.shared * gain[:, :, None], stated), level)
    return gaussians, fields | {"floor": means - span * centre, "span": span}


def _binary_cross_section(truth: Truth, stated: Gaussians, means: Floats) -> Recipe:
    gaussians, fields = _thresholded(truth, stated, means)
    if not gaussians.has_random_effect:
        with suppress(ObstacleError):
            if (blend := _blended(truth, stated, means))[0].has_random_effect:
                return blend
    return gaussians, fields | {"floor": np.zeros_like(means), "span": np.ones_like(means)}


def _chained(truth: Truth, stated: Gaussians, means: Floats, rho: float) -> Recipe:
    """A Markov chain with binary proportional decay, for a positive rho too strong for any latent Gaussian.

    In each period a person repeats their last outcome, or else takes a fresh one. The fresh outcomes carry the
    innovations of B, and are otherwise independent.
    """
    gap, sd, unit = gaps(stated.measured), np.sqrt(means * (1 - means)), np.eye(means.shape[1])
    last = np.arange(means.shape[1]) - gap
    kept = np.where(gap > 0, rho**gap, 0)
    chance = kept * sd / np.take_along_axis(sd, last, axis=1)
    left = means - chance * np.take_along_axis(means, last, axis=1)
    if not np.all((chance >= 0) & (left > 0) & (left < 1 - chance)):
        raise ObstacleError("no Markov chain has these means and correlations")
    fresh = left / (1 - chance)
    innovate = (unit - kept[:, :, None] * unit[last]) * (sd / (1 - chance) / np.sqrt(fresh * (1 - fresh)))[:, :, None]
    shared = innovate @ stated.shared @ innovate.swapaxes(1, 2)
    gaussians, fields = _thresholded(truth, _fresh_people(shared, stated), fresh)
    return gaussians, fields | {"carry_over": np.where(stated.measured | (np.arange(len(unit)) == 0), chance, 1)}


def generators(truth: Truth) -> list[Callable[[Truth, Gaussians, Floats], Recipe]]:
    """The generators to try in turn. Each takes the truth, and each sequence's stated blocks and means."""
    structure, values = truth.structure, truth.correlation
    if not truth.family.binary:
        return [_thresholded if truth.family.counts else _gaussian]
    if structure.name == PROPORTIONAL_DECAY.name:
        return [_thresholded, partial(_chained, rho=values.get("individual_rho", values["rho"]))]
    return [_thresholded if structure.cohort else _binary_cross_section]
