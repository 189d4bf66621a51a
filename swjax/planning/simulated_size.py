"""Sample size by simulation."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import pandas as pd

from ..messages.errors import warn
from ..messages.report import Block, keeping_warnings, labelled, table
from ..simulation.result import SimulatedPower, assumptions
from ..simulation.simulated_power import cautions, simulated
from ..simulation.simulation import Precision, checked_settings
from ..trial.analysis import Analysis, Dof, MethodName, TestName, VarianceName, as_fitted, overridden
from ..trial.correlations import StructureLike
from ..trial.design import mean_size
from ..trial.lowering import holding_one_test
from ..trial.planned_trial import PlannedTrial
from ..trial.trial import Trial
from .sample_size import SizedTrial, Solution, SolveFor, solve, solve_by_simulation, start_search


@dataclass(frozen=True, repr=False, eq=False)
class SimulatedSampleSize(SizedTrial):
    """The result of `simulate_sample_size`.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> found = sw.simulate_sample_size(trial, replicates=100_000)
        >>> print(found.size, f"{found.type_one_error:.2f}")
        22 0.05
    """

    simulation: SimulatedPower
    """The simulation of the design that was found."""
    null_simulation: SimulatedPower
    """The simulation of the same design when the effect is the margin."""
    target: float
    _tried: tuple[SimulatedPower, ...]

    @property
    def power(self) -> float:
        """The simulated power of the design that was found."""
        return self.simulation.power

    @property
    def analysis(self) -> Analysis:
        """The analysis for which the trial was sized, with the test that was chosen."""
        return self.simulation.analysis

    @property
    def mc_error(self) -> float:
        """The Monte Carlo standard error of `power`."""
        return self.simulation.mc_error

    @property
    def type_one_error(self) -> float:
        """The rejection rate of the same design when the effect is the margin."""
        return self.null_simulation.power

    def to_frame(self) -> pd.DataFrame:
        """One row for each design that was tried."""
        return pd.DataFrame(
            {"clusters": tried.trial.design.clusters, "size": mean_size(tried.trial.design)}
            | ({} if self.subclusters is None else {"subclusters": tried.trial.design.subclusters})
            | {name: getattr(tried, name) for name in ("power", "mc_error", "predicted", "failures")}
            for tried in self._tried
        )

    def _blocks(self) -> list[Block]:
        title = (
            f"{self._described} give simulated power {self.power:.1%} "
            f"(Monte Carlo error {self.mc_error:.2%}, target {100 * self.target:g}%)"
        )
        level = f"{self.type_one_error:.2%} (Monte Carlo error {self.null_simulation.mc_error:.2%})"
        lines = [("type I error", level), *assumptions(self.simulation), *self._caution_lines]
        rows = [
            [*(f"{number:,.10g}" for number in numbers), f"{power:.1%}", f"{error:.2%}", f"{predicted:.1%}"]
            for *numbers, power, error, predicted, _ in self.to_frame().to_numpy()
        ]
        tried = table("Designs tried", [[*self.to_frame().columns[:-4], "simulated", "error", "predicted"], *rows])
        return [labelled(title, lines), tried]

    def _values(self) -> dict[str, Any]:
        found = {name: getattr(self, name) for name in ("size", "clusters", "target", "type_one_error")}
        extra = {"type_one_mc_error": self.null_simulation.mc_error, "tried": self.to_frame().to_dict("records")}
        return found | extra | self.simulation._values()


@keeping_warnings
@holding_one_test
def simulate_sample_size(
    trial: Trial,
    *,
    analysis: Analysis | None = None,
    power: float = 0.8,
    solve_for: SolveFor = "size",
    proportions: Literal["exact", "nearest"] = "exact",
    replicates: int = 10_000,
    seed: int = 0,
    method: MethodName | None = None,
    working: StructureLike | None = None,
    variance: VarianceName | None = None,
    test: TestName | None = None,
    dof: Dof = None,
    alpha: float | None = None,
    dtype: Precision | type = "float64",
    client: Any = None,
    progress: bool | None = None,
) -> SimulatedSampleSize:
    """Find the smallest size, or number of clusters, whose simulated power reaches a target.

    The search starts from the formula's answer. It ends at a design that passes while the next smaller one fails.
    Where `simulate_power` would take `smooth=True`, the search uses it.

    Args:
        trial: The design and the truth.
        analysis: The planned analysis.
        power: The target.
        solve_for: Whether to change the size, the number of clusters, or the number of subclusters.
        proportions: As in `sample_size`.
        replicates: How many trials to simulate for each design that is tried.
        seed: The same seed gives the same trials, within one version of swjax.
        method, working, variance, test, dof, alpha: These override the fields of `analysis`.
        dtype: "float32" draws the same trials, and can be about twice as fast.
        client: A Dask client. Without one, all local devices are used.
        progress: Whether to show a progress bar. By default a terminal shows one after two seconds.

    Returns:
        The design that was found, with its simulated power and type I error.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> sw.simulate_sample_size(trial, power=0.8, replicates=100_000).size
        22
    """
    analysis = overridden(analysis, method=method, working=working, variance=variance, test=test, dof=dof, alpha=alpha)
    settings = checked_settings(replicates, seed, dtype)
    designs, target = start_search(PlannedTrial(trial, as_fitted(analysis)), power, proportions, solve_for)
    tried: dict[Solution, SimulatedPower] = {}
    run = partial(simulated, analysis=analysis, settings=settings, smooth=None, client=client, progress=progress)

    def power_at(copies: int, size: int | None) -> float:
        if (copies, size) not in tried:
            tried[copies, size] = run(designs.trial(copies, size))
        return tried[copies, size].power

    found = tried[solve_by_simulation(designs, target, solve(designs, target, solve_for), power_at)]
    null = run(found._predicted.planned.null_trial)
    warn(*cautions(found) or cautions(null))
    return SimulatedSampleSize(found.trial, found, null, target, tuple(tried[each] for each in sorted(tried)))
