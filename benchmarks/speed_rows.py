"""The rows of the speed map. Every pair of values meets in some row, unless no trial can have that pair."""

from typing import NamedTuple

import covertable
from trials import SIZES, typical

import swjax as sw

COHORTS = [12, 45, 20, 30, 18, 38, 25, 15, 33, 22, 27]
STRUCTURES = {
    "proportional decay": sw.ProportionalDecay(0.04, 0.4),
    "block exchangeable": sw.BlockExchangeable(0.04, 0.02, 0.3),
    "exponential decay": sw.ExponentialDecay(0.03, 0.8),
    "nested exchangeable": sw.NestedExchangeable(0.03, 0.02),
    "exchangeable": sw.Exchangeable(0.03),
    "independence": sw.Independence(),
}
OUTCOMES = {"continuous": sw.Continuous(0.15), "binary": sw.Binary(0.25, 0.3), "count": sw.Count(0.15, 1.0)}
DATA = {
    "complete": {},
    "dropout": {"dropout": 0.05},
    "churn": {"churn": 0.3},
    "size_cv": {"size_cv": 0.5},
    "transition": {"transition": 1},
}
FACTORS = {
    "structure": list(STRUCTURES),
    "outcome": list(OUTCOMES),
    "data": list(DATA),
    "method": ["maqls", "reml"],
    "estimand": ["constant", "average"],
    "test": ["paper", "small-sample"],
}
_POSSIBLE = {
    ("structure", "data"): lambda name, data: STRUCTURES[name].structure.cohort or data not in ("dropout", "churn"),
    ("outcome", "method"): lambda outcome, method: outcome == "continuous" or method != "reml",
}


class Row(NamedTuple):
    structure: str = "exponential decay"
    outcome: str = "binary"
    data: str = "complete"
    method: str = "maqls"
    estimand: str = "constant"
    test: str = "paper"

    def __str__(self) -> str:
        return ", ".join(self)

    @property
    def trial(self) -> sw.Trial:
        correlation = STRUCTURES[self.structure]
        sizes = COHORTS if correlation.structure.cohort else SIZES
        # Sizes that vary at random have one mean.
        size = round(sum(sizes) / len(sizes)) if self.data == "size_cv" else sizes
        return typical(correlation, OUTCOMES[self.outcome], size, **DATA[self.data])

    @property
    def analysis(self) -> sw.Analysis:
        build = sw.Analysis if self.test == "paper" else sw.Analysis.small_sample
        return build(method=self.method, estimand=self.estimand)


def _constraint(names: tuple[str, ...]) -> dict[str, object]:
    return {"operator": "fn", "requires": list(names), "evaluate": lambda row: _POSSIBLE[names](*map(row.get, names))}


TYPICAL = Row()
ROWS = [Row(**row) for row in covertable.make(FACTORS, constraints=[*map(_constraint, _POSSIBLE)])]
