"""The columns of a table as the pandas columns that `read_data` returns."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...support.errors import SwjaxError
from ..tables.cells import as_text, plain_labels
from ..tables.numerals import is_number
from ..tables.table import Levels, Table
from .labels import sort_levels
from .periods import Periods


def as_labels(levels: Levels) -> Any:
    """Numbers where that loses nothing, and text otherwise."""
    labels = pd.Series(plain_labels(levels.labels))
    if labels.dtype.kind == "i" and (levels.codes < 0).any():
        labels = labels.astype("Int64")
    return labels.reindex(levels.codes).array


def as_periods(periods: Periods) -> Any:
    """Increasing numbers keep their own order. Anything else becomes ordered categories."""
    labels = list(map(as_text, periods.labels))
    order = periods.stated or labels
    if not isinstance(periods.labels[0], str) and order == labels and periods.labels == sorted(periods.labels):
        return as_labels(Levels(periods.codes, labels))
    codes = np.append([order.index(label) for label in labels], -1)[periods.codes]
    return _as_categories(Levels(codes, order), ordered=True)


def assembled(
    table: Table, made: dict[Hashable, Any], replaced: list[Hashable], forced: list[Hashable]
) -> pd.DataFrame:
    """The five columns of `fit`, and then the source's others, renamed where a name is taken."""
    columns = {name: made[name] for name in ("cluster", "individual", "period", "treatment", "y") if name in made}
    for place, name in enumerate(table.frame.columns):
        if name in replaced:
            continue
        alone = replace(table, frame=table.frame.iloc[:, [place]]) if list(table.frame).count(name) > 1 else table
        free = name
        while free in columns or free in made:
            free = f"{free}_source"
        columns[free] = _typed_column(alone, name, name in forced)
    return pd.DataFrame(columns | made)


def _as_categories(levels: Levels, ordered: bool) -> pd.Categorical:
    return pd.Categorical.from_codes(levels.codes, pd.Index(plain_labels(levels.labels)), ordered=ordered)


def _typed_column(table: Table, column: Hashable, categorical: bool) -> Any:
    """Text that is all numbers becomes numbers. Anything doubtful stays text, for `fit` to judge if it is used."""
    series = table.series(column)
    is_categorical = isinstance(series.dtype, pd.CategoricalDtype)
    if categorical and not is_categorical:
        return _as_categories(sort_levels(table.levels(column)), ordered=False)
    if column in table.stored_numbers and not categorical and any(map(is_number, table.levels(column).labels)):
        return table.stored_numbers[column]
    if is_categorical or series.dtype.kind in "biufmM":
        return series.array
    try:
        levels = table.levels(column)
        values, is_text = table.numbers_and_text(column)
    except SwjaxError:
        return series.array
    if is_text.any() or all(label.isdigit() for label in levels.labels):
        return as_labels(levels)
    return np.asarray(values)
