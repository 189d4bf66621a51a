"""What a simulation found."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.fitting.sandwich import VARIANCES
from ..support.errors import SwjaxError, warn
from ..support.report import Result
from ..trial.analysis import Analysis, Dof, TestName, VarianceName, overridden
from ..trial.trial import Trial
from . import report
from .prediction import Predicted
from .running.batches import Findings
from .running.counted_tests import CountedTest
from .running.counts import STATUS_NAMES, Counts
from .running.runner import run_simulations
from .running.simulation import Simulation, other_versions, simulation_of

if TYPE_CHECKING:  # It takes as long to import as JAX, and a report does not need it.
    import pandas as pd

_AVERAGES = ("mean", "sd", "bias", "mean_standard_error")


@dataclass(frozen=True, repr=False, eq=False)
class SimulatedPower(Result):
    """The result of `simulate_power`.

    A failed fit counts as not rejecting. Coverage, means and spreads are over the other fits.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> result = sw.simulate_power(trial)
        >>> print(f"{result.power:.2f} {result.coverage():.2f} {result.mean['tau']:.2f}")
        0.80 0.95 0.03
    """

    _analysis: Analysis
    _simulation: Simulation
    _findings: Findings
    _predicted: Predicted
    _recounts: dict[Simulation, Counts] = field(default_factory=dict)

    @property
    def trial(self) -> Trial:
        """The trial that was simulated."""
        return self._simulation.trial

    @property
    def replicates(self) -> int:
        """The number of simulated trials."""
        return self._simulation.replicates

    @property
    def variance(self) -> str:
        """The name of the planned variance."""
        return self._analysis.variance

    @property
    def predicted(self) -> float:
        """The power by the formula. With no effect it counts both tails, and so is alpha."""
        return self._predicted.rejection_rate

    @property
    def power(self) -> float:
        """The rejection rate of the planned test. With no effect, it is the type I error."""
        return self.rejection_rate()

    @property
    def mc_error(self) -> float:
        """The Monte Carlo standard error of `power`."""
        return self._error_of(self.power)

    def _error_of(self, rate: Any) -> Any:
        return (rate * (1 - rate) / self.replicates) ** 0.5

    @property
    def failures(self) -> int:
        """The number of fits that gave no usable estimate."""
        return self.replicates - self._findings.counts.usable

    @property
    def on_boundary(self) -> int:
        """The number of fits whose correlation stopped at the edge of its region. They count like any other."""
        return self._findings.counts.statuses["boundary"]

    def _run_again(self, simulation: Simulation, keep_estimates: bool = False) -> Findings:
        if versions := other_versions(self._simulation, self._findings.counts.versions):
            warn(
                f"This result comes from a checkpoint of swjax {versions}. What you ask for is not stored there, "
                "so it is simulated again, and this version may draw other trials from the same seed."
            )
        return run_simulations([simulation], keep_estimates=keep_estimates)[0]

    def _counted(self, variance: VarianceName | None, test: TestName | None, dof: Dof) -> tuple[Counts, str]:
        """The counts that hold a test, and its key in them."""
        own, randomised = self._simulation, self._analysis.test == "randomisation"
        if (variance, test, dof) == (None, None, None):
            return self._findings.counts, own.tests[0].key(self.variance)
        if test == "t" and dof is None:
            dof = "I-2"
        test = test or ("t" if randomised or dof is not None else None)
        wanted = overridden(self._analysis, variance=variance, test=test, dof=dof)
        simulation = simulation_of(own.trial, wanted, own.replicates, own.seed, own.dtype)
        key = simulation.tests[0].key(wanted.variance)
        # A fit that failed for want of a sandwich may still have its model-based test.
        fails_less = self.failures and simulation.analysis.variance == "mb" != own.analysis.variance
        if key in self._findings.counts.rejections and not fails_less:
            return self._findings.counts, key
        if randomised:  # The same trials, with their clusters dealt as they were.
            dealt = replace(simulation.analysis, test="randomisation", permutations=own.analysis.permutations)
            simulation = replace(simulation, analysis=dealt)
        if simulation not in self._recounts:  # Replicates are not kept, but the seed brings them back.
            self._recounts[simulation] = self._run_again(simulation).counts
        return self._recounts[simulation], key

    def rejection_rate(
        self, variance: VarianceName | None = None, test: TestName | None = None, dof: Dof = None
    ) -> float:
        """The share of trials in which a test rejects. A test that is not in the report runs the replicates again.

        Args:
            variance: By default the planned variance.
            test: By default the planned test. With a variance or degrees of freedom, that is a Wald test.
            dof: By default the planned degrees of freedom, or I - 2 if `test="t"` is given.

        Returns:
            A proportion of all the replicates.
        """
        counts, key = self._counted(variance, test, dof)
        return counts.rejections[key] / self.replicates

    def coverage(self, variance: VarianceName | None = None, test: TestName | None = None, dof: Dof = None) -> float:
        """The share of intervals that hold the true effect.

        Args:
            variance: By default the planned variance.
            test: By default the planned test. With a variance or degrees of freedom, that is a Wald test.
            dof: By default the planned degrees of freedom, or I - 2 if `test="t"` is given.

        Returns:
            A proportion of the fits that did not fail.
        """
        counts, key = self._counted(variance, test, dof)
        return counts.coverings[key] / _usable(counts)

    def _mean_of(self, name: str) -> float:
        return float(self._findings.counts.sums[name] / _usable(self._findings.counts))

    @property
    def mean(self) -> dict[str, float]:
        """The mean of the estimates of the effect and of each correlation."""
        means = {name: self._mean_of(name) for name in self._simulation.structure.parameters}
        return {"effect": self._mean_of("effect") + self._simulation.true_effect, **means}

    @property
    def sd(self) -> dict[str, float]:
        """The standard deviation of the estimates of the effect and of each correlation."""
        counts, usable = self._findings.counts, _usable(self._findings.counts)
        squares = {name: counts.squares[name] - counts.sums[name] ** 2 / usable for name in self.mean}
        return {name: (max(float(square), 0) / max(usable - 1, 1)) ** 0.5 for name, square in squares.items()}

    @property
    def _truth(self) -> dict[str, float]:
        """Another structure's parameters have no true values."""
        correlation = self.trial.correlation
        same = correlation.structure is self._simulation.structure
        return {"effect": self._simulation.true_effect, **(correlation.parameters if same else {})}

    @property
    def bias(self) -> dict[str, float]:
        """The mean minus the true value. The correlations have one only if the working structure is the true one."""
        return {name: self.mean[name] - true for name, true in self._truth.items()}

    @property
    def _variances(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*VARIANCES, self.variance]))

    @property
    def mean_standard_error(self) -> dict[str, float]:
        """The mean standard error of the effect by each variance, to compare with `sd["effect"]`."""
        means = {name: self._mean_of(f"se_{name}") for name in VARIANCES}
        return means | ({"average": (means["bc1"] + means["bc2"]) / 2} if self.variance == "average" else {})

    def estimates(self) -> "pd.DataFrame":
        """The estimates of every replicate. Unless `estimates=` kept them, this runs the replicates again.

        Returns:
            One row a replicate. The failed ones are included, with their status.
        """
        import pandas as pd

        found = self._findings.estimates or self._run_again(self._simulation, keep_estimates=True).estimates or {}
        shown = {name: row for name, row in found.items() if self.variance == "average" or name != "se_average"}
        status = pd.Categorical.from_codes(found["status"], STATUS_NAMES)
        return pd.DataFrame({"replicate": np.arange(1, self.replicates + 1), **shown, "status": status})

    def _dof_of(self, test: CountedTest) -> float | None:
        """Where each replicate has its own degrees of freedom, this is their harmonic mean: a few can be huge."""
        if not isinstance(test.dof, str):
            return test.dof
        return 1 / self._mean_of("inverse_dof") if self._findings.counts.usable else None

    def _rates(self) -> list[dict[str, Any]]:
        counts, rows = self._findings.counts, []
        for test in self._simulation.tests:
            for variance in [name for name in self._variances if name in test.variances] or [""]:
                rate = counts.rejections[test.key(variance)] / self.replicates
                rows.append(
                    {"test": test.name, "dof": self._dof_of(test), "variance": variance or None}
                    | {"rejection_rate": rate, "mc_error": self._error_of(rate)}
                    | {"coverage": counts.coverings[test.key(variance)] / max(counts.usable, 1)}
                )
        return rows

    def to_frame(self) -> "pd.DataFrame":
        """The rejection rate and the coverage of every test that was counted.

        Returns:
            One row for each test and variance. The planned test comes first.
        """
        import pandas as pd

        return pd.DataFrame(self._rates())

    def _headline(self) -> dict[str, Any]:
        """The single values of `to_dict`."""
        simulation, planned = self._simulation, self._simulation.tests[0]
        return {
            **{name: getattr(self, name) for name in ("power", "mc_error", "predicted", "variance")},
            "alpha": simulation.analysis.alpha,
            "test": planned.name,
            "dof": self._dof_of(planned),
            "replicates": self.replicates,
            "seed": simulation.seed,
            "method": simulation.analysis.method,
            "working": simulation.structure.name,
            "dtype": simulation.dtype,
            "failures": self.failures,
            "on_boundary": self.on_boundary,
            "true_effect": simulation.true_effect,
            "expected_effect": self._predicted.effect,
        }

    def to_dict(self) -> dict[str, Any]:
        """Everything in the report, as plain Python values that are ready for JSON."""
        return self._headline() | {
            **{name: getattr(self, name) if self.failures < self.replicates else {} for name in _AVERAGES},
            "rates": self._rates(),
            "trial": self.trial.to_dict(),
            "analysis": self._analysis.to_dict(),
        }

    def summary(self) -> str:
        """The assumptions, the rates of every test and variance, and the estimates."""
        return report.summary(self)


def planned_rates(result: SimulatedPower) -> dict[str, float]:
    """The planned test's rejection rate under each variance that it can take."""
    planned, counts = result._simulation.tests[0], result._findings.counts
    variances = [name for name in result._variances if name in planned.variances] or [planned.name]
    return {name: counts.rejections[planned.key(name)] / result.replicates for name in variances}


def _usable(counts: Counts) -> int:
    if not counts.usable:
        raise SwjaxError("Every simulated fit failed, so there are no estimates to sum up.")
    return counts.usable
