"""Finding the columns that the options name."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from ...support.errors import SwjaxError
from ..tables.table import Table
from .wide import layout_advice

Names = str | Iterable[Hashable] | None
Columns = dict[str, list[Hashable]]  # the column of each role, or in a wide file one for each period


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
