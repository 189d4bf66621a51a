"""Checking the outcomes, or the table of cells, that a user's code gives for a trial."""

from typing import Any

import jax
import numpy as np

from ..core.model.cell_table import CellTable
from ..core.model.families import Family
from ..core.sampling.layout import Layout
from ..studies.study import Study
from ..support.errors import SwjaxError


def check_data_shape(source: str, data: Any, study: Study, *, batch: bool) -> bool:
    """Whether there is a first axis of replicates, which only a `batch` may have. `source` begins a sentence."""
    clusters, periods = study.truth.schedule.shape
    is_table = isinstance(data, CellTable)
    shapes = [tuple(getattr(part, "shape", ())) for part in (data if is_table else [data])]
    rank = 2 if is_table else 3
    fitting = all(
        len(s) in (rank, rank + batch) and (s[-rank], s[-1]) == (clusters, periods) and all(s) for s in shapes
    )
    if not fitting or len({shape[0] for shape in shapes if len(shape) > rank}) > 1:
        raise SwjaxError(
            f"{source} the shapes {jax.tree.map(lambda part: list(np.shape(part)), data)!s:.200}. This design needs "
            f"outcomes of the shape ({clusters}, people, {periods}), for its clusters and periods, or a core.CellTable "
            f"whose arrays are each ({clusters}, {periods}){', with or without a first axis of replicates' * batch}."
        )
    if is_table and study.structure.cohort:
        raise SwjaxError(
            f"{source} a table of cells, which does not show how a person's outcomes are related. The analysis needs "
            f"that for {study.structure}. Give each person's outcomes, or analyse by a cross-sectional structure, "
            "such as working='exponential_decay'."
        )
    if is_table and study.structure.has_subclusters:
        raise SwjaxError(
            f"{source} a table of cells, which does not show the subclusters. Give each person's outcomes, with person "
            "j in subcluster j % subclusters, or leave the subclusters out of random=."
        )
    return any(len(shape) > rank for shape in shapes)


def check_data_values(source: str, data: Any, study: Study, layout: Layout) -> None:
    measured = np.asarray(layout.measured)
    if isinstance(data, CellTable):
        if not np.all(data.counts[..., measured] >= 0):
            raise SwjaxError(f"{source} a count that is negative or NaN. A cell without people has the count 0.")
        if not layout.follows_treatment and np.any((data.treatment != layout.schedule)[..., measured]):
            raise SwjaxError(
                f"{source} a treatment that differs from the design's schedule. Exposure times and the randomisation "
                "test come from that schedule, so give the same one."
            )
        data = np.where(data.counts > 0, data.mean, np.nan)
    check_outcome_range(source, data, study.truth.family)


def check_outcome_range(source: str, outcomes: Any, family: Family) -> None:
    if not family.continuous:
        low, high = np.fmin.reduce(outcomes, axis=None), np.fmax.reduce(outcomes, axis=None)
        if low < 0 or (family.binary and high > 1 + 1e-6):
            raise SwjaxError(
                f"{source} outcomes from {low:g} to {high:g}, which a {family.name} outcome cannot have. Describe the "
                "outcome as continuous, or change the values."
            )
