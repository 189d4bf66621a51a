"""Each cluster's time under treatment, from a column with its arm or with its first treated period."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd

from ...messages.errors import SwjaxError, check_whole
from ..tables.cells import as_text, listing, loose_key
from ..tables.reading import doubt
from ..tables.table import Levels, Table
from .chronology import Reading, as_date, readings, whole_days
from .columns import Columns, period_names
from .doubts import doubt_of_new_year
from .labels import one_value_each, read_labels, read_periods
from .measurements import check_coded_labels, read_treatment
from .periods import Periods
from .provenance import EXPOSURE_COLUMN

_NEVER = ("never", "none", "inf", "control")

# For each crossover, its first treated period's place in the calendar, and whether it falls in the course of a period.
_Starts = tuple[np.ndarray, np.ndarray]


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


def treatment_from_crossover(
    table: Table, columns: Columns, periods: Periods, recorded: np.ndarray | None
) -> dict[Hashable, np.ndarray]:
    """The treatment and the exposure of each row. A treatment that was `recorded` too is kept, and must agree."""
    column, clusters = columns["crossover"][0], read_labels(table, columns["cluster"][0])
    placed = (clusters.codes >= 0) & (periods.codes >= 0)
    finding = doubt_of_new_year(periods._replace(codes=periods.codes[placed]), clusters.codes[placed])
    if finding and not periods.stated:
        raise SwjaxError(f"{finding} Give the true order with period_order=.")
    by_cell = _exposure_table(table, column, clusters, periods, _aliases(table, columns, periods))
    exposure = np.where(placed, by_cell[clusters.codes, periods.codes], np.nan)
    if recorded is None:
        return {"treatment": np.minimum(exposure, 1), EXPOSURE_COLUMN: exposure}
    table.reject(
        column,
        ((recorded > 0) & (exposure == 0)) | ((recorded == 0) & (exposure > 0)),
        f"which contradicts the treatment in that row. Correct one of them, or delete the column "
        f"{columns['treatment'][0]!r} to use the crossover alone.",
    )
    return {EXPOSURE_COLUMN: exposure}


def _aliases(table: Table, columns: Columns, periods: Periods) -> dict[str, str]:
    """Crossovers as the periods are now written: y_2 is period 2 of a wide file, and grouped dates are ISO dates."""
    if len(names := columns["outcome"]) > 1:
        return dict(zip(map(str, names), period_names(names), strict=True))
    dates = read_periods(table, columns["period"][0]).labels
    if not periods.are_dates or set(dates) == set(map(as_text, periods.labels)):
        return {}
    # People's own dates show whether 01/02/2024 is in January or in February.
    values = [label for label in table.levels(columns["crossover"][0]).labels if label.lower() not in _NEVER]
    found = readings(whole_days(values + dates), None)
    if len(found) != 1:
        return {}
    return dict(zip(values, map(as_date, found[0].positions), strict=False))


def _exposure_table(
    table: Table, column: Hashable, clusters: Levels, periods: Periods, aliases: Mapping[str, str]
) -> np.ndarray:
    """Clusters x periods: 0 under control, and 1 in the first treated period, whether it was measured or not."""
    crossings = one_value_each(table, column, clusters, "cluster", read_periods(table, column))
    if (blank := crossings.codes < 0).all():
        raise SwjaxError(f"Column {column!r} is empty. It must give each cluster's first treated period or date.")
    if blank.any():
        finding = f"Column {column!r} is blank for {_those(clusters, blank)}, which would stay under control."
        doubt(column, finding, "Fill in their crossovers, or write 'never'.")
    timed = [label for label in periods.labels if not isinstance(label, str)]
    check_coded_labels(table, column, table.levels(column), np.arange(len(table.frame)), "crossover period", timed)
    values = [aliases.get(label, label) for label in crossings.labels]
    crosses = np.array([value.lower() not in _NEVER for value in values])
    starts = _starts(column, periods, [value for value in values if value.lower() not in _NEVER], table.decimal)
    first, inside = np.full(len(values), np.inf), np.zeros(len(values), bool)
    first[crosses], inside[crosses] = starts
    if (partly := crossings.spread(inside, False)).any():
        doubt(
            column,
            f"In column {column!r}, the crossover of {_those(clusters, partly)} falls after the start of a period, so "
            "the first period with a later label would count as the first treated.",
            "If that is wrong, give the label of the first treated period.",
        )
    return np.maximum(periods.calendar - crossings.spread(first, np.inf)[:, None] + 1, 0)


def _those(clusters: Levels, chosen: np.ndarray) -> str:
    return f"the clusters {listing([clusters.labels[i] for i in np.flatnonzero(chosen)], 6)}"


def _starts(column: Hashable, periods: Periods, values: list[str], decimal: str | None) -> _Starts:
    labels = list(map(as_text, periods.labels))
    places = dict(zip(labels, periods.calendar.tolist(), strict=True))
    if periods.stated and np.array_equal(np.diff([periods.stated.index(x) for x in labels]), np.diff(periods.calendar)):
        # A period that the user listed may have no data.
        places = {label: place - periods.stated.index(labels[0]) for place, label in enumerate(periods.stated)}
    loose = {loose_key(label): place for label, place in places.items()}
    named = [places.get(value, loose.get(loose_key(value))) for value in values]
    if None not in named:
        return np.array(named, float), np.zeros(len(values), bool)

    found = [_place(column, periods.calendar, *pair) for pair in _common_scales(labels, values, decimal)]
    if found and all(np.array_equal(found[0][0], other[0]) for other in found):
        return found[0]
    reason = "could be read in several ways (2024-02-01 is unambiguous)" if found else "is not one of the periods"
    raise SwjaxError(
        f"Column {column!r} has {values[named.index(None)]!r}, which {reason}. Give each cluster's first treated "
        f"period as one of {listing(periods.labels, 30)}, or 'never'."
    )


def _common_scales(periods: list[str], values: list[str], decimal: str | None) -> list[tuple[Reading, np.ndarray]]:
    """Each way to put the periods and the crossovers on one axis."""
    count = len(periods)
    pairs = [(Reading(kind, at[:count]), at[count:]) for kind, at in readings(periods + values, decimal)]
    if not pairs:  # they are written in different ways
        own = readings(periods, decimal) or [Reading("number", np.arange(1.0, count + 1))]  # words count from 1
        kinds = {("date", "date"), ("label", "number"), ("number", "number"), ("number", "label")}
        pairs = [(a, b.positions) for a, b in product(own, readings(values, decimal)) if (a.kind, b.kind) in kinds]
    return [(own, at) for own, at in pairs if own.kind != "rank" and (np.diff(own.positions) > 0).all()]


def _place(column: Hashable, clock: np.ndarray, periods: Reading, crossings: np.ndarray) -> _Starts:
    at = periods.positions
    if periods.kind in ("number", "label") and at[0] > 0 and (crossings <= 0).any():
        raise SwjaxError(
            f"Column {column!r} has {crossings.min():g}, which could mean never or from the start. "
            "Write 'never', or the first treated period."
        )
    if periods.are_month_ends() and len(at) > 1:
        # Such a period began on the first day of a month, so time is counted in months from there.
        ends, months = (days.astype("M8[D]").astype("M8[M]").astype(float) for days in (at, crossings))
        length = np.diff(ends).min()
        late = (months - ends[0] - 1) % length
        opens = (late == 0) & (months.astype("M8[M]") == crossings.astype("M8[D]"))
        first, _ = _place(column, clock, Reading("month", ends), months - late + length - 1)
        return first, ~opens & ~np.isin(crossings, at)
    gaps = np.diff(at) if len(at) > 1 else np.ones(1)
    # The tenth allows for months of different lengths.
    before = np.floor(np.maximum(at[0] - crossings, 0) / gaps.min() + 0.1)
    exact = np.interp(crossings, np.append(at, at[-1] + gaps.min()), np.append(clock, clock[-1] + 1))
    # Months differ in length, so the start of an absent one is only near a whole number.
    absent = (np.abs(exact - exact.round()) < 0.1) & ~np.isin(exact.round(), clock)
    exact = np.where(absent, exact.round(), exact.round(9))
    return np.ceil(exact) - before, exact % 1 > 0
