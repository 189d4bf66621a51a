"""Clusters of high leverage, found from the design alone."""

import numpy as np

from ...support.checks import Floats
from ...trial.design import Design, sequence_rows
from ...trial.mean_terms import MeanTerms

_NEGLIGIBLE = 1e-8
_FEWEST_PARAMETERS_FOR_SERIES = 9
_LARGEST_SHARE_FOR_SERIES = 0.4


def _lone_directions(design: Design, terms: MeanTerms) -> dict[int, Floats]:
    """For each cluster that has any: the directions of the coefficients, (p, n), which it alone informs."""
    first, counts, _ = sequence_rows(design)
    time = np.eye(design.periods) if terms.time_basis is None else np.linalg.qr(terms.time_basis).Q

    def information(cluster: int) -> Floats:
        rows = np.hstack([time, terms.columns[cluster]])[design.measured[cluster]]
        return rows.T @ rows

    total, found = sum(map(information, first)), {}
    never_measured = np.diag(np.diag(total) == 0)
    for cluster in first[counts == 1].tolist():
        sizes, directions = np.linalg.eigh(total - information(cluster) + never_measured)
        if sizes[0] < _NEGLIGIBLE:
            found[cluster] = directions[:, sizes < _NEGLIGIBLE]
    return found


def indispensable_clusters(design: Design, terms: MeanTerms) -> list[int]:
    """The clusters, counted from 1, without any one of which the effect cannot be estimated."""
    lone = _lone_directions(design, terms)
    return [cluster + 1 for cluster in lone if np.abs(terms.contrast() @ lone[cluster]).max() > _NEGLIGIBLE**0.5]


def suits_leverage_series(design: Design, terms: MeanTerms) -> bool:
    """The series are faster than an inverse a cluster when there are many coefficients and no leverage is near 1."""
    people = design.cell_sizes.sum(axis=1)
    even = people.max() <= _LARGEST_SHARE_FOR_SERIES * people.sum()
    return len(terms.contrast()) >= _FEWEST_PARAMETERS_FOR_SERIES and bool(even) and not _lone_directions(design, terms)
