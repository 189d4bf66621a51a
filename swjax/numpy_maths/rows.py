"""The distinct rows of an array."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class DistinctRows(NamedTuple):
    """In order of first appearance."""

    first: NDArray[np.intp]
    """Where each distinct row first appears."""
    counts: NDArray[np.intp]
    which: NDArray[np.intp]
    """For each row, the distinct row that it equals."""


def distinct_rows(rows: NDArray[Any]) -> DistinctRows:
    _, first, which, counts = np.unique(
        np.nan_to_num(rows, nan=-1), axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    order = np.argsort(first)
    return DistinctRows(first[order], counts[order], np.argsort(order)[which.ravel()])


def label_codes(labels: Iterable[Hashable]) -> tuple[NDArray[np.intp], list[Any]]:
    """Each label's number, and the distinct labels in order of first appearance."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels]), list(numbers)
