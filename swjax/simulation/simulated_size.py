"""Sample size by simulation."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import pandas as pd

from ..numpy_maths.searches import smallest
from ..planning.planned_trial import PlannedTrial
from ..planning.sample_size import SizedTrial, SolveFor, solve, start_search
from ..support.errors import SwjaxError, warn
from ..support.report import Block, keeping_warnings, labelled, table
from ..trial.analysis import Analysis, Dof, MethodName, TestName, VarianceName, as_fitted, overridden
from ..trial.correlations import StructureLike
from ..trial.design import mean_size
from ..trial.trial import Trial
from .cautions import cautions
from .report import assumptions
from .result import SimulatedPower
from .running.simulation import Precision, checked_settings
from .simulated_power import simulated

_FURTHEST_FROM_FORMULA = 8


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
        dtype: "float32" is for GPUs whose float64 is slow.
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
    (copies, size), null_effect = solve(designs, target, solve_for), designs.planned.null_effect
    tried: dict[int, SimulatedPower] = {}
    run = partial(simulated, analysis=analysis, settings=settings, smooth=None, client=client, progress=progress)

    def suffices(number: int) -> bool:
        tried[number] = run(designs.trial(number, None) if size is None else designs.trial(copies, number))
        return tried[number].power >= target

    # One person in a cell leaves no correlation to estimate, but one subcluster may do if the formula says so.
    guess, low = (copies, designs.fewest_copies) if size is None else (size, 2 if solve_for == "size" else min(size, 2))
    high = min(_FURTHEST_FROM_FORMULA * guess, designs.most_copies if size is None else designs.largest_size)
    found = smallest(suffices, low, high, guess)
    if found is None:
        last = tried[high].trial.design
        raise SwjaxError(
            f"Simulated power is only {tried[high].power:.1%} with {last.clusters} clusters of size "
            f"{mean_size(last):g}, far more than the formula asks. Add clusters, or change the analysis."
        )
    null = run(tried[found].trial.replace(effect=null_effect))
    warn(*cautions(tried[found]) or cautions(null))
    return SimulatedSampleSize(
        tried[found].trial, tried[found], null, target, tuple(tried[number] for number in sorted(tried))
    )
