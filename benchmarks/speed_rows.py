"""The rows of the speed map. Every pair of values meets in some row, unless no trial can have that pair."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import covertable
import numpy as np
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
RANDOM_EFFECTS = {
    "block exchangeable": sw.RandomEffects(cluster_sd=0.25, cluster_period_sd=0.2, individual_sd=0.6),
    "exponential decay": sw.RandomEffects(cluster_sd=0.3, rho=0.8),
    "nested exchangeable": sw.RandomEffects(cluster_sd=0.25, cluster_period_sd=0.2),
    "exchangeable": sw.RandomEffects(cluster_sd=0.3),
    "independence": sw.RandomEffects(),
}
SUBCLUSTERS = 3
OUTCOMES = {
    "continuous": partial(sw.Continuous, 0.15),
    "binary": partial(sw.Binary, 0.25, 0.3),
    "count": partial(sw.Count, 0.15, 1.0),
    "negative binomial": partial(sw.Count, 0.15, 1.0, overdispersion=0.5),
}
"""Each is built when it is used, so that a commit which lacks one can still run the others."""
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
    "method": ["maqls", "reml", "laplace"],
    "estimand": ["constant", "average", "spline curve"],
    "test": ["paper", "small-sample"],
    "truth": ["correlations", "random effects", "varying effect", "subclusters"],
    "trend": ["period", "strata", "spline"],
    "treatments": ["one treatment", "two treatments"],
}
_POSSIBLE = {
    ("structure", "data"): lambda name, data: STRUCTURES[name].structure.cohort or data not in ("dropout", "churn"),
    ("outcome", "method"): lambda outcome, method: (
        method in ("maqls", "reml" if outcome == "continuous" else "laplace")
    ),
    ("structure", "method"): lambda name, method: name in RANDOM_EFFECTS or method != "laplace",
    ("structure", "truth"): lambda name, truth: name in RANDOM_EFFECTS or truth == "correlations",
}


def with_second_treatment(trial: sw.Trial) -> sw.Trial:
    """It reaches the clusters in another order, and has the same effect."""
    first = trial.design.schedule
    second = 0 * first + (np.arange(first.shape[1]) > (4 * np.arange(len(first))[:, None] + 3) % len(first))
    design, effects = (
        replace(trial.design, schedule={"a": first, "b": second}),
        dict.fromkeys("ab", trial.outcome.effect),
    )
    return sw.Trial(design, trial.correlation, replace(trial.outcome, effect=effects))


class Row(NamedTuple):
    structure: str = "exponential decay"
    outcome: str = "binary"
    data: str = "complete"
    method: str = "maqls"
    estimand: str = "constant"
    test: str = "paper"
    truth: str = "correlations"
    trend: str = "period"
    treatments: str = "one treatment"

    def __str__(self) -> str:
        return ", ".join(self)

    @property
    def trial(self) -> sw.Trial:
        correlation = (STRUCTURES if self.truth == "correlations" else RANDOM_EFFECTS)[self.structure]
        sizes, design = COHORTS if correlation.structure.cohort else SIZES, dict(DATA[self.data])
        if self.truth == "subclusters":
            sizes, correlation = [n // SUBCLUSTERS for n in sizes], replace(correlation, subcluster_sd=0.2)
            design["subclusters"] = SUBCLUSTERS
        if self.trend == "strata":
            design["strata"] = list("ABABABABABA")
        # Sizes that vary at random have one mean.
        size = round(sum(sizes) / len(sizes)) if self.data == "size_cv" else sizes
        outcome = OUTCOMES[self.outcome](effect_sd=0.15 * (self.truth == "varying effect"))
        trial = typical(correlation, outcome, size, **design)
        return trial if self.treatments == "one treatment" else with_second_treatment(trial)

    @property
    def analysis(self) -> sw.Analysis:
        """A mixed model has all the true random effects."""
        build = partial(sw.Analysis, test="t") if self.test == "paper" else sw.Analysis.small_sample
        trend = sw.Spline(4) if self.trend == "spline" else {"strata": "period_by_stratum"}.get(self.trend, self.trend)
        effect = {"curve": sw.Spline(3)} if self.estimand == "spline curve" else {"estimand": self.estimand}
        return build(method=self.method, trend=trend, **effect)


def _constraint(names: tuple[str, ...]) -> dict[str, object]:
    return {"operator": "fn", "requires": list(names), "evaluate": lambda row: _POSSIBLE[names](*map(row.get, names))}


TYPICAL = Row()
OPEN_MIXED_MODELS = [
    Row("block exchangeable", "continuous", "churn", "reml", truth="subclusters", trend="strata"),
    Row("block exchangeable", "count", "churn", "laplace", truth="random effects"),
    Row("block exchangeable", "negative binomial", "churn", "laplace", truth="random effects"),
]
"""They are slow for three values together, so a table of pairs may miss them."""
ROWS = [Row(**row) for row in covertable.make(FACTORS, constraints=[*map(_constraint, _POSSIBLE)])] + OPEN_MIXED_MODELS
