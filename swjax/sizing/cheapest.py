"""The cheapest trial that reaches a power."""

import math

from ..planning.planned_trial import plan_trial
from ..planning.ranges import over_ranges
from ..planning.resized_designs import with_size
from ..planning.workload import planning_verb
from ..support.checks import POSITIVE, check_number
from ..support.errors import Caution, warn
from ..trial.analysis import Analysis, Dof, TestName
from ..trial.correlations import StructureLike
from ..trial.default_test import holding_one_test
from ..trial.trial import Trial
from .sample_size import Proportions, SampleSize, analysed_power, coarse_step_notes, enough_copies, start_search


@planning_verb
@holding_one_test
def cheapest_design(
    trial: Trial,
    *,
    cost_per_cluster: float,
    cost_per_measurement: float,
    power: float = 0.8,
    proportions: Proportions = "exact",
    analysis: Analysis | None = None,
    alpha: float | None = None,
    test: TestName | None = None,
    dof: Dof = None,
    both_tails: bool = False,
    working: StructureLike | None = None,
    simulate: bool | None = None,
    **ranges: tuple[float, float],
) -> SampleSize:
    """The number of clusters and the size that reach a power at the least cost.

    Args:
        trial: The trial to resize.
        cost_per_cluster: The cost of taking one cluster into the trial.
        cost_per_measurement: The cost of one person in one period. It is paid even if the person drops out.
        power: The power to reach.
        proportions: As in `sample_size`.
        analysis: How the trial will be analysed.
        alpha, test, dof, both_tails, working: As in `power`.
        simulate: As in `power`, for the trial that is returned. The search uses the formula.
        **ranges: Ranges of inputs, as in `worst_case`. The trial is then sized for the worst values.

    Returns:
        A `SampleSize` with its `cost`.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> found = sw.cheapest_design(trial, cost_per_cluster=1000, cost_per_measurement=10)
        >>> found.clusters, found.size
        (15, 22)
    """
    planned = plan_trial(trial, analysis, both_tails, alpha=alpha, test=test, dof=dof, working=working)
    planned = over_ranges(planned, ranges)
    designs, target = start_search(planned, power, proportions)
    per_cluster = check_number("cost_per_cluster", cost_per_cluster, POSITIVE._replace(includes_low=True))
    per_measurement = check_number("cost_per_measurement", cost_per_measurement, POSITIVE)

    def cost(copies: int, size: int) -> float:
        measurements = float(with_size(designs.design, size).cell_sizes.sum(axis=1)[designs.rows(copies)].sum())
        return per_cluster * copies * designs.clusters_per_copy + per_measurement * measurements

    # Only designs that can lose neither a cluster nor a person can be cheapest: walk along them.
    size = designs.best_size(max(designs.copies, designs.fewest_copies))
    copies: int | None = enough_copies(designs, target, size)
    while copies and (fewer := designs.copies_needed(target, designs.best_size(copies), copies)) and fewer < copies:
        copies, size = fewer, designs.best_size(copies)  # The best size can depend on the number of clusters.
    best = (math.inf, 0, 0)
    while copies is not None and cost(copies, 1) < best[0]:
        size = designs.size_needed(target, copies, guess=size) or size
        best = min(best, (cost(copies, size), copies, size))
        if size == 1:
            break
        size = designs.best_size(copies, size - 1)
        copies = designs.copies_needed(target, size, guess=copies)
    least, copies, size = best
    notes = tuple(coarse_step_notes(designs))
    analysed = analysed_power(designs, copies, size, simulate)
    if analysed.power < target - 2 * (analysed.mc_error or 1):
        finding = f"The formula chose this design, but its simulated power is only {analysed.power:.1%}."
        warn(Caution(finding, "Give its trial to sample_size, which raises the size until the target is reached."))
    return SampleSize(designs.trial(copies, size), analysed, target, 0.0, planned.varied, notes, least)
