"""The tests that a simulation counts."""

from typing import NamedTuple

from ...estimators.estimator import Estimator
from ...estimators.standard_errors import STANDARD_ERRORS
from ...hypothesis_tests.wald import NormalTest, Test


class CountedTest(NamedTuple):
    test: Test
    variances: tuple[str, ...]
    """Those with which it is counted. A test that resamples has none."""

    def key(self, variance: str) -> str:
        """The name under which its counts are kept, in memory and in checkpoints."""
        return f"{self.test.key} {variance}" if self.variances else self.test.key


def tests_to_count(estimator: Estimator, planned: Test, *counts: int) -> tuple[CountedTest, ...]:
    """The planned test first, then those of the paper that have degrees of freedom. `counts` go to `Test.sized`."""

    def suits(test: Test, name: str) -> bool:
        error = STANDARD_ERRORS[name]
        if test.estimates_dof:  # A replicate keeps the degrees of freedom of one variance.
            return error.parts[0] == estimator.error.parts[0]
        return not (test.resamples or (error.model_based and estimator.adjusts_error))

    papers = [Test(planned.hypothesis, rule) for rule in ("I-2", "I-(T+1)")]
    possible = [test for test in papers if test.fewest_clusters(*counts[1:]) <= counts[0]]
    tests: dict[str, CountedTest] = {}
    for test in (each.sized(*counts) for each in (planned, planned.wald, *possible, NormalTest(planned.hypothesis))):
        tests.setdefault(test.key, CountedTest(test, tuple(name for name in STANDARD_ERRORS if suits(test, name))))
    return tuple(tests.values())
