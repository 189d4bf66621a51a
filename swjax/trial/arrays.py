"""A trial as the arrays that the core takes."""

from typing import NamedTuple

import numpy as np

from ..core.model.families import Family
from ..core.model.structures import Structure
from ..core.planning.validity import Validity, validity
from ..core.planning.variance import Plan
from ..support.checks import Floats
from .correlations import Correlation
from .design import Design, DistinctRows, sequence_rows
from .mean_terms import effect_shares
from .outcomes import Outcome, effect_variation, variance_scale


class TrialArrays(NamedTuple):
    plan: Plan
    correlation: Floats
    effect: Floats
    control_mean: Floats
    """(T,)."""
    dispersion: Floats
    shares: Floats | None = None
    """Under a ramp, the share of the effect in each cell of the plan."""
    effect_variation: Floats | None = None
    """`effect_sd` and `effect_correlation`, if the effect varies by cluster."""


def cluster_kinds(design: Design) -> DistinctRows:
    """The rows of the plan. Their number must not depend on the sizes' values, or new values would recompile."""
    if np.ndim(design.size) == 0:
        return sequence_rows(design)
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
    variation = effect_variation(outcome)
    return TrialArrays(
        Plan._make(fields),
        parameter_array(correlation),
        np.asarray(outcome.effect),
        np.broadcast_to(np.asarray(outcome.control_mean), design.periods),
        np.asarray(variance_scale(outcome)),
        effect_shares(design.schedule[first], outcome.ramp) if outcome.ramp else None,
        np.array(variation) if variation[0] else None,
    )


def assess(structure: Structure, family: Family, arrays: TrialArrays) -> Validity:
    plan, correlation, effect, control_mean = arrays[:4]
    if arrays.shares is not None:
        plan = plan._replace(schedule=arrays.shares)  # type: ignore[arg-type]
    return validity(plan, structure, correlation, family, effect, control_mean)  # type: ignore[arg-type]
