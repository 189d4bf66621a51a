"""The level between the cluster and the person."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ...support.errors import SwjaxError
from ..tables.table import Levels


def subcluster_codes(
    column: Hashable, subclusters: Levels, clusters: np.ndarray, cluster_labels: list[Any]
) -> np.ndarray:
    """Numbers that are unique across the clusters, and in their order.

    Labels restart if at least half of the subclusters share theirs, or if each of three or more clusters has one that
    does.
    """
    labels = len(subclusters.labels)
    pairs, codes = np.unique(clusters.astype(np.int64) * labels + subclusters.codes, return_inverse=True)
    owner, label = np.divmod(pairs, labels)
    shared = np.bincount(label)[label] > 1
    everywhere = len(np.unique(owner[shared])) == len(cluster_labels) > 2
    if shared.any() and not (everywhere or 2 * shared.sum() >= len(pairs)):
        stray = label[shared][0]
        first, second = (cluster_labels[k] for k in owner[label == stray][:2])
        raise SwjaxError(
            f"Subcluster {subclusters.labels[stray]!r} of column {column!r} is in cluster {first!r} and in cluster "
            f"{second!r}, but most other labels are in one cluster only. Correct the rows that are wrong. If these "
            "are two subclusters, give them different labels."
        )
    return codes
