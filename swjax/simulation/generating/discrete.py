"""Generators of binary and count outcomes, solved once for each sequence of a design."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from ...core.model.structures import PROPORTIONAL_DECAY, Blocks
from ...core.sampling.latent import carry_over, latent_blocks
from ...support.bridge import numpy_kernel
from ...support.checks import Floats
from ...support.errors import SwjaxError
from ...trial.consistency import assessment
from ...trial.trial import Trial

_NEGLECTED_TAIL = 1e-14
_MOST_THRESHOLDS = 4096

_latent_blocks = numpy_kernel(jax.vmap(latent_blocks))
_carry_over = numpy_kernel(jax.vmap(carry_over, (None, None, 0, 0)), work="small")


class _Generator(NamedTuple):
    fields: dict[str, Any]
    """Of a `Population`, by sequence."""
    obstacle: str | None


def _count_thresholds(means: Floats, dispersion: float) -> tuple[Floats, Floats]:
    """For Poisson counts, or negative binomial ones if they are overdispersed."""
    from scipy import stats

    means = means[..., None]
    law = stats.poisson(means) if dispersion < 1 + 1e-9 else stats.nbinom(means / (dispersion - 1), 1 / dispersion)
    lowest = law.ppf(_NEGLECTED_TAIL)
    span = np.max(law.isf(_NEGLECTED_TAIL) - lowest)
    if not span < _MOST_THRESHOLDS:
        raise SwjaxError(
            f"Counts with mean {means.max():g} and dispersion {dispersion:g} take too many values to simulate. "
            "Describe the outcome as Continuous."
        )
    # Few table lengths, so that new means seldom compile anew.
    values = lowest + np.arange(next(length for length in (63, 511, _MOST_THRESHOLDS) if length > span))
    below, above = law.cdf(values), law.sf(values)
    return np.where(below < 0.5, ndtri(below), -ndtri(above)), lowest[..., 0]


def _thresholded(trial: Trial, blocks: Blocks, means: Any) -> _Generator:
    """The latent Gaussian that gives each sequence these means and blocks."""
    design, outcome = trial.design, trial.outcome
    first, _, which = design._sequence_rows
    if outcome.family.name == "binomial":
        thresholds, lowest = -ndtri(means)[..., None], np.zeros_like(means)
    else:
        thresholds, lowest = _count_thresholds(means, outcome._variance_scale)
    variance = outcome._variance_scale * outcome.family.variance(means)
    latent, reached = _latent_blocks(blocks, thresholds, variance, design.measured[first])
    averages = latent.individual[which] / design.cell_sizes.max(axis=1)[:, None, None] + latent.shared[which]
    obstacle = None
    if not reached.all():
        obstacle = "these means cannot reach so strong a correlation"
    elif np.linalg.eigvalsh(latent.individual).min() < 1e-9:
        obstacle = "the latent Gaussian that would give each person these correlations is not positive definite"
    elif np.linalg.eigvalsh(averages).min() < 1e-12:
        obstacle = (
            "the latent Gaussian that would give these correlations is not positive definite in clusters so large"
        )
    return _Generator({"blocks": latent, "thresholds": thresholds, "lowest": lowest}, obstacle)


def _chained(trial: Trial, means: Floats) -> _Generator | None:
    design = trial.design
    chance, fresh, icc = _carry_over(*trial._arrays.correlation, means, design.measured[design._sequence_rows.first])
    if not np.all((chance >= 0) & (chance <= 1) & (fresh > 0) & (fresh < 1) & (np.abs(icc) < 1)):
        return None
    unit = np.eye(design.periods)
    fields, obstacle = _thresholded(trial, Blocks._make([unit * (1 - icc[:, None]), unit * icc[:, None]]), fresh)
    return None if obstacle else _Generator(fields | {"carry_over": chance}, None)


def discrete_fields(trial: Trial, blocks: Blocks) -> dict[str, Any]:
    """The fields of a `Population` that give its outcomes their means and correlations."""
    structure, outcome = trial.correlation.structure, trial.outcome
    means = assessment(structure, outcome.family, trial.replace(size=1)._arrays).means
    fields, obstacle = _thresholded(
        trial, jax.tree.map(lambda block: np.tile(block, (len(means), 1, 1)), blocks), means
    )
    if structure is PROPORTIONAL_DECAY and outcome.family.name == "binomial":
        # Zeros rather than None, so that both generators share a compilation.
        fields, obstacle = (obstacle and _chained(trial, means)) or (fields | {"carry_over": 0 * means}, obstacle)
    if obstacle:
        raise SwjaxError(
            f"This trial ({outcome}; {trial.correlation}) cannot be simulated: {obstacle}. Use a weaker correlation, "
            "means that are closer together, or smaller clusters. Its predicted power is not affected."
        )
    return jax.tree.map(lambda rows: rows[trial.design._sequence_rows.which], fields | {"mean": means})
