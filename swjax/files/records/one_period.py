"""A parallel trial whose file has no column of periods."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...support.errors import nearest
from ..tables.reading import note
from ..tables.table import Table
from .labels import read_labels

_TIME_HEADER = re.compile(
    r"period|time|visit|wave|round|phase|step|occasion|week|month|quarter|year|date|follow|post|^(t|j|per)$",
    re.IGNORECASE,
)


def with_one_period(table: Table, roles: Mapping[str, Any], covariates: Sequence[Any]) -> Table:
    """It gains the column if no cluster has both conditions, and no unused column looks like the period."""
    needed = [roles.get(role) for role in ("outcome", "cluster", "arm" if "arm" in roles else "treatment")]
    if roles.get("period") != "period" or table.find("period") is not None:
        return table
    if not all(isinstance(name, str) and table.find(name) is not None for name in needed):
        return table
    used = {table.find(name) for name in (*roles.values(), *covariates) if isinstance(name, str)}
    others = [str(name) for name in table.frame.columns if name not in used]
    if nearest("period", others) or any(map(_TIME_HEADER.search, others)):
        return table
    pairs = np.column_stack([read_labels(table, table.find(name)).codes for name in needed[1:]])
    clusters = np.unique(pairs[(pairs >= 0).all(axis=1)], axis=0)[:, 0]
    if len(clusters) > len(set(clusters)):
        return table
    note("There is no column of periods, and no cluster has both conditions, so the trial has one period.")
    return replace(table, frame=table.frame.assign(period=1))
