"""What each part of a design contributes to the effect."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..messages.errors import Floats, SwjaxError
from ..messages.report import Block, Reported, table
from ..model.formula import Formula
from ..trial.analysis import Analysis
from ..trial.correlations import StructureLike
from ..trial.planned_trial import plan_variance, planning_verb
from ..trial.trial import Trial, truth_of
from .varied_inputs import reduced_forecasts


@dataclass(frozen=True, repr=False, eq=False)
class Information(Reported):
    """The variance of the effect without a part of the design, divided by the variance with it.

    This is the information content of Kasza and Forbes.
    1 means that the part adds nothing, as in a cell that is not measured. Infinity means that the effect cannot
    be estimated without it.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> sw.information_content(trial).cells.shape
        (15, 4)
    """

    cells: Floats
    """(clusters, periods)."""
    clusters: Floats
    periods: Floats
    trial: Trial

    def _blocks(self) -> list[Block]:
        first = truth_of(self.trial).kinds.first
        shown = np.where(self.trial.design.measured, np.char.mod("%.3f", self.cells), "-")
        rows = [[f"cluster {i + 1}", *shown[i], f"{self.clusters[i]:.3f}"] for i in first]
        header = ["period", *map(str, range(1, len(self.periods) + 1)), "whole cluster"]
        footer = ["whole period", *(f"{value:.3f}" for value in self.periods), ""]
        title = "Variance of the effect without each part, divided by the variance with it (one cluster of each kind)"
        return [table(title, [header, *rows, footer]), *map(Block, self.warnings)]

    def _values(self) -> dict[str, Any]:
        return {name: getattr(self, name).tolist() for name in ("cells", "clusters", "periods")}

    def to_frame(self) -> pd.DataFrame:
        """One row a measured cell."""
        cluster, period = np.nonzero(self.trial.design.measured)
        parts = {"cell": self.cells[cluster, period], "cluster": self.clusters[cluster], "period": self.periods[period]}
        columns = {f"{name}_information": values for name, values in parts.items()}
        return pd.DataFrame({"cluster": cluster + 1, "period": period + 1, **columns})


@planning_verb
def information_content(
    trial: Trial, *, analysis: Analysis | None = None, working: StructureLike | None = None
) -> Information:
    """How much the variance of the effect grows when each cell, cluster or period is left out.

    Args:
        trial: The design, the true correlation and the outcome.
        analysis: As in `power`. The estimand keeps its weights when a part is left out.
        working: As in `power`.

    Returns:
        An `Information`.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> sw.information_content(trial).periods.round(2).tolist()
        [1.02, 1.88, 1.88, 1.02]
    """
    planned = plan_variance(trial, analysis, working=working)
    formula, identical = planned.at_points({}), planned.truth.identical
    first = planned.truth.kinds.which[identical.first]
    kinds, periods = len(first), trial.design.periods
    # A part is a (kind, period) pair in which -1 means all.
    parts = np.indices((kinds + 1, periods + 1)).reshape(2, -1) - 1

    def without(indices: Any) -> Formula:
        """The cluster that loses cells moves to a row of its own."""
        kind, period = parts[:, indices]
        kept = (np.arange(periods)[:, None] != period) & (period >= 0)
        rows = np.vstack([np.repeat(first[:, None], len(kind), axis=1), first[np.maximum(kind, 0)]])
        affected = np.vstack([np.broadcast_to((kind < 0) & (period >= 0), (kinds, len(kind))), kind >= 0])
        weight = np.vstack([identical.counts[:, None] - (np.arange(kinds)[:, None] == kind), kind >= 0]) * 1.0
        changed = formula.with_rows(lambda by_row: np.moveaxis(by_row[..., 0][rows], 1, -1), weight)
        return changed.at({"size": changed.rows.values["size"] * (~affected[:, None] | kept)})

    found, identified = reduced_forecasts(parts.shape[1], without)
    variances = np.where(identified, found.variance, np.inf)
    if np.isnan(variances).any():
        raise SwjaxError(
            "Without some part of this design, the working correlation cannot be estimated. Give working= an "
            "instance with values, or a simpler structure."
        )
    ratios = variances.reshape(kinds + 1, periods + 1) / variances[0]
    by_cluster = ratios[1:][identical.which]
    return Information(by_cluster[:, 1:], by_cluster[:, 0], ratios[0, 1:], trial)
