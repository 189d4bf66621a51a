"""A trial as the arrays that the core takes."""

from typing import Any

import numpy as np

from ..core.planning.plan import Plan
from ..core.planning.truth import TrialArrays
from ..numpy_maths.exposure import effect_shares
from ..numpy_maths.rows import DistinctRows, distinct_rows
from ..support.checks import Floats
from .correlations import Correlation
from .design import Design, sequences_by_stratum, stratum_codes
from .outcomes import Outcome, effect_variation, person_time, variance_scale


def cluster_kinds(design: Design) -> DistinctRows:
    """The rows of the plan. Their number must not depend on the sizes' values, or new values would recompile."""
    if np.ndim(design.size) == 0:
        return sequences_by_stratum(design)
    each = np.arange(design.clusters)
    return DistinctRows(each, np.ones_like(each), each)


def identical_clusters(design: Design) -> DistinctRows:
    """The clusters that share their sequence, their stratum and their sizes."""
    if np.ndim(design.size) == 0:
        return sequences_by_stratum(design)
    return distinct_rows(np.column_stack([design.schedule, design.cell_sizes, stratum_codes(design)]))


def plan_counts(design: Design, identical: DistinctRows, counts: Any) -> Any:
    """From a count for each set of identical clusters to one for each row of the plan. The set's first row takes it."""
    rows = cluster_kinds(design)
    spread = np.zeros(len(rows.first), int)
    spread[rows.which[identical.first]] = counts
    return spread


def parameter_array(correlation: Correlation) -> Floats:
    return np.array(list(correlation.parameters.values()), dtype=float)


def to_arrays(design: Design, correlation: Correlation, outcome: Outcome) -> TrialArrays:
    first, counts, _ = cluster_kinds(design)
    options = (np.asarray(value) if value else None for value in (design.dropout, design.churn, design.size_cv))
    fields = (
        np.nan_to_num(design.schedule[first]),
        design.cell_sizes[first],
        counts.astype(float),
        design.measured[first].argmax(axis=1),
        *options,
    )
    variation = effect_variation(outcome)
    arrays = (
        Plan._make(fields),
        parameter_array(correlation),
        np.asarray(outcome.effect),
        np.broadcast_to(np.asarray(outcome.control_mean), design.periods),
        np.asarray(variance_scale(outcome)),
        effect_shares(design.schedule[first], outcome.ramp) if outcome.ramp else None,
        np.array(variation) if variation[0] else None,
        None if person_time(outcome) == 1 else np.asarray(person_time(outcome)),
        np.asarray(float(design.subclusters)) if design.subclusters else None,
    )
    return TrialArrays._make(arrays)
