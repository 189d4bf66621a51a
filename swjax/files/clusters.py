"""A table with a row for each cluster, for the randomisation."""

import re
import unicodedata
from collections import ChainMap
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..messages.errors import SwjaxError
from ..trial.fields import as_name
from .records.columns import as_list
from .records.covariates import Covariate, read_covariate
from .records.labels import check_identifiers, read_labels, without_totals
from .records.measurements import check_codes
from .tables.cells import as_text, plain_labels
from .tables.reading import note, reading
from .tables.sources import read_table
from .tables.table import Levels, Table
from .tables.vocabulary import ROW_NAMES

_MOST_CLUSTERS = 2000


class ClusterTable(NamedTuple):
    labels: list[Any]
    strata: list[Any] | None
    covariates: dict[str, list[float]]
    """Those to balance. A column of categories gives an indicator for each but its first."""
    notes: list[str]


def label_key(label: Any) -> tuple[str, str]:
    """It orders the clusters however a file is sorted or saved. It must never change, or a seed's list would."""
    plain = "".join(unicodedata.normalize("NFKC", as_text(label)).casefold().split())
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(30), plain), as_text(label)


def _filled(table: Table, column: Hashable, values: Covariate) -> Any:
    missing = values.codes < 0 if isinstance(values, Levels) else np.isnan(values)
    for row in np.flatnonzero(missing)[:1]:
        raise SwjaxError(f"Column {column!r} is blank in {table.row_name(row)}. Every cluster needs a value.")
    return values


def _labels(table: Table, column: Hashable) -> list[Any]:
    levels = _filled(table, column, read_labels(without_totals(table, [column]), column))
    check_identifiers(column, levels.labels)
    repeated = pd.Series(levels.codes).duplicated().to_numpy()
    table.reject(column, repeated, "for the second time. Give each cluster one row, and name their column as cluster=.")
    return [*map(plain_labels(levels.labels).__getitem__, levels.codes)]


def _covariates(table: Table, column: Hashable, categorical: bool) -> dict[str, list[float]]:
    values = _filled(table, column, read_covariate(table, column, categorical))
    if isinstance(values, Levels):
        order = sorted(np.unique(values.codes), key=lambda code: label_key(values.labels[code]))
        found = {f"{column}[{values.labels[code]}]": 1.0 * (values.codes == code) for code in order[1:]}
    else:
        check_codes(table, column, values, np.arange(len(values)), is_size=False)
        found = {str(column): values} if np.ptp(values) else {}
    if not found or len(found) == len(table.frame) - 1 > 1:
        same = "another category for each cluster" if found else "the same value for all clusters"
        raise SwjaxError(f"Column {column!r} has {same}, so no allocation balances it better. Remove it from balance=.")
    return {name: each.tolist() for name, each in found.items()}


def read_clusters(
    source: Any,
    cluster: Any,
    strata: list[Any],
    balance: list[Any],
    categorical: list[Any],
    as_written: Any,
    **file: Any,
) -> ClusterTable:
    if isinstance(source, list | tuple | range | dict | np.ndarray | pd.Series):
        source = pd.DataFrame(source if isinstance(source, dict) else {"cluster": list(source)})
    with reading(as_list(as_written)) as notes:
        table = read_table(source, expected=[cluster or "cluster", *strata, *balance], **file)
        if len(table.frame) > _MOST_CLUSTERS:
            raise SwjaxError(f"The table has {len(table.frame):,} clusters, and the limit is {_MOST_CLUSTERS:,}.")
        strata, balance, categorical = (
            [table.require(name, option) for name in dict.fromkeys(names)]
            for option, names in {"strata": strata, "balance": balance, "categorical": categorical}.items()
        )
        for column in (column for column in categorical if column not in balance):
            raise SwjaxError(f"Column {column!r} is in categorical=, so it must be in balance= too.")
        if cluster is None and table.find("cluster") is None:
            others = [name for name in table.frame.columns if name not in (*strata, *balance)]
            cluster = next((name for name in others if as_name(str(name)) not in ROW_NAMES), None)
            note(f"The clusters' names are those in column {cluster!r}. To use another, give cluster=.")
        labels = _labels(table, table.require(cluster or "cluster", "cluster"))
        by_column = [_filled(table, column, read_labels(table, column)) for column in strata]
        named = [[plain_labels(each.labels)[code] for code in each.codes] for each in by_column]
        crossed = named[0] if len(named) == 1 else [" / ".join(map(str, row)) for row in zip(*named, strict=True)]
        covariates = ChainMap(*(_covariates(table, column, column in categorical) for column in reversed(balance)))
    return ClusterTable(labels, crossed or None, dict(covariates), list(notes))
