"""The common designs."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from ..messages.errors import Floats, SwjaxError, as_floats, check_whole
from .design import MOST_CLUSTERS, MOST_PERIODS, Design, check_cells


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


def _design(sequences: Floats, counts: list[int], size: Any, *options: Any) -> Design:
    """`options` are the next fields of `Design`, in its order."""
    check_cells(sum(counts), sequences.shape[1])
    names = [field.name for field in fields(Design) if field.kw_only]
    return Design(np.repeat(sequences, counts, axis=0), size, **dict(zip(names, options, strict=False)))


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
    dropout: float = 0.0,
    churn: float = 0.0,
    size_cv: float = 0.0,
    subclusters: int | None = None,
    strata: Any = None,
) -> Design:
    """A design in which all clusters start in control, and cross to the treatment in steps.

    Args:
        clusters_per_step: How many clusters cross to the treatment at each step.
        size: The people in a cluster-period, as in `Design`.
        baseline: The periods before the first step.
        periods_per_step: The periods from one step to the next.
        transition: The periods after a cluster crosses that are not measured. They do not lengthen the trial. To
            lengthen it, add a last step of 0 clusters.
        dropout, churn, size_cv, subclusters, strata: As in `Design`. The clusters are in the order of their sequences.

    Returns:
        A `Design`.

    Examples:
        >>> import swjax as sw
        >>> sw.stepped_wedge([5, 5, 5], size=22)
        Design(15 clusters x 4 periods, size=22)
    """
    counts = _cluster_counts("clusters_per_step", clusters_per_step)
    baseline, length = _length("baseline", baseline, 0), _length("periods_per_step", periods_per_step, 1)
    crossing = baseline + length * np.arange(len(counts))
    since = np.arange(baseline + length * len(counts))[None] - crossing[:, None]
    sequences = _switching(since, _length("transition", transition, 0))
    return _design(sequences, counts, size, dropout, churn, size_cv, subclusters, strata)


def parallel(
    clusters_per_arm: int | Sequence[int],
    *,
    size: Any,
    periods: int = 1,
    baseline: int = 0,
    dropout: float = 0.0,
    churn: float = 0.0,
    size_cv: float = 0.0,
    subclusters: int | None = None,
    strata: Any = None,
) -> Design:
    """A design with a control arm and a treated arm.

    Args:
        clusters_per_arm: One number for both arms, or the control and the treated number.
        size: The people in a cluster-period, as in `Design`.
        periods: The periods in which the second arm is treated.
        baseline: Earlier periods, in which both arms are in control.
        dropout, churn, size_cv, subclusters, strata: As in `Design`. The clusters are in the order of their sequences.

    Returns:
        A `Design`.

    Examples:
        >>> import swjax as sw
        >>> sw.parallel(8, size=30, baseline=1).sequences.tolist()
        [[0.0, 0.0], [0.0, 1.0]]
    """
    baseline = _length("baseline", baseline, 0)
    sequences = np.zeros((2, baseline + _length("periods", periods, 1)))
    sequences[1, baseline:] = 1
    counts = _two_counts("clusters_per_arm", clusters_per_arm)
    return _design(sequences, counts, size, dropout, churn, size_cv, subclusters, strata)


def crossover(
    clusters_per_sequence: int | Sequence[int],
    *,
    size: Any,
    periods: int = 2,
    dropout: float = 0.0,
    churn: float = 0.0,
    size_cv: float = 0.0,
    subclusters: int | None = None,
    strata: Any = None,
) -> Design:
    """A design with two sequences that swap their condition in every period. The first starts in control.

    Args:
        clusters_per_sequence: One number for both sequences, or two numbers.
        size: The people in a cluster-period, as in `Design`.
        periods: The number of periods.
        dropout, churn, size_cv, subclusters, strata: As in `Design`. The clusters are in the order of their sequences.

    Returns:
        A `Design`.

    Examples:
        >>> import swjax as sw
        >>> sw.crossover(6, size=30).sequences.tolist()
        [[0.0, 1.0], [1.0, 0.0]]
    """
    sequences = (np.arange(2)[:, None] + np.arange(_length("periods", periods, 2))) % 2
    counts = _two_counts("clusters_per_sequence", clusters_per_sequence)
    return _design(sequences, counts, size, dropout, churn, size_cv, subclusters, strata)


def staircase(
    clusters_per_step: Sequence[int],
    *,
    size: Any,
    before: int = 1,
    after: int = 1,
    transition: int = 0,
    dropout: float = 0.0,
    churn: float = 0.0,
    size_cv: float = 0.0,
    subclusters: int | None = None,
    strata: Any = None,
) -> Design:
    """A stepped wedge in which each cluster is measured only around the time at which it crosses.

    Args:
        clusters_per_step: How many clusters cross to the treatment at each step.
        size: The people in a cluster-period, as in `Design`.
        before: The periods that are measured in control.
        after: The periods that are measured under treatment.
        transition: The periods between those, which are not measured.
        dropout, churn, size_cv, subclusters, strata: As in `Design`. The clusters are in the order of their sequences.

    Returns:
        A `Design`.

    Examples:
        >>> import swjax as sw
        >>> sw.staircase([4, 4], size=30).sequences.tolist()
        [[0.0, 1.0, nan], [nan, 0.0, 1.0]]
    """
    counts = _cluster_counts("clusters_per_step", clusters_per_step)
    before, transition = _length("before", before, 1), _length("transition", transition, 0)
    end = transition + _length("after", after, 1)
    since = np.arange(len(counts) - 1 + before + end)[None] - before - np.arange(len(counts))[:, None]
    sequences = np.where((since >= -before) & (since < end), _switching(since, transition), np.nan)
    return _design(sequences, counts, size, dropout, churn, size_cv, subclusters, strata)
