"""Why a simulation's result needs a second look."""

import numpy as np
from scipy.special import bdtrc, gammaincc

from ..core.fitting.status import Status
from ..planning.batches import batch_cautions
from ..planning.cautions import design_cautions, side_cautions
from ..support.errors import Caution
from ..trial.analysis import SMALL_SAMPLE
from ..trial.design import Design, mean_size
from .rates import SimulatedRates
from .report import failure_text

_FAILURES_WORTH_A_WARNING = 0.01
_MISSES_WORTH_A_WARNING = 1.3
"""As a multiple of alpha. The paper's test stays below it in the paper's own scenarios."""
_CHANCE_OF_A_FALSE_ALARM = 0.001
_SURPLUS_WORTH_A_WARNING = 0.03
_SMALL_SIZE = 50


def failure_cautions(result: SimulatedRates) -> list[Caution]:
    finding = f"Of {result.replicates:,} simulated fits, {failure_text(result)}."
    remedy = "Rare events and small clusters are the usual causes; a simpler working= structure may help."
    if 4 * result._findings.counts.statuses.get(Status.LAPLACE_FAILED.name.lower(), 0) > result.failures:
        finding, remedy = f"{finding} {Status.LAPLACE_FAILED.message}", Status.LAPLACE_FAILED.remedy
    if result._simulation.function:
        remedy = "Your function must give a finite effect, and a positive standard error and degrees of freedom."
    return [Caution(finding, remedy)] * (result.failures > _FAILURES_WORTH_A_WARNING * result.replicates)


def _poor_coverage(result: SimulatedRates, explained: bool) -> list[Caution]:
    test, usable = result._simulation.test, result.replicates - result.failures
    alpha, misses = test.hypothesis.two_sided_alpha, round(usable * (1 - result.coverage())) if usable else 0
    if not misses or bdtrc(misses - 1, usable, min(_MISSES_WORTH_A_WARNING * alpha, 1)) > _CHANCE_OF_A_FALSE_ALARM:
        return []
    found = f"Only {result.coverage():.1%} of the {100 * (1 - alpha):g}% intervals hold the true effect"
    true, expected = result._simulation.true_effect, result._predicted.effect
    if abs(expected - true) > result.sd["effect"] / 4:
        remedy = "The mean that is fitted does not match the truth: check estimand=, pool_after= and trend=."
        return [Caution(f"{found}, {true:.4g}, because the estimate tends to {expected:.4g}.", remedy)]
    if abs(bias := result.bias["effect"]) > result.sd["effect"] * (1 / 4 + 2 / usable**0.5):
        finding = f"{found}, {true:.4g}, because the estimate is biased: its mean is {true + bias:.4g}."
        return [Caution(finding, "Check that the analysis estimates that effect, and on its scale.")]
    careful = result._analysis.to_dict().items() >= SMALL_SAMPLE.items()
    remedy = f"Try {'Analysis.small_sample(), or ' * (not careful)}test='randomisation'."
    finding = f"{found}, so the test rejects too often and its {result._rate_name} is inflated."
    return [Caution(finding, "" if explained or test.resamples else remedy)]


def _rounded_sizes(design: Design) -> list[Caution]:
    """A random size is rounded to a whole number of at least 1, which the formula does not do."""
    if not design.size_cv or (size := mean_size(design)) > _SMALL_SIZE:
        return []
    shape = design.size_cv**-2
    mean = 1 + gammaincc(shape, shape * np.arange(1.5, 100 * _SMALL_SIZE) / size).sum()
    finding = (
        f"No simulated size can be below 1, so their mean is {mean:.3g} and not {size:g}. The simulated trials are "
        "larger than the one that the formula describes."
    )
    remedy = "Lower size_cv=, or give the sizes themselves."
    return [Caution(finding, remedy)] * bool(mean > (1 + _SURPLUS_WORTH_A_WARNING) * size)


def cautions(result: SimulatedRates) -> list[Caution]:
    simulation, planned = result._simulation, result._predicted.planned
    if simulation.function:  # Its intervals are those of the t test, and say nothing of a test of its own.
        coverage = [] if simulation.function.has_own_test else _poor_coverage(result, explained=True)
        return [*failure_cautions(result), *coverage]
    rows = np.arange(result.trial.design.clusters)
    of_design = design_cautions(planned.estimator, simulation.test, simulation.allocations, rows)
    found = [*side_cautions(planned), *failure_cautions(result), *of_design, *_poor_coverage(result, bool(of_design))]
    of_draws = [] if simulation.generate else [*batch_cautions(planned), *_rounded_sizes(result.trial.design)]
    return [*found, *result._predicted.cautions, *of_draws]
