"""Finding the columns that the options name, also in a file with one row a person and one column a period."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...messages.errors import SwjaxError
from ..tables.cells import loose_key
from ..tables.table import Table

_CROSSOVER_HEADER = re.compile(r"cross|first|switch|start|step|roll", re.IGNORECASE)
Names = str | Iterable[Hashable] | None
Columns = dict[str, list[Hashable]]  # the column of each role, or in a wide file one for each period


def period_names(columns: list[Hashable]) -> list[str]:
    """What is left of y_1 and y_2, or of pain_before and pain_after, without the part that they share."""
    names = [str(column) for column in columns]
    parts = [re.findall(r"\d+|[^\W\d_]+|.", name) for name in names]
    for end in (0, -1):
        while min(map(len, parts)) > 1 and len({part[end] for part in parts}) == 1 and not parts[0][end].isdigit():
            for part in parts:
                del part[end]
    return ["".join(part) for part in parts]


def repeated(table: Table, spread: list[Hashable], periods: int) -> Table:
    """Each row once for each period, without the columns that are spread over the periods."""
    rows = np.repeat(np.arange(len(table.frame)), periods)
    frame = table.frame.drop(columns=spread).iloc[rows]
    stored = {name: values[rows] for name, values in table.stored_numbers.items()}
    return replace(table, frame=frame.reset_index(drop=True), row_labels=table.row_labels[rows], stored_numbers=stored)


def gather(table: Table, roles: dict[str, Any], periods: list[str]) -> None:
    """Where a role lists one column for each of a wide file's `periods`, it gets a column with each row's own."""
    for role in ("person_time", "people", "outcome_sd"):
        if isinstance(names := roles.get(role), list):
            if len(names) != len(periods) or not names:
                raise SwjaxError(f"{role}= names one column, or as many as were given in outcome= to read_data.")
            own, values = table.levels(roles["period"]), np.full(len(table.frame), np.nan)
            for name, period in zip(names, periods, strict=True):
                rows = own.spread([loose_key(label) == loose_key(period) for label in own.labels], False)
                values[rows] = table.numbers(table.require(name, role))[rows]
            roles[role] = ", ".join(map(str, names))
            table.frame[roles[role]] = values


def layout_advice(table: Table, roles: Mapping[str, Hashable]) -> str:
    """What to do if a column is absent because the file is wide, or gives a crossover in place of the treatment."""
    absent = {role for role, name in roles.items() if isinstance(name, Hashable) and table.find(name) is None}
    names = list(map(str, table.frame.columns))
    crossover = next(filter(_CROSSOVER_HEADER.search, names), None)
    named = f"crossover={crossover!r}" if crossover else "crossover="
    families = defaultdict(list)
    for name in names:
        families[re.sub(r"\d+|base(line)?|pre|post", "#", name)].append(name)
    several = [family for family in families.values() if len(family) > 1]
    if "period" in absent and several:
        series = max(several, key=lambda family: (family[0].startswith(str(roles["outcome"])), len(family)))
        rest = f", and each cluster's first treated period as {named}" if "treatment" in absent else ""
        return f" If the file has one column for each period, give outcome={series} to read_data{rest}."
    if absent - {"individual"} == {"treatment"}:
        return f" If a column has each cluster's first treated period or date instead, give {named} to read_data."
    return ""


def as_list(values: Any) -> list[Any]:
    """None, one value or several."""
    if values is None:
        return []
    return [values] if isinstance(values, str) or not np.iterable(values) else list(values)


def find_columns(table: Table, names: Mapping[str, list[Any]]) -> Columns:
    """The columns that each option names. A column has one role only."""
    options: dict[Hashable, str] = {}
    for option, name in ((option, name) for option, listed in names.items() for name in listed):
        if not isinstance(name, Hashable):
            wide = " For one column a period, give the list to read_data first." if option == "outcome" else ""
            raise SwjaxError(f"{option}= takes a column's name, not a {type(name).__name__}.{wide}")
        advice = "" if table.find(name) is not None else _advice(table, option, names)
        if (column := table.require(name, option, advice)) in options:
            raise SwjaxError(
                f"Column {column!r} is named twice, in {options[column]}= and in {option}=. "
                "A column can have one role only."
            )
        options[column] = option
    return {option: [column for column in options if options[column] == option] for option in names}


def _advice(table: Table, option: str, names: Mapping[str, list[Any]]) -> str:
    if option == "individual":
        return " If each person is measured once, choose a cross-sectional structure with correlation=."
    roles = {role: listed[0] for role, listed in names.items() if listed and role != "covariates"}
    advice = layout_advice(table, roles) if option in ("outcome", "period", "treatment") else ""
    return advice or " If the trial has one period, add a column that is 1 in every row." * (option == "period")
