"""Dates and value labels, which mean the same whichever format stored them."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .cells import UNREADABLE, as_text
from .table import Table


class Stored(NamedTuple):
    values: pd.Series
    labels: Mapping[Any, str] | None = None


def typed_table(names: Sequence[Hashable], read: Callable[[int], Stored], rows: int) -> Table:
    """`read` takes a column's position. A column that it cannot read is an error only once it is used."""
    columns, beneath = {}, {}
    for position, name in enumerate(names):
        try:
            values, labels = read(position)
        except Exception:  # each library has its own exceptions
            values, labels = pd.Series([UNREADABLE] * rows), None
        columns[position] = _with_labels(values, labels) if labels else values
        if columns[position] is not values and values.dtype.kind in "iuf":
            beneath[name] = values.to_numpy(float, na_value=np.nan)
    frame = pd.DataFrame(columns).set_axis(pd.Index(names), axis=1)
    return Table(frame, pd.RangeIndex(1, len(frame) + 1), stored_numbers=beneath)


def _with_labels(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Categories in the order of the values beneath them. Labels that do not tell the values apart are not used."""
    codes, values = pd.factorize(column, sort=True)
    names = pd.Index([labels.get(value, as_text(value)) for value in values])
    if not names.is_unique or labels.keys().isdisjoint(values):
        return column
    return pd.Series(pd.Categorical.from_codes(codes, names, ordered=True))


def as_dates(counts: pd.Series, origin: str, unit: Any, step: float = 1) -> pd.Series:
    """The dates that lie `counts` steps after the origin. A count beyond the calendar, such as Inf, stays a number."""
    start, offsets = np.datetime64(origin, unit), counts.to_numpy(float, na_value=np.nan) * step
    low, high = (np.array(["0001-01-01", "9999-12-31"], f"M8[{unit}]") - start).astype(float)
    inside = (offsets >= low) & (offsets <= high)
    dates = start + np.floor(np.where(inside, offsets, 0)).astype(np.int64).astype(f"m8[{unit}]")
    column = pd.Series(dates.astype("M8[ms]")).where(inside)
    return column if (inside | np.isnan(offsets)).all() else column.astype(object).where(inside, counts)
