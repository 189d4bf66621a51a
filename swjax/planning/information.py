"""What each part of a design contributes to the effect."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..support.checks import Floats
from ..support.report import Result, table
from ..trial.arrays import cluster_kinds
from ..trial.correlations import StructureLike
from ..trial.design import contrasts_treatment
from ..trial.trial import Trial
from .kernels import Inputs
from .planned_trial import Question
from .varied_inputs import evaluate, with_lanes


@dataclass(frozen=True, repr=False, eq=False)
class Information(Result):
    """The variance of the effect without a part, over the variance with it (Kasza and Forbes's information content).

    1 means that the part adds nothing, as in a cell that is not measured. Infinity means that the effect cannot
    be estimated without it.
    """

    cells: Floats
    """(clusters, periods)."""
    clusters: Floats
    periods: Floats
    trial: Trial

    def summary(self) -> str:
        first = cluster_kinds(self.trial.design).first
        shown = np.where(self.trial.design.measured, np.char.mod("%.3f", self.cells), "-")
        rows = [[f"cluster {i + 1}", *shown[i], f"{self.clusters[i]:.3f}"] for i in first]
        header = ["period", *map(str, range(1, len(self.periods) + 1)), "whole cluster"]
        footer = ["whole period", *(f"{value:.3f}" for value in self.periods), ""]
        title = "Variance of the effect without each part, over the variance with it (one cluster of each kind)"
        return f"{title}\n{table([header, *rows, footer])}"

    def to_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name).tolist() for name in ("cells", "clusters", "periods")}

    def to_frame(self) -> pd.DataFrame:
        """One row a measured cell."""
        cluster, period = np.nonzero(self.trial.design.measured)
        return pd.DataFrame(
            {
                "cluster": cluster + 1,
                "period": period + 1,
                "cell_information": self.cells[cluster, period],
                "cluster_information": self.clusters[cluster],
                "period_information": self.periods[period],
            }
        )


def information_content(trial: Trial, *, working: StructureLike | None = None) -> Information:
    """How much the variance of the effect grows when each cell, cluster or period is left out."""
    question = Question(trial, working=working)
    inputs = with_lanes(question, {})
    plan: Any = inputs.trial.plan
    kinds, periods = plan.size.shape[:2]
    # A part is a (kind, period) pair in which -1 means all.
    parts = np.array([(k, t) for k in range(-1, kinds) for t in range(-1, periods)]).T

    def without(indices: Any) -> Inputs:
        """The cluster that loses cells moves to a row of its own."""
        kind, period = parts[:, indices]
        kept = (np.arange(periods)[:, None] != period) & (period >= 0)
        rows = np.vstack([np.repeat(np.arange(kinds)[:, None], len(kind), axis=1), np.maximum(kind, 0)])
        affected = np.vstack([np.broadcast_to((kind < 0) & (period >= 0), (kinds, len(kind))), kind >= 0])
        changed = plan._replace(
            schedule=plan.schedule[rows, :, 0].swapaxes(1, 2),
            size=plan.size[rows, :, 0].swapaxes(1, 2) * (~affected[:, None] | kept),
            weight=np.vstack([plan.weight - (np.arange(kinds)[:, None] == kind), kind >= 0]),
            entry=plan.entry[rows, 0],
        )
        return inputs._replace(trial=inputs.trial._replace(plan=changed))

    def estimable(index: int) -> bool:
        rest: Any = without([index]).trial.plan
        return bool(contrasts_treatment(rest.schedule[..., 0], (rest.size * rest.weight[:, None])[..., 0] > 0))

    variances, _ = evaluate(question, parts.shape[1], without)
    variances = np.where([estimable(index) for index in range(len(variances))], variances, np.inf)
    ratios = variances.reshape(kinds + 1, periods + 1) / variances[0]
    by_cluster = ratios[1:][cluster_kinds(trial.design).which]
    return Information(by_cluster[:, 1:], by_cluster[:, 0], ratios[0, 1:], trial)
