"""A trial as the arrays that the core takes."""

from typing import NamedTuple

import numpy as np

from ..core.model.families import Family
from ..core.model.structures import Structure
from ..core.planning.validity import Validity, validity
from ..core.planning.variance import Plan
from ..support.checks import Floats
from .correlations import Correlation
from .design import Design, DistinctRows
from .outcomes import Outcome


class TrialArrays(NamedTuple):
    plan: Plan
    correlation: Floats
    effect: Floats
    control_mean: Floats
    """(T,)."""
    dispersion: Floats


def cluster_kinds(design: Design) -> DistinctRows:
    """The rows of the plan. Their number must not depend on the sizes' values, or new values would recompile."""
    if np.ndim(design.size) == 0:
        return design._sequence_rows
    each = np.arange(design.clusters)
    return DistinctRows(each, np.ones_like(each), each)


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
    return TrialArrays(
        Plan._make(fields),
        parameter_array(correlation),
        np.asarray(outcome.effect),
        np.broadcast_to(np.asarray(outcome.control_mean), design.periods),
        np.asarray(outcome._variance_scale),
    )


def assess(structure: Structure, family: Family, arrays: TrialArrays) -> Validity:
    plan, correlation, effect, control_mean, _ = arrays
    return validity(plan, structure, correlation, family, effect, control_mean)  # type: ignore[arg-type]
