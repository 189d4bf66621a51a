"""Rows as tables of clusters by periods."""

import numpy as np

from ..core.model.families import Family
from ..files.records.records import Records


def cell_table(records: Records, values: np.ndarray | None = None) -> np.ndarray:
    """Sums by cluster and period. Without values, the number of rows."""
    shape = len(records.cluster_labels), len(records.period_labels)
    return np.bincount(records.cluster * shape[1] + records.period, values, shape[0] * shape[1]).reshape(shape)


def people_by_row(records: Records) -> np.ndarray | None:
    """How many people each row sums up, or None if each row is one person."""
    return records.people if records.trials is None else records.trials


def outcome_totals(records: Records, level: float = 0.0) -> np.ndarray:
    """The sum of each row's outcomes, with `level` taken from each."""
    return (records.outcome - level) * (1 if records.people is None else records.people)


def likelihood_constant(records: Records, family: Family) -> float:
    """The part of the rows' log-likelihood that depends on no parameter, and that the core leaves out."""
    people = people_by_row(records)
    return float(np.sum(family.distribution.log_ways(outcome_totals(records), 1 if people is None else people)))


def spans_periods(records: Records) -> bool:
    """Whether some cluster is measured in two periods."""
    return bool((cell_table(records) > 0).sum(axis=1).max() > 1)
