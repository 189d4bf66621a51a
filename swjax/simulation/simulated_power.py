"""Power by simulation, and why a result may need a second look."""

from typing import Any

import numpy as np
from scipy.special import bdtrc, gammaincc

from ..core.solvers.problem import Status
from ..files.writing import FilePath, check_destination, check_distinct, write_finished_table
from ..messages.errors import Caution, warn
from ..messages.report import keeping_warnings
from ..studies.steps import check_runnable
from ..studies.study import smoothing_obstacle
from ..trial.analysis import SMALL_SAMPLE, Analysis, Dof, MethodName, TestName, VarianceName, overridden, variance_of
from ..trial.cautions import batch_cautions, design_cautions, side_cautions
from ..trial.correlations import StructureLike
from ..trial.design import Design, mean_size
from ..trial.trial import Trial
from .checkpoint import choice_for
from .prediction import Predicted, predict
from .rates import SimulatedRates
from .result import SimulatedPower, failure_text
from .runner import run_simulations
from .simulation import Precision, Simulation, checked_settings, simulation_of, smoothed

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
        remedy = (
            "Your function must give a finite effect, and a positive standard error and degrees of freedom. Any "
            "p-value must be from 0 to 1, and any interval must have its lower end first."
        )
    return [Caution(finding, remedy)] * (result.failures > _FAILURES_WORTH_A_WARNING * result.replicates)


def _poor_coverage(result: SimulatedRates, explained: bool) -> list[Caution]:
    test, usable = result._simulation.test, result.replicates - result.failures
    alpha, misses = test.hypothesis.two_sided_alpha, round(usable * (1 - result.coverage())) if usable else 0
    if not misses or bdtrc(misses - 1, usable, min(_MISSES_WORTH_A_WARNING * alpha, 1)) > _CHANCE_OF_A_FALSE_ALARM:
        return []
    found = f"Only {result.coverage():.1%} of the {100 * (1 - alpha):g}% intervals hold the true effect"
    true, expected = result._true_effect, result._predicted.effect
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
    if simulation.function:  # The intervals of the t test say nothing of a test of its own.
        apart = simulation.function.brings & {"p_value", "interval"} == {"p_value"}
        coverage = [] if apart else _poor_coverage(result, explained=True)
        return [*failure_cautions(result), *coverage]
    rows = np.arange(result.trial.design.clusters)
    of_design = design_cautions(planned.estimator, simulation.test, simulation.allocations, rows)
    found = [*side_cautions(planned), *failure_cautions(result), *of_design, *_poor_coverage(result, bool(of_design))]
    of_draws = [] if simulation.generate else [*batch_cautions(planned), *_rounded_sizes(result.trial.design)]
    return [*found, *result._predicted.cautions, *of_draws]


def simulated(
    trial: Trial, analysis: Analysis, settings: tuple[int, int, str], smooth: bool | None, **running: Any
) -> SimulatedPower:
    """The result, without its warnings. A `smooth` of None is for wherever it applies. `running` is for the runner."""

    def simulation_for(analysis: Analysis) -> Simulation:
        plain = simulation_of(trial, analysis, *settings)
        return smoothed(plain, analysis, not smoothing_obstacle(plain) if smooth is None else smooth)

    choose = choice_for(running.get("checkpoint"), lambda choose: [simulation_for(choose(trial, analysis))])
    analysis = choose(trial, analysis)
    simulation = simulation_for(analysis)
    check_runnable(simulation)
    predicted: list[Predicted] = []
    (findings,) = run_simulations(
        [simulation],
        variances=[variance_of(analysis)],
        meanwhile=lambda: predicted.append(predict(trial, analysis)),
        **running,
    )
    return SimulatedPower(analysis, simulation, findings, predicted[0])


@keeping_warnings
def simulate_power(
    trial: Trial,
    *,
    analysis: Analysis | None = None,
    replicates: int = 10_000,
    seed: int = 0,
    smooth: bool = False,
    method: MethodName | None = None,
    working: StructureLike | None = None,
    variance: VarianceName | None = None,
    test: TestName | None = None,
    dof: Dof = None,
    alpha: float | None = None,
    dtype: Precision | type = "float64",
    client: Any = None,
    checkpoint: FilePath | None = None,
    estimates: FilePath | None = None,
    progress: bool | None = None,
) -> SimulatedPower:
    """Simulate the trial many times, fit each one, and count what the planned analysis achieves.

    Args:
        trial: The design and the truth.
        analysis: The planned analysis. Its test gives `power`, and the other variances and tests are counted too.
        replicates: How many trials to simulate.
        seed: The same seed gives the same trials, within one version of swjax.
        smooth: Whether `power` is the mean of each replicate's chance of a rejection, which needs several times fewer
            replicates than counting. It is for continuous outcomes and Wald tests.
        method, working, variance, test, dof, alpha: These override the fields of `analysis`.
        dtype: "float32" draws the same trials, and can be about twice as fast.
        client: A Dask client. Without one, all local devices are used.
        checkpoint: A directory in which finished replicates are saved, and from which they are resumed.
        estimates: A .csv or .parquet file for every replicate's estimates.
        progress: Whether to show a progress bar. By default a terminal shows one after two seconds.

    Returns:
        The simulated power beside the predicted one, with the coverage, the bias and the failed fits.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> result = sw.simulate_power(trial, replicates=100_000, seed=1)
        >>> print(f"{result.power:.1%} simulated, {result.predicted:.1%} predicted")
        80.5% simulated, 80.5% predicted
    """
    analysis = overridden(analysis, method=method, working=working, variance=variance, test=test, dof=dof, alpha=alpha)
    if estimates is not None:
        check_distinct({"estimates=": check_destination(estimates), "checkpoint=": checkpoint}, {})
    running = {"client": client, "checkpoint": checkpoint, "progress": progress}
    settings = checked_settings(replicates, seed, dtype)
    result = simulated(trial, analysis, settings, smooth or False, keep_estimates=estimates is not None, **running)
    warn(*cautions(result))
    if estimates is not None:
        write_finished_table(result.estimates(), estimates)
    return result
