"""A trial's data, however they were kept, in the long form that `fit` takes."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..messages.errors import SwjaxError
from .records import provenance
from .records.chronology import PeriodBins, group_into_periods
from .records.columns import Columns, as_list, find_columns, period_names, repeated
from .records.crossover import treatment_from_arm, treatment_from_crossover
from .records.labels import read_periods, without_totals
from .records.measurements import (
    MissingCodes,
    numbers_or_words,
    read_counts,
    read_labelled_treatment,
    treatment_coding,
    without_codes,
)
from .records.periods import PeriodOrder, PeriodTimes, order_periods, with_one_period
from .records.provenance import as_labels, as_periods, assembled
from .tables.cells import listing, name_key
from .tables.reading import reading
from .tables.sources import read_table
from .tables.table import Levels, Table
from .writing import FilePath

Labels = str | float | Sequence[str | float] | None

_MAY_BE_WIDE = ("outcome", "treatment", "trials")


def read_data(
    source: pd.DataFrame | FilePath,
    *,
    outcome: str | Sequence[str] = "y",
    cluster: str = "cluster",
    individual: str | None = "individual",
    period: str = "period",
    treatment: str | Sequence[str] | None = "treatment",
    covariates: str | Sequence[str] = (),
    trials: str | Sequence[str] | None = None,
    categorical: str | Sequence[str] = (),
    period_order: PeriodOrder = None,
    period_times: PeriodTimes = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    missing: MissingCodes = None,
    crossover: str | None = None,
    treated: Labels = None,
    control: Labels = None,
    period_bins: PeriodBins = None,
    arm: str | None = None,
    baseline: int = 1,
    as_written: str | Sequence[str] = (),
    treatments: Sequence[str] = (),
) -> pd.DataFrame:
    """Read a trial's data as they were kept, and put them in the long form that `fit` takes.

    No row is dropped here. A missing value stays missing, so that `fit` drops its row and counts it.

    Args:
        source: A DataFrame, or the path of a text, Excel, Parquet, Stata, SAS, SPSS, R or zip file.
        outcome: The outcome's column. For a wide file, one column for each period, in time order.
        cluster, individual, period: Column names. The data need not have a column `individual`.
        treatment: The treatment's column, or in a wide file one for each period.
        covariates, trials: Columns to check. They keep their names, and `fit` must be given them too. In a wide
            file, `trials` may name one column for each period, and these become the column `trials`.
        categorical: Columns whose numbers are codes for categories.
        period_order, period_times: The periods' labels in order, and their true times. The result keeps both.
        encoding, decimal, sheet: For files that leave these in doubt.
        missing: Codes for a missing value, such as `[999]`, or a mapping from a column to its codes. A list applies
            to every column, with one exception. In a column of clusters, people, periods, treatments or crossovers,
            a code is kept if the number next to it is there too.
        crossover: The column with each cluster's first treated period or date, in place of `treatment`.
        treated, control: The label, or labels, of each condition in the column of the treatment or the arm.
        period_bins: Groups people's own dates into periods: "week", "month", "quarter" or "year", or the start of
            each period and then the day after the last one ends.
        arm, baseline: For a parallel trial, the column with each cluster's arm, in place of `treatment`, and the
            number of periods at the start in which no cluster is treated.
        as_written: Columns that are right as they stand, although they look like a common mistake.
        treatments: In place of `treatment`, the columns of several. They keep their names, and `fit` needs them too.

    Returns:
        A DataFrame with the columns `cluster`, `individual` (if there is one), `period`, `treatment` and `y`, and
        then the source's other columns. `crossover` adds `periods_exposed`, and `period_times` adds
        `true_period_time`. `fit` uses both. A column that already has one of the new names gets the ending `_source`.

    Examples:
        >>> import pandas as pd
        >>> import swjax as sw
        >>> wide = pd.DataFrame({"site": ["A", "B"], "start": [2, 3], "y1": [5, 4], "y2": [7, 999], "y3": [8, 6]})
        >>> data = sw.read_data(wide, cluster="site", outcome=["y1", "y2", "y3"], crossover="start", missing=[999])
        >>> data[["cluster", "period", "treatment", "y"]]
          cluster  period  treatment    y
        0       A       1        0.0  5.0
        1       A       2        1.0  7.0
        2       A       3        1.0  8.0
        3       B       1        0.0  4.0
        4       B       2        0.0  NaN
        5       B       3        1.0  6.0
    """
    with reading(as_list(as_written)) as notes:
        given = {"outcome": outcome, "cluster": cluster, "individual": individual, "period": period}
        given |= {"treatment": treatment, "trials": trials, "crossover": crossover, "arm": arm}
        if arm is None and baseline != 1:
            raise SwjaxError("baseline= counts the untreated periods of a parallel trial. Name its arms with arm=.")
        if arm is not None and (crossover is not None or given.pop("treatment") not in (None, "treatment")):
            raise SwjaxError("arm= gives the treatment of a parallel trial. Leave out treatment= and crossover=.")
        names = {role: as_list(value) for role, value in given.items()} | {"treatments": as_list(treatments)}
        if treatments and (crossover or arm or treated or control or treatment not in (None, "treatment")):
            raise SwjaxError(
                "treatments= names a column of 0 and 1 for each treatment. Leave out treatment=, crossover=, arm=, "
                "treated= and control=."
            )
        expected = [name for listed in (*names.values(), as_list(covariates)) for name in listed]
        table = read_table(source, expected=expected, encoding=encoding, decimal=decimal, sheet=sheet)
        single = {role: listed[0] for role, listed in names.items() if len(listed) == 1}
        table = with_one_period(table, single, as_list(covariates)) if crossover is None else table
        columns = _find_roles(table, names, as_list(covariates))
        labelling = [column for role in columns.keys() - {"outcome", "trials"} for column in columns[role]]
        table = without_codes(table, missing, labelling)
        needed = [column for listed in columns.values() for column in listed]
        table = without_totals(table, [*columns["cluster"], *columns.get("period", ())], needed)
        forced = [table.require(name, "categorical") for name in as_list(categorical)]

        result, coding = _measurements(table, columns, as_list(treated), as_list(control))
        wide = len(columns["outcome"]) > 1
        if wide:
            result["individual"] = np.repeat(np.arange(1, len(table.frame) + 1), len(columns["outcome"]))
        table, column, levels = _period_levels(table, columns, period_bins)
        if period_order is None and (wide or period_bins is not None):
            period_order = levels.labels
        periods = order_periods(table, column, levels, period_order, period_times)
        for role in columns.keys() & {"cluster", "individual"}:
            result[role] = as_labels(table.levels(columns[role][0]))
        result["period"] = as_periods(periods)
        if periods.times is not None:
            result[provenance.TIME_COLUMN] = np.append(periods.times, np.nan)[periods.codes]
        if crossover is not None:
            result |= treatment_from_crossover(table, columns, periods, result.get("treatment"))
        if arm is not None:
            result["treatment"] = treatment_from_arm(table, columns, result["treatment"], periods, baseline)

        kept = {"crossover", "arm", "trials", "treatments", *(["period"] if period_bins is not None else [])}
        replaced = [column for role in columns.keys() - kept for column in columns[role]]
        frame = assembled(table, result, replaced, forced)
        from_file = not isinstance(source, pd.DataFrame)
        if not (wide or from_file):
            frame.index = table.row_labels.set_names([None] * table.row_labels.nlevels)
    frame.attrs[provenance.ATTRIBUTE] = provenance.Provenance(
        origin=provenance.row_origin(table, frame, len(columns["outcome"])) if from_file else None,
        decimal=decimal,
        separator=table.separator,
        treatment_coding=coding,
        treatment_source=_treatment_source(table, columns),
        period_order=periods.stated,
        wide_periods=levels.labels if wide else [],
        as_written=[*map(str, as_list(as_written)), *_new_names(columns, as_list(as_written))],
        notes=list(notes),
        named={"covariates": list(map(str, as_list(covariates))), "trials": list(map(str, names["trials"]))},
    )
    return frame


def _find_roles(table: Table, names: dict[str, list[Hashable]], covariates: list[Hashable]) -> Columns:
    unneeded = {"individual"}
    unneeded |= {"period"} if len(names["outcome"]) > 1 else set()
    unneeded |= {"treatment"} if names["crossover"] else set()
    if len(names["outcome"]) > 1 and names["period"] not in ([], ["period"]):
        raise SwjaxError("With one outcome= column for each period, those columns are the periods. Leave out period=.")
    used = {"treatments": names["treatments"]} if names["treatments"] else {}
    for role, listed in names.items():
        if role == "treatments" or (role == "treatment" and "treatments" in used):
            continue
        if len(listed) > 1 and (role not in _MAY_BE_WIDE or len(listed) != len(names["outcome"])):
            several = ", or as many as outcome= does" if role in _MAY_BE_WIDE else ""
            raise SwjaxError(f"{role}= names one column{several}, not {listing(listed)}.")
        if not listed and role not in unneeded | {"trials", "crossover", "arm"}:
            raise SwjaxError(f"{role}= must name a column.")
        is_default = role in unneeded and listed == [role]
        if listed and not (is_default and (role == "period" or table.find(role) is None)):
            used[role] = listed
    columns = find_columns(table, used | {"covariates": covariates})
    return {role: columns[role] for role in used}


def _new_names(columns: Columns, names: list[Any]) -> list[str]:
    """What `fit` calls these columns of the source."""
    renamed, keys = {"outcome": "y", "crossover": "treatment", "arm": "treatment"}, set(map(name_key, names))
    return [renamed.get(role, role) for role, listed in columns.items() if keys & set(map(name_key, listed))]


def _treatment_source(table: Table, columns: Columns) -> str:
    if "arm" in columns:
        return "declared arm"
    if "treatment" not in columns:
        return "steps" if "crossover" in columns and "1" in table.levels(columns["crossover"][0]).labels else ""
    return "one column" if len(columns["treatment"]) < len(columns["outcome"]) else str(columns["treatment"][0])


def _measurements(
    table: Table, columns: Columns, treated: list[Any], control: list[Any]
) -> tuple[dict[Hashable, Any], dict[str, float]]:
    """The outcome, treatment and trials, and the treatment's coding. Each column is read where it stands."""
    read = {"y": [numbers_or_words(table, column, percentages=True) for column in columns["outcome"]]}
    coding: dict[str, float] = {}
    if conditions := columns.get("treatment") or columns.get("arm"):
        read["treatment"] = read_labelled_treatment(table, conditions, treated, control)
        for column, values in zip(conditions, read["treatment"], strict=True):
            coding |= treatment_coding(table, column, values)
    elif treated or control:
        raise SwjaxError("treated= and control= are labels in the treatment's column. Name it with treatment=.")
    if len(columns.get("trials", ())) > 1:
        read["trials"] = [read_counts(table, column) for column in columns["trials"]]
    shape = len(table.frame), len(columns["outcome"])
    return {name: np.broadcast_to(np.column_stack(values), shape).flatten() for name, values in read.items()}, coding


def _period_levels(table: Table, columns: Columns, bins: PeriodBins) -> tuple[Table, Hashable, Levels]:
    """The table with one row for each measurement, and the name and values of its periods."""
    if len(columns["outcome"]) > 1:
        if bins is not None:
            raise SwjaxError("period_bins= groups a column of dates, but in a wide file each column is a period.")
        labels = period_names(columns["outcome"])
        levels = Levels(np.tile(np.arange(len(labels)), len(table.frame)), labels)
        if "treatments" in columns:
            raise SwjaxError("treatments= needs a row for each period, and this file is wide. Reshape it first.")
        spread = [column for listed in columns.values() if len(listed) > 1 for column in listed]
        return repeated(table, spread, len(labels)), "period", levels
    if not (levels := read_periods(table, column := columns["period"][0])).labels:
        raise SwjaxError(f"Column {column!r} is empty. Name the column of periods with period=.")
    return table, column, levels if bins is None else group_into_periods(table, column, levels, bins)
