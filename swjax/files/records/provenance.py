"""The DataFrame that `read_data` returns, and what it tells `fit` beside its five columns.

Whatever changes a result is in a column, which survives merging and saving. Without `attrs`, a message is
worded less well, or a doubt is raised again.
"""

import zlib
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from ...messages.errors import SwjaxError
from ..tables.cells import as_text, is_number, plain_labels
from ..tables.reading import doubt, note
from ..tables.table import Levels, Table
from .labels import one_value_each, sort_levels
from .periods import Periods

ATTRIBUTE = "swjax"
EXPOSURE_COLUMN = "periods_exposed"
TIME_COLUMN = "true_period_time"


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


class Provenance(TypedDict, total=False):
    origin: tuple[str, int, int, int] | None  # see row_origin
    decimal: str | None
    separator: str | None
    treatment_coding: dict[str, float]
    treatment_source: str  # "declared arm", "one column" of a wide file, "steps" that count from 1, or a column's name
    period_order: list[str]  # if the user stated it
    wide_periods: list[str]  # in the order of a wide file's columns
    as_written: list[str]
    notes: list[str]  # on how the file was read
    named: dict[str, list[str]]  # the columns in covariates= and trials=, which fit needs to be given too


def row_origin(table: Table, frame: pd.DataFrame, repeats: int) -> tuple[str, int, int, int] | None:
    """What names a row by its line in the file, for as long as the rows stay as they are."""
    first = int(table.row_labels[0])
    if table.row_labels[-1] != first + (len(frame) - 1) // repeats:
        return None
    return table.row_word, first, repeats, _checksum(frame)


def _checksum(frame: pd.DataFrame) -> int:
    return zlib.crc32(pd.util.hash_pandas_object(frame["y"], index=False).to_numpy().tobytes())


def of_source(source: Any) -> Provenance:
    return source.attrs.get(ATTRIBUTE, {}) if isinstance(source, pd.DataFrame) else {}


def restore(table: Table, source: Any) -> Provenance:
    """Lets the table name its rows, and read its text, as the file's table did."""
    if known := of_source(source):
        if (origin := known["origin"]) and "y" in source and origin[3] == _checksum(source):
            table.row_word, table.row_labels = origin[0], pd.Index(origin[1] + np.arange(len(source)) // origin[2])
        table.decimal, table.separator = table.decimal or known["decimal"], known["separator"]
    return known


def check_unused(known: Provenance, used: Mapping[str, Any], outcome: Hashable) -> None:
    for option, names in known.get("named", {}).items():
        if names and not used[option]:
            finding = f"read_data was given {option}={names}, but this fit was not."
            if option == "trials":
                doubt(outcome, finding, "Give trials= to fit too.")
            else:
                note(finding)


def stated_order(known: Provenance, table: Table, column: Hashable) -> list[str] | None:
    """The column's own order, if the user gave it: it then needs no second look."""
    series = table.series(column)
    if not known.get("period_order") or not (series.dtype.kind in "iuf" or series.dtype == "category"):
        return None
    order = list(map(as_text, series.astype("category").cat.categories))
    return order if order == known["period_order"] else None


def stated_coding(known: Provenance, coding: dict[str, float]) -> dict[str, float]:
    """The labels that the file had, in place of the numbers that they became."""
    earlier = known.get("treatment_coding", {})
    return earlier if set(earlier.values()) == set(coding.values()) else coding


def stored_times(table: Table, period: Hashable) -> dict[Any, float] | None:
    if TIME_COLUMN not in table.frame.columns:
        return None
    periods, (codes, distinct) = table.levels(period), pd.factorize(table.numbers(TIME_COLUMN))
    codes = one_value_each(table, TIME_COLUMN, periods, "period", Levels(codes, list(distinct))).codes
    return {label: distinct[code] for label, code in zip(periods.labels, codes, strict=True) if code >= 0}


def stored_exposure(table: Table, rows: np.ndarray, treatment: np.ndarray) -> np.ndarray | None:
    """None too if the treatment has been changed since, so that the two disagree."""
    if EXPOSURE_COLUMN not in table.frame.columns:
        return None
    exposure = table.numbers_and_text(EXPOSURE_COLUMN)[0][rows]
    agrees = np.where(treatment > 0, (exposure >= 1) & (exposure == np.round(exposure)), exposure == 0).all()
    return exposure.astype(int) if agrees else None
