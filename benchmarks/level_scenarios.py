"""The null scenarios of `levels.py`."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

import swjax as sw

SCHEDULES = {
    "wedge of 6": sw.stepped_wedge([2] * 3, size=1).schedule,
    "wedge of 8": sw.stepped_wedge([2] * 4, size=1).schedule,
    "wedge of 11, one a sequence": sw.stepped_wedge([1] * 11, size=1).schedule,
    "wedge of 12": sw.stepped_wedge([3] * 4, size=1).schedule,
    "wedge of 24": sw.stepped_wedge([6] * 4, size=1).schedule,
    "parallel 5 + 5": sw.parallel(5, size=1).schedule,
    "parallel 10 + 10, baseline": sw.parallel(10, size=1, baseline=1).schedule,
}
SIZES = ("equal", "unequal", "two giants")
OUTCOMES = {"continuous": sw.Continuous(0), "binary": sw.Binary(0, 0.3), "count": sw.Count(0, 2)}
OUTCOMES |= {"rare": sw.Binary(0, 0.03), "varying": sw.Binary(0, 0.3, effect_sd=0.3)}


def _link_sd(icc: float) -> float:
    """About the SD of the log odds that gives this ICC where 30% have the event."""
    return (icc / 0.21) ** 0.5


TRUTHS = {
    "nested": lambda icc: sw.NestedExchangeable(icc, 0.6 * icc),
    "decay": lambda icc: sw.ExponentialDecay(icc, 0.8),
    "exchangeable": sw.Exchangeable,
    "cohort": lambda icc: sw.ProportionalDecay(icc, 0.6),
    "random nested": lambda icc: sw.RandomEffects(
        cluster_sd=_link_sd(0.6 * icc), cluster_period_sd=_link_sd(0.4 * icc)
    ),
    "random decay": lambda icc: sw.RandomEffects(cluster_sd=_link_sd(icc), rho=0.8),
    "random exchangeable": lambda icc: sw.RandomEffects(cluster_sd=_link_sd(icc)),
    "random cohort": lambda icc: sw.RandomEffects(cluster_sd=_link_sd(icc), individual_sd=1),
}
MODELS = {
    "right": {},
    "wrong structure": {"working": "exchangeable"},
    "exposure time": {"estimand": "average"},
    "pooled exposure time": {"estimand": "average", "pool_after": 3},
}


class Scenario(NamedTuple):
    design: str
    sizes: str
    icc: float
    truth: str
    outcome: str
    model: str

    @property
    def trial(self) -> sw.Trial:
        schedule = SCHEDULES[self.design]
        design = sw.Design(schedule, cluster_sizes(self.sizes, len(schedule)))
        return sw.Trial(design, TRUTHS[self.truth](self.icc), OUTCOMES[self.outcome])


def cluster_sizes(kind: str, clusters: int) -> np.ndarray:
    """30 each; from 11 to 62 in a random order; or 20 each, with 400 in the first and the last cluster."""
    if kind == "unequal":
        return np.random.default_rng(clusters).permutation(np.geomspace(11, 62, clusters).round())
    return np.full(clusters, 30) if kind == "equal" else np.array([400, *[20] * (clusters - 2), 400])


def scenarios() -> Iterator[Scenario]:
    six, eight, eleven, twelve, many, parallel, baseline = SCHEDULES
    three, two = (0.005, 0.02, 0.1), (0.01, 0.05)
    blocks = [
        ([six, eight, many, baseline], three, "nested", "continuous", "right"),
        ([parallel], three, "exchangeable", "continuous", "right"),
        ([eleven], (0.005, 0.1), "decay", "continuous", "right"),
        ([twelve], two, "cohort", "continuous", "right"),
        ([eight], two, "nested", "binary", "right"),
        ([many], (0.02,), "nested", "binary", "right"),
        ([parallel], two, "exchangeable", "binary", "right"),
        ([eleven], (0.03,), "decay", "binary", "right"),
        ([eight], two, "nested", "count", "right"),
        ([parallel], two, "exchangeable", "count", "right"),
        ([eight], (0.02, 0.1), "decay", "continuous", "wrong structure"),
        ([eleven], (0.05,), "decay", "continuous", "wrong structure"),
        ([eight, twelve], (0.02,), "nested", "continuous", "exposure time"),
        ([twelve], (0.03,), "nested", "binary", "exposure time"),
        ([eleven], (0.03,), "nested", "continuous", "pooled exposure time"),
    ]
    return _combined(blocks)


def _combined(blocks: list[tuple]) -> Iterator[Scenario]:
    for designs, iccs, *rest in blocks:
        for design, sizes, icc in product(designs, SIZES, iccs):
            yield Scenario(design, sizes, icc, *rest)


def mixed_scenarios() -> Iterator[Scenario]:
    """For `mixed_levels.py`."""
    six, eight, _, twelve, many, parallel, _ = SCHEDULES
    two = 0.01, 0.05
    blocks = [
        ([six, eight, many], two, "random nested", "binary", "right"),
        ([parallel], two, "random exchangeable", "binary", "right"),
        ([eight, many], two, "random nested", "rare", "right"),
        ([eight], two, "random nested", "count", "right"),
        ([eight], (0.02,), "random cohort", "binary", "right"),
        ([eight], two, "random decay", "binary", "wrong structure"),
        ([eight], two, "random exchangeable", "varying", "wrong structure"),
        ([twelve], two, "random nested", "binary", "exposure time"),
    ]
    return _combined(blocks)


def hard_cases() -> dict[str, sw.Trial]:
    """Where the paper's test is known to fail, for the check of `fit`'s warning."""

    def wedge(size: object, tau: float, between: float) -> sw.Trial:
        return sw.Trial(sw.stepped_wedge([2] * 4, size=size), sw.NestedExchangeable(tau, between), sw.Continuous(0))

    arms = sw.parallel(5, size=[400, 20, 20, 20, 20] * 2)
    return {
        "parallel 5 + 5, one giant in each arm, ICC 0.01": sw.Trial(arms, sw.Exchangeable(0.01), sw.Continuous(0)),
        "wedge of 8, two giants, ICC 0.02": wedge(cluster_sizes("two giants", 8), 0.02, 0.01),
        "wedge of 8, unequal, ICC 0.01": wedge(cluster_sizes("unequal", 8), 0.01, 0.006),
        "wedge of 8, equal, ICC 0.01": wedge(30, 0.01, 0.006),
        "wedge of 8, equal, ICC 0.1": wedge(30, 0.1, 0.06),
    }
