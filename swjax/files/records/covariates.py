"""Covariate columns, and the columns of the model matrix that they become."""

import re
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...messages.errors import SwjaxError
from ...schedules.terms import check_parameters
from ..tables.cells import as_text, is_number
from ..tables.table import Levels, Table
from ..tables.vocabulary import YES_OR_NO
from .labels import one_spelling, read_labels, sort_levels
from .measurements import finite_numbers

Covariate = np.ndarray | Levels

_STARTS_AS_A_NUMBER = re.compile(r"[<>~$\u20ac\u00a3(]? ?[+-]?\d")
_MOST_NUMBERED_GROUPS = 12  # "18-24" and "25-34" are groups, but fifty values such as "71 kg" are numbers


def read_covariate(table: Table, column: Hashable, force_categories: bool) -> Covariate:
    if not force_categories and any(map(is_number, filter(None, table.beneath(column)))):
        return finite_numbers(table, column)  # only some of its values have labels
    if force_categories or isinstance(table.series(column).dtype, pd.CategoricalDtype):
        return read_labels(table, column)

    values, is_text = table.numbers_and_text(column)
    if not is_text.any():
        return finite_numbers(table, column, values)
    levels, numbers = table.levels(column), values[~np.isnan(values)]
    remedy = "If the column holds categories, name it in categorical=."
    if len(numbers) >= is_text.sum() or 2 * len(np.unique(numbers)) > len(levels.labels):
        table.reject(column, is_text, f"among numbers. Correct it, or write NA if it is missing. {remedy}")
    numbered = sum(bool(_STARTS_AS_A_NUMBER.match(label)) for label in levels.labels)
    if table.series(column).dtype.kind in "mM" or numbered > max(_MOST_NUMBERED_GROUPS, len(levels.labels) / 2):
        table.reject(column, is_text, f"which is not a plain number. Convert dates and remove units. {remedy}")
    words = [label.lower() for label in levels.labels]
    return (
        levels.merged(words)
        if len(set(words)) < len(words) and set(words) <= YES_OR_NO.keys()
        else one_spelling(column, levels)
    )


class CovariateMatrix(NamedTuple):
    values: np.ndarray
    names: list[str]
    places: list[int]
    """Of the covariate that each column comes from."""
    references: dict[int, str]
    """By its place, the level of a categorical covariate that has no column."""


def covariate_matrix(
    table: Table, covariates: Mapping[Hashable, Covariate], rows: np.ndarray, periods: int
) -> CovariateMatrix:
    kept = {
        column: values.among(rows) if isinstance(values, Levels) else values[rows]
        for column, values in covariates.items()
    }
    widths = {column: len(v.labels) - 1 if isinstance(v, Levels) else 1 for column, v in kept.items()}
    if widths:
        widest = max(widths, key=widths.__getitem__)
        cause = f"Column {widest!r} has {widths[widest] + 1:,} categories. Is it an identifier or free text? "
        remedy = f"{cause * (widths[widest] > 1)}Name fewer columns in covariates=."
        check_parameters(periods + 1 + sum(widths.values()), remedy)

    matrix = np.zeros((len(rows), sum(widths.values())))
    names: list[str] = []
    references = {}
    for place, (column, values) in enumerate(kept.items()):
        if isinstance(values, Levels):
            codes, labels = _in_category_order(table, column, values)
            others, references[place] = np.flatnonzero(codes), labels[0]
            matrix[others, len(names) + codes[others] - 1] = 1
            names += [f"{column}[{label}]" for label in labels[1:]]
        else:
            matrix[:, len(names)] = values
            names.append(str(column))
    places = [place for place, width in enumerate(widths.values()) for _ in range(width)]
    return CovariateMatrix(matrix, names, places, references)


def _in_category_order(table: Table, column: Hashable, levels: Levels) -> Levels:
    if len(levels.labels) == 1:
        raise SwjaxError(f"Column {column!r} is {levels.labels[0]!r} in every row used. Remove it from covariates=.")
    if not isinstance(dtype := table.series(column).dtype, pd.CategoricalDtype):
        return sort_levels(levels)
    places = {as_text(category): place for place, category in enumerate(dtype.categories.tolist())}
    return levels.reordered(np.argsort([places[label] for label in levels.labels]))
