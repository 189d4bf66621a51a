"""The level between the cluster and the person."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...support.errors import SwjaxError
from ..tables.cells import as_text
from ..tables.table import Levels
from .records import Records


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


def check_people_stay(columns: Mapping[str, Hashable], records: Records, individuals: Levels) -> None:
    """People's labels may restart in each subcluster. Then some label occurs twice in a period of a cluster."""
    rows = pd.DataFrame({"cluster": records.cluster, "label": individuals.codes, "period": records.period})
    homes = rows.assign(subcluster=records.subcluster).drop_duplicates(["cluster", "label", "subcluster"])
    movers = homes[homes.duplicated(["cluster", "label"])]
    if len(movers) and not rows.duplicated().any():
        cluster, label = movers.iloc[0][["cluster", "label"]]
        raise SwjaxError(
            f"Person {as_text(individuals.labels[label])!r} of cluster {records.cluster_labels[cluster]!r} "
            f"changes subcluster in column {columns['subcluster']!r}, and each person must stay in one. Give each "
            "person one subcluster for the whole trial, or leave out subcluster=. If these are different people, "
            f"give them different labels in column {columns['individual']!r}."
        )
