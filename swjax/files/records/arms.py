"""The treatment in a parallel trial, from each cluster's arm."""

from contextlib import suppress

import numpy as np
import pandas as pd

from ...support.checks import check_whole
from ...support.errors import SwjaxError
from ..tables.cells import as_text
from ..tables.reading import doubt
from ..tables.table import Levels, Table
from .columns import Columns
from .labels import one_value_each, read_labels
from .measurements import read_treatment
from .periods import Periods


def treatment_from_arm(table: Table, columns: Columns, arms: np.ndarray, periods: Periods, baseline: int) -> np.ndarray:
    """`arms` is the column, read as a treatment. A period that the user listed counts even if it has no data."""
    column, labels = columns["arm"][0], list(map(as_text, periods.labels))
    places = np.array([(periods.stated or labels).index(label) for label in labels])
    if check_whole("baseline", baseline, 0) > places[-1]:
        raise SwjaxError(f"baseline={baseline} leaves no period under treatment. Give the number of untreated periods.")
    clusters, (codes, shares) = read_labels(table, columns["cluster"][0]), pd.factorize(arms)
    by_cluster = one_value_each(table, column, clusters, "cluster", Levels(codes, list(shares))).spread(shares, np.nan)
    arms = clusters.spread(by_cluster, np.nan)
    treatment = arms * np.append(places >= baseline, np.nan)[periods.codes]
    recorded = treatment
    with suppress(SwjaxError):  # there need be no such column
        recorded = treatment if table.find("treatment") == column else read_treatment(table, "treatment")
    if all((np.abs(recorded - ours) > 0).any() for ours in (treatment, arms)):
        finding = f"Column 'treatment' differs from what the column {column!r} gives with baseline={baseline}."
        doubt(column, finding, "Correct baseline=, or leave out arm= to use that column.")
    return treatment
