"""The common designs. Each passes `dropout`, `churn` and `size_cv` on to `Design`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..support.checks import Floats, as_floats, check_whole
from ..support.errors import SwjaxError
from .design import MOST_PERIODS, Design

MOST_CLUSTERS = 1_000_000


def _cluster_counts(name: str, counts: Any) -> list[int]:
    if as_floats(name, counts).ndim != 1 or not 0 < len(counts) <= MOST_PERIODS:
        raise SwjaxError(f"{name} must list the clusters in each sequence, such as [5, 5, 5], not {counts!r:.60}.")
    whole = [check_whole(name, count, 0, MOST_CLUSTERS) for count in counts]
    if not any(whole):
        raise SwjaxError(f"{name} has no clusters. Give at least two sequences a cluster each.")
    return whole


def _two_counts(name: str, counts: Any) -> list[int]:
    pair = _cluster_counts(name, [counts, counts] if as_floats(name, counts).ndim == 0 else counts)
    if len(pair) != 2:
        raise SwjaxError(f"{name} must be one number for both sequences, or two numbers, not {counts!r}.")
    return pair


def _length(name: str, periods: int, least: int) -> int:
    return check_whole(name, periods, least, MOST_PERIODS)


def _switching(since: Any, transition: int) -> Floats:
    """Control, then unmeasured, then treated, from the periods `since` each sequence crossed."""
    return np.select([since < 0, since < transition], [0.0, np.nan], 1.0)


def stepped_wedge(
    clusters_per_step: Sequence[int],
    *,
    size: Any,
    baseline: int = 1,
    periods_per_step: int = 1,
    transition: int = 0,
    **options: float,
) -> Design:
    """After `baseline` periods of control, a group of clusters crosses every `periods_per_step` periods.

    The first `transition` periods after a cluster crosses are not measured. They do not lengthen the trial:
    add a last step of 0 clusters for that.
    """
    counts = _cluster_counts("clusters_per_step", clusters_per_step)
    baseline, length = _length("baseline", baseline, 0), _length("periods_per_step", periods_per_step, 1)
    crossing = baseline + length * np.arange(len(counts))
    since = np.arange(baseline + length * len(counts))[None] - crossing[:, None]
    return Design(np.repeat(_switching(since, _length("transition", transition, 0)), counts, axis=0), size, **options)


def parallel(
    clusters_per_arm: int | Sequence[int], *, size: Any, periods: int = 1, baseline: int = 0, **options: float
) -> Design:
    """Control clusters and then treated ones, over `periods` that follow `baseline` periods of control."""
    baseline = _length("baseline", baseline, 0)
    sequences = np.zeros((2, baseline + _length("periods", periods, 1)))
    sequences[1, baseline:] = 1
    return Design(np.repeat(sequences, _two_counts("clusters_per_arm", clusters_per_arm), axis=0), size, **options)


def crossover(clusters_per_sequence: int | Sequence[int], *, size: Any, periods: int = 2, **options: float) -> Design:
    """Two sequences that swap condition every period. The first starts in control."""
    sequences = (np.arange(2)[:, None] + np.arange(_length("periods", periods, 2))) % 2
    counts = _two_counts("clusters_per_sequence", clusters_per_sequence)
    return Design(np.repeat(sequences, counts, axis=0), size, **options)


def staircase(
    clusters_per_step: Sequence[int],
    *,
    size: Any,
    before: int = 1,
    after: int = 1,
    transition: int = 0,
    **options: float,
) -> Design:
    """A stepped wedge measured only for `before` periods of control and `after` of treatment."""
    counts = _cluster_counts("clusters_per_step", clusters_per_step)
    before, transition = _length("before", before, 1), _length("transition", transition, 0)
    end = transition + _length("after", after, 1)
    since = np.arange(len(counts) - 1 + before + end)[None] - before - np.arange(len(counts))[:, None]
    sequences = np.where((since >= -before) & (since < end), _switching(since, transition), np.nan)
    return Design(np.repeat(sequences, counts, axis=0), size, **options)
