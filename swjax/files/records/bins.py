"""Grouping people's own dates, or days, into periods."""

from collections.abc import Hashable, Iterable
from typing import Any, Literal

import numpy as np
import pandas as pd

from ...support.errors import SwjaxError
from ...support.report import counted
from ..tables.cells import as_text
from ..tables.table import Levels, Table
from .chronology import Reading, as_date, readings, whole_days
from .columns import as_list

PeriodBins = Literal["week", "month", "quarter", "year"] | Iterable[Any] | None

_CALENDAR = {"week": "W", "month": "M", "quarter": "Q", "year": "Y"}


def group_into_periods(table: Table, column: Hashable, levels: Levels, bins: PeriodBins) -> Levels:
    """Each period is labelled by its start."""
    entries = whole_days(bins.split(",") if isinstance(bins, str) else as_list(bins))
    unit = _CALENDAR.get(entries[0].lower()) if len(entries) == 1 else None
    kind = "date" if unit else _edges(entries).kind
    kinds = ("date",) if kind == "date" else ("number", "label")
    candidates = [at for found, at in readings(whole_days(levels.labels), table.decimal) if found in kinds]
    if not candidates:
        raise _unreadable(table, column, levels, kind)

    edges = _calendar(np.concatenate(candidates), unit) if unit else _edges(entries).positions
    names = [as_date(edge) if kind == "date" else as_text(edge) for edge in edges]
    places = np.searchsorted(edges, np.array(candidates), "right") - 1
    table.reject(
        column,
        levels.spread(np.ptp(places, axis=0) > 0, False),
        "which could be read in several ways. Write dates as 2024-02-01, or for numbers give decimal=.",
    )
    table.reject(
        column,
        levels.spread(places[0] < 0, False),
        f"which is before {names[0]}, where period_bins= starts. Add an earlier start, or delete such rows.",
    )
    used, codes = np.unique(places[0], return_inverse=True)
    if not unit and (late := levels.spread(places[0] == len(edges) - 1, False)).any():
        raise SwjaxError(
            f"Column {column!r} has {counted(late.sum(), 'row')} from {names[-1]} on, where period_bins= ends. If "
            "they form one more period, add its end to period_bins=. If not, delete those rows."
        )
    return Levels(levels.spread(codes, -1), [names[place] for place in used])


def _edges(entries: list[str]) -> Reading:
    found = [r for r in readings(entries, ".") if r.kind in ("number", "date") and (np.diff(r.positions) > 0).all()]
    if len(entries) < 2 or not found or any((other.positions != found[0].positions).any() for other in found):
        raise SwjaxError(
            "period_bins= takes week, month, quarter or year, or the start of each period and then the day after "
            f"the last one ends, as increasing numbers or dates such as 2024-02-01. It was given {entries}."
        )
    return found[0]


def _calendar(days: np.ndarray, unit: str) -> np.ndarray:
    spans = pd.period_range(*pd.to_datetime([days.min(), days.max()], unit="D"), freq=unit)
    return spans.start_time.to_numpy().astype("datetime64[D]").astype(float)


def _unreadable(table: Table, column: Hashable, levels: Levels, kind: str) -> SwjaxError:
    labels = whole_days(levels.labels)
    odd = (i for i, label in enumerate(labels) if all(r.kind != kind for r in readings([labels[0], label], None)))
    hint = ", such as 2024-02-01 (in a spreadsheet, format the column as dates)" if kind == "date" else ""
    row = (levels.codes == next(odd, 0)).argmax()
    return table.cell_error(column, row, f"but this period_bins= needs {kind}s that are all written alike{hint}.")
