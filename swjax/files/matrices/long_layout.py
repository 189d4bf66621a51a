"""A schedule or sizes with one row for each cluster and period."""

import re

import numpy as np

from ..records.chronology import readings
from ..records.labels import one_value_each, read_labels, read_periods, without_totals
from ..records.periods import natural_order, unevenness
from ..tables.cells import as_text
from ..tables.choosing import ROWS_SEARCHED_FOR_HEADER
from ..tables.grid import Grid, table_from_grid
from ..tables.reading import doubt
from ..tables.vocabulary import LABEL_HEADER, PERIOD_HEADER, names_a_time
from .layout import NO_COLUMN, Matrix, Reader


def read_long(
    subject: str, grid: Grid, value_header: re.Pattern[str], read: Reader, strata: re.Pattern[str] = NO_COLUMN
) -> Matrix | None:
    """None unless the file has columns for the cluster, the period and the value."""
    head = grid.cells.head(ROWS_SEARCHED_FOR_HEADER).values
    names = next(filter(None, (_roles(row, value_header, strata) for row in head)), None)
    if names is None:
        return None
    table = without_totals(table_from_grid(grid, names), names[:2])
    clusters, periods = read_labels(table, names[0]), read_periods(table, names[1])
    for name, levels in zip(names, (clusters, periods), strict=False):
        table.reject(name, levels.codes < 0, "but each row needs its cluster and its period.")
    values = read(table, names[2])
    matrix = np.full((len(clusters.labels), len(periods.labels)), np.nan)
    matrix[clusters.codes, periods.codes] = values
    differs = ~np.isclose(matrix[clusters.codes, periods.codes], values, rtol=0, equal_nan=True)
    table.reject(names[2], differs, "but a later row gives another value for that cluster and period. Keep one.")
    candidates = readings(periods.labels, None)
    order = natural_order(names[1], periods.labels, candidates, "Number them.")
    labels = [periods.labels[i] for i in order]
    if finding := unevenness(names[1], labels, candidates):
        doubt(subject, finding, "For a period in which no cluster is measured, add a row with NA.")
    column = next((name for name in table.frame.columns if strata.fullmatch(str(name))), None)
    stratum = None if column is None else one_value_each(table, column, clusters, "cluster", read_labels(table, column))
    return Matrix(matrix[:, order], [clusters.labels], labels, stratum and stratum.spread(stratum.labels, "").tolist())


def _roles(row: np.ndarray, value_header: re.Pattern[str], strata: re.Pattern[str]) -> list[str] | None:
    names = [name for name in map(as_text, row) if name and not strata.fullmatch(name)]
    clusters, periods = list(filter(LABEL_HEADER.fullmatch, names)), list(filter(PERIOD_HEADER.fullmatch, names))
    others = [name for name in names if name not in clusters + periods]
    values = list(filter(value_header.fullmatch, others)) or others
    if not (clusters and periods and len(values) == 1) or names_a_time(values[0]):
        return None
    # A sequence or an arm holds several clusters.
    cluster = min(clusters, key=lambda name: bool(re.match("seq|step|wave|group|arm|row|index|unn", name.lower())))
    return [cluster, periods[0], values[0]]
