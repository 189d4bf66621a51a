"""Whether the data can support the model at all."""

import numpy as np

from ..core.model.families import GAUSSIAN, Family
from ..core.model.structures import Structure
from ..files.records.rows import Records
from ..support.errors import SwjaxError
from ..trial.consistency import check_estimable
from ..trial.design import contrasts_treatment

MOST_GIGABYTES = 8
_COLLINEAR = 1e-10


def check_memory(numbers: float) -> None:
    if (gigabytes := 8 * float(numbers) / 1e9) > MOST_GIGABYTES:
        raise SwjaxError(
            f"This fit would need about {gigabytes:,.0f} GB of memory, and the limit is {MOST_GIGABYTES} GB. Check "
            "that period= and cluster= name the right columns, or merge periods."
        )


def cell_table(records: Records, values: np.ndarray | None = None) -> np.ndarray:
    """Sums by cluster and period. Without values, the number of rows."""
    shape = len(records.cluster_labels), len(records.period_labels)
    check_memory(4 * shape[0] * shape[1])
    return np.bincount(records.cluster * shape[1] + records.period, values, shape[0] * shape[1]).reshape(shape)


def check_model(records: Records, structure: Structure, family: Family) -> None:
    for name in {"treatment", *map(str, records.period_labels)}.intersection(records.covariate_names):
        raise SwjaxError(f"Covariate {name!r} has the name of another coefficient. Rename its column.")
    rows, people = cell_table(records), cell_table(records, records.trials)
    if len(rows) < 2:
        raise SwjaxError("The data have only one cluster. Check that cluster= names the unit of randomisation.")
    schedule = np.zeros(rows.shape)
    schedule[records.cluster, records.period] = records.treatment
    if not contrasts_treatment(schedule, rows > 0):
        raise SwjaxError(
            "The effect is confounded with time: in every period, all clusters have the same treatment. Check "
            "that treatment= names the condition of each cluster in each period."
        )
    check_estimable(
        structure,
        same_period=people.max() > 1,
        across_periods=(rows > 0).sum(axis=1).max() > 1,
        same_person=records.person is not None and records.person.max() + 1 < len(records.person),
    )
    _check_columns(records, family)


def _check_columns(records: Records, family: Family) -> None:
    """Eliminate the periods and then each column in turn, and see what is left of the next."""
    names = ["treatment", *records.covariate_names]
    columns = np.column_stack([records.treatment, records.covariates, records.outcome - records.outcome.mean()])
    levels = np.einsum("ij,ij->j", columns, columns)
    spreads = columns.var(axis=0) * len(columns)
    for column in columns.T:
        column -= (np.bincount(records.period, column) / np.bincount(records.period))[records.period]
    left = columns.T @ columns
    for k, name in enumerate(names):
        if left[k, k] <= _COLLINEAR * spreads[k] + 1e-24 * levels[k]:
            raise SwjaxError(
                f"Covariate {name!r} is constant, or collinear with the periods, the treatment and the covariates "
                "before it, so its effect cannot be told from theirs. Remove it from covariates=."
            )
        if left[k, k] <= _COLLINEAR * levels[k]:
            raise SwjaxError(
                f"Covariate {name!r} varies too little for its size to be fitted accurately. Subtract a typical "
                "value from it."
            )
        left = left - np.outer(left[k], left[k] / left[k, k])
    if family == GAUSSIAN and (np.ptp(records.outcome) == 0 or left[-1, -1] <= 1e-13 * levels[-1]):
        raise SwjaxError(
            "The periods, treatment and covariates explain the outcome exactly, so no variance is left to estimate. "
            "Check that outcome= names the right column."
        )
