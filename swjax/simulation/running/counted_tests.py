"""The tests that a simulation counts, and how each decides."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...core.fitting.sandwich import VARIANCES, dof_index
from ...core.hypothesis_tests.wald import critical_value
from ...support.checks import Floats
from ...trial.analysis import ESTIMATED_DOF, Analysis
from ...trial.design import Design
from ...trial.inference import counted_terms, planned_test, spent_dof
from ...trial.mean_terms import MeanTerms

ALL_VARIANCES = (*VARIANCES, "average")
_TABLE_STEPS = 512
_critical_value = lru_cache(critical_value)


class CountedTest(NamedTuple):
    name: str
    """That of `Analysis.test`."""
    dof: float | str | None = None
    """A number, or the rule by which each replicate has its own."""
    variances: tuple[str, ...] = ALL_VARIANCES

    def __str__(self) -> str:
        if self.dof is None:
            return self.name
        return f"t({self.dof.title() if isinstance(self.dof, str) else format(self.dof, '.12g')})"

    def key(self, variance: str) -> str:
        """The name under which its counts are kept, in memory and in checkpoints."""
        return f"{self} {variance}" if self.variances else str(self)


RANDOMISATION = CountedTest("randomisation", variances=())


def _wald_test(analysis: Analysis, design: Design, terms: MeanTerms) -> CountedTest:
    if analysis.dof in ESTIMATED_DOF:
        sharing = tuple(name for name in ALL_VARIANCES if dof_index(name) == dof_index(analysis.variance))
        return CountedTest("t", analysis.dof, sharing)
    test = planned_test(analysis, clusters=design.clusters, **counted_terms(design, terms))
    return CountedTest(test.name, test.dof)


def tests_to_count(analysis: Analysis, design: Design, terms: MeanTerms) -> tuple[CountedTest, ...]:
    """The planned test first, then those of the paper that have degrees of freedom."""
    papers = [design.clusters - spent_dof(rule, **counted_terms(design, terms))[1] for rule in ("I-2", "I-(T+1)")]
    # Kenward and Roger's rule changes the model-based error, which then belongs to no other test.
    variances = ALL_VARIANCES[analysis.dof == "kenward-roger" :]
    others = [*(CountedTest("t", dof, variances) for dof in papers if dof > 0), CountedTest("z", None, variances)]
    planned = [RANDOMISATION] if analysis.test == "randomisation" else []
    return tuple(dict.fromkeys([*planned, _wald_test(analysis, design, terms), *others]))


@lru_cache(maxsize=16)
def _critical_table(alpha: float) -> Floats:
    """Critical values at 1 / dof = 0, 1 / steps, ..., 1, and then infinity."""
    dof = _TABLE_STEPS / np.arange(1, _TABLE_STEPS + 1)
    return np.concatenate([[critical_value(alpha)], -stdtrit(dof, alpha / 2), [np.inf]])


def beyond_critical(statistics: Floats, alpha: float, dof: Floats | float | None) -> np.ndarray:
    """Whether each absolute statistic, (..., replicates), exceeds its two-sided critical value.

    A t quantile costs more than a fit on the tuned path. So where each replicate has its own degrees of freedom,
    a table bounds the quantile, and it is computed only for the few statistics that fall between the bounds.
    """
    if not isinstance(dof, np.ndarray):
        return statistics > _critical_value(alpha, dof)
    table, place = _critical_table(alpha), (_TABLE_STEPS / np.fmax(dof, 1)).astype(int)
    beyond = statistics > table[place + 1]
    doubtful = np.nonzero(~beyond & (statistics > table[place]))
    beyond[doubtful] = statistics[doubtful] > -stdtrit(dof[doubtful[-1]], alpha / 2)
    return beyond
