"""What is implausible in a matrix of clusters x periods, whether it comes from data or from a schedule file."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ...messages.errors import SwjaxError
from ..tables.cells import listing
from ..tables.reading import doubt

_YEAR = re.compile(r"(?<!\d)(19|20)\d\d")


def returns_to_control(schedule: np.ndarray) -> np.ndarray:
    """For each cluster, whether a period of control follows a treated one."""
    return (np.maximum.accumulate(schedule > 0, axis=1) & (schedule == 0)).any(axis=1)


def order_without_returns(schedule: np.ndarray, first_seen: np.ndarray) -> np.ndarray | None:
    """Another order of the periods in which no cluster returns to control, if some do and there is one.

    `first_seen` lists the periods as the file does, which settles ties.
    """
    # Read backwards, a trial that takes a treatment away has no returns, but it is in the right order.
    if not returns_to_control(schedule).any() or not returns_to_control(schedule[:, ::-1]).any():
        return None
    precedes = (schedule == 0).T.astype(float) @ (schedule > 0) > 0
    for start in first_seen:
        order = np.roll(np.arange(len(first_seen)), -start)
        if not np.tril(precedes[np.ix_(order, order)]).any():
            return order
    left, placed = first_seen, []
    while (free := ~precedes[np.ix_(left, left)].any(axis=0)).any():
        placed.append(left[free.argmax()])
        left = np.delete(left, free.argmax())
    return None if len(left) else np.array(placed)


def name_their_years(labels: Sequence[Any], are_dates: bool = False) -> bool:
    """Such periods cannot be in the wrong order. But 2019.10 may be October, which a number sorts before 2019.2."""
    texts = list(map(str, labels))
    return all(map(_YEAR.search, texts)) and (are_dates or not any(re.search(r"\d[.,]\d", text) for text in texts))


def order_finding(labels: Sequence[Any], order: np.ndarray) -> str:
    return (
        f"With the periods in the order {listing(labels, 30)}, some clusters return to control. In the order "
        f"{listing([labels[i] for i in order], 30)}, none does."
    )


def check_blanks(treatment: np.ndarray, subject: str) -> None:
    """People often mark the cells of one condition, and leave the others blank."""
    if np.isnan(treatment).any() and len(found := np.unique(treatment[~np.isnan(treatment)])) == 1:
        absent = "0 (control)" if found[0] else "1 (treated)"
        raise SwjaxError(
            f"{subject} has no {absent}, and a blank or NA is not measured. Write {absent} where it applies."
        )


def check_not_shifted(subject: Hashable, schedule: np.ndarray, from_steps: bool = False) -> None:
    """Where steps were taken for periods, the wedge lacks its baseline and ends with a step in which nobody crosses."""
    starts = np.unique(np.where((schedule > 0).any(axis=1), (schedule > 0).argmax(axis=1), schedule.shape[1]))
    if len(starts) < 2 or starts[0] or starts[1] == schedule.shape[1] or returns_to_control(schedule).any():
        return
    if from_steps or schedule.shape[1] - starts[-1] > np.diff(starts).max():
        doubt(
            subject,
            f"{(schedule[:, 0] > 0).sum()} of {len(schedule)} clusters are treated from the start, and are never "
            "measured under control.",
            "If the number of a step was taken for the number of the first treated period, correct it: after one "
            "period of baseline, step 1 begins in period 2.",
        )
