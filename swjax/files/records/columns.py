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


def find_column(table: Table, name: Hashable, option: str) -> Hashable:
    if not isinstance(name, Hashable):
        wide = " For one column a period, give the list to read_data first." if option == "outcome" else ""
        raise SwjaxError(f"{option}= takes a column's name, not a {type(name).__name__}.{wide}")
    try:
        return table.require(name, option)
    except SwjaxError as error:
        if option != "individual" or table.find(name) is not None:
            raise
        raise SwjaxError(
            f"{error} If each person is measured once, choose a cross-sectional structure with correlation=."
        ) from None


def find_columns(
    table: Table, roles: Mapping[str, Hashable], covariates: list[Hashable]
) -> tuple[dict[str, Hashable], list[Hashable]]:
    """The column of each role, and the covariates' columns."""
    options: dict[Hashable, str] = {}
    for option, name in [*roles.items(), *(("covariates", name) for name in covariates)]:
        try:
            column = find_column(table, name, option)
        except SwjaxError as error:
            if option not in ("outcome", "period", "treatment"):
                raise
            raise SwjaxError(f"{error}{layout_advice(table, roles)}") from None
        if column in options:
            raise SwjaxError(
                f"Column {column!r} is named twice, in {options[column]}= and in {option}=. "
                "A column can have one role only."
            )
        options[column] = option
    columns = list(options)
    return dict(zip(roles, columns, strict=False)), columns[len(roles) :]


def find_categorical(table: Table, names: Names, covariates: list[Hashable]) -> list[Hashable]:
    columns = [table.require(name, "categorical") for name in as_list(names)]
    for column in columns:
        if column not in covariates:
            raise SwjaxError(f"Column {column!r} is in categorical=, so it must be in covariates= too.")
    return columns
