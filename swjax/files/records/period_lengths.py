"""Person-time that is given as the length of each period, and not as a column."""

from typing import Any

import numpy as np

from ...support.errors import SwjaxError
from ..tables.cells import as_text, listing, loose_key
from ..tables.numerals import parse_number
from ..tables.table import Table
from .columns import as_list
from .periods import Periods


def known_lengths(table: Table, given: Any) -> np.ndarray | None:
    """None unless every entry is a number. Columns whose names are those numbers come first."""
    entries = as_list(given)
    lengths = np.array([parse_number(as_text(entry), ".") for entry in entries])
    if not entries or np.isnan(lengths).any() or all(table.find(entry) is not None for entry in entries):
        return None
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        raise SwjaxError(f"The lengths of the periods in person_time= must be above 0, not {listing(entries)}.")
    return lengths


def lengths_by_row(lengths: np.ndarray, periods: Periods, wide_periods: list[str]) -> np.ndarray:
    """The list may hold the periods without data too, if the user named them."""
    if len(lengths) == 1:
        return np.full(len(periods.codes), lengths[0])
    labels = list(map(as_text, periods.labels))
    found = list(map(loose_key, labels))
    for listed in (wide_periods, periods.stated, labels):
        keys = [loose_key(label) for label in listed]
        if len(keys) == len(lengths) and set(found) <= set(keys):
            return lengths[[keys.index(key) for key in found]][periods.codes]
    raise SwjaxError(
        f"person_time= has {len(lengths)} lengths, but {len(found)} periods have data: {listing(periods.labels, 30)}. "
        "Give one length for each, in time order."
    )
