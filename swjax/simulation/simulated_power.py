"""Power by simulation."""

from typing import Any

from ..files.writing import FilePath, check_destination, check_distinct, write_finished_table
from ..studies.study import smoothing_obstacle
from ..support.errors import warn
from ..support.report import keeping_warnings
from ..trial.analysis import Analysis, Dof, MethodName, TestName, VarianceName, overridden, variance_of
from ..trial.correlations import StructureLike
from ..trial.trial import Trial
from .cautions import cautions
from .prediction import Predicted, predict
from .result import SimulatedPower
from .running.runner import run_simulations
from .running.simulation import Precision, Simulation, checked_settings, simulation_of, smoothed
from .running.steps import check_runnable
from .stored_test import choice_for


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
        dtype: "float32" is for GPUs whose float64 is slow.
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
