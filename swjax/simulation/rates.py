"""The rates and the averages that a simulation found."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..estimators.estimator import STANDARD_ERRORS
from ..hypothesis_tests.wald import OWN, Test
from ..messages.errors import SwjaxError, warn
from ..messages.report import Reported
from ..studies.counts import STATUS_NAMES, Counts
from ..studies.study import CountedTest
from ..trial.analysis import PAPER, Analysis, Dof, TestName, VarianceName, overridden, variance_of
from ..trial.trial import Trial
from .batches import Findings
from .prediction import Predicted
from .runner import run_simulations
from .simulation import Simulation, other_versions, simulation_of

if TYPE_CHECKING:  # It takes as long to import as JAX, and a report does not need it.
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class SimulatedRates(Reported):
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
    def analysis(self) -> Analysis:
        """The planned analysis, with the test that was chosen."""
        return self._analysis

    @property
    def replicates(self) -> int:
        """The number of simulated trials."""
        return self._simulation.replicates

    @property
    def variance(self) -> str:
        """The name of the planned variance."""
        return OWN if self._simulation.function else variance_of(self._analysis)

    @property
    def predicted(self) -> float:
        """The power by the formula. Where the effect is the margin, it is alpha."""
        return self._predicted.rejection_rate

    @property
    def power(self) -> float:
        """The rejection rate of the planned test. Under the null hypothesis, it is the type I error."""
        if self._simulation.smooth:
            return float(self._findings.counts.sums["rejection_chance"] / self.replicates)
        return self.rejection_rate()

    @property
    def mc_error(self) -> float:
        """The Monte Carlo standard error of `power`."""
        if self._simulation.smooth:
            mean_square = float(self._findings.counts.squares["rejection_chance"] / self.replicates)
            return (max(mean_square - self.power**2, 0) / self.replicates) ** 0.5
        return self._error_of(self.power)

    @property
    def _true_effect(self) -> float:
        """The mean, if a user's estimator gives each trial its own."""
        if "truth" not in (counts := self._findings.counts).sums:
            return self._simulation.true_effect
        return float(f"{self._mean_of('truth'):.14g}") if counts.usable else np.nan

    @property
    def _is_null(self) -> bool:
        return self._simulation.test.hypothesis.holds_at(self._true_effect)

    @property
    def _rate_name(self) -> str:
        return "type I error" if self._is_null else "power"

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
        own, resamples = self._simulation, self._simulation.test.resamples
        if (variance, test, dof) == (None, None, None):
            return self._findings.counts, own.tests[0].key(self.variance)
        if test == PAPER["test"] and dof is None:
            dof = "I-2"
        test = test or (PAPER["test"] if resamples or dof is not None else None)
        wanted = overridden(self._analysis, variance=variance, test=test, dof=dof)
        simulation = simulation_of(own.trial, wanted, own.replicates, own.seed, own.dtype)
        key = simulation.tests[0].key(variance_of(wanted))
        # A fit that failed for want of a sandwich may still have its model-based test.
        fails_less = self.failures and simulation.estimator.error.model_based > own.estimator.error.model_based
        if key in self._findings.counts.rejections and not fails_less:
            return self._findings.counts, key
        if resamples:  # The same trials, with their clusters dealt as they were.
            dealt = replace(simulation.analysis, test=own.analysis.test, permutations=own.analysis.permutations)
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
        means = {name: self._mean_of(name) for name in self._simulation.estimated}
        return {"effect": self._mean_of("effect") + self._true_effect, **means}

    @property
    def sd(self) -> dict[str, float]:
        """The standard deviation of the estimates of the effect and of each correlation."""
        counts, usable = self._findings.counts, _usable(self._findings.counts)
        squares = {name: counts.squares[name] - counts.sums[name] ** 2 / usable for name in self.mean}
        return {name: (max(float(square), 0) / max(usable - 1, 1)) ** 0.5 for name, square in squares.items()}

    @property
    def _truth(self) -> dict[str, float]:
        """Another structure's parameters have no true values, and nor have those of a user's generator."""
        fitted, truth = self._simulation.structure, self._simulation.truth
        same = (truth.random_terms() if truth.structure.in_sds else truth.structure) == fitted
        same, values = same and not self._simulation.generate, truth.values | truth.correlation
        return {"effect": self._true_effect, **{name: values[name] for name in self._simulation.estimated if same}}

    @property
    def bias(self) -> dict[str, float]:
        """The mean minus the true value. The correlations have one only if the working structure is the true one."""
        return {name: self.mean[name] - true for name, true in self._truth.items()}

    @property
    def _variances(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self._simulation.variances, self.variance]))

    @property
    def mean_standard_error(self) -> dict[str, float]:
        """The mean standard error of the effect by each variance, to compare with `sd["effect"]`."""
        means = {name: self._mean_of(f"se_{name}") for name in self._simulation.variances}
        return {name: means[name] if name in means else STANDARD_ERRORS[name].among(means) for name in self._variances}

    def estimates(self) -> "pd.DataFrame":
        """The estimates of every replicate. Unless `estimates=` kept them, this runs the replicates again.

        Returns:
            One row a replicate. The failed ones are included, with their status.
        """
        import pandas as pd

        found = self._findings.estimates or self._run_again(self._simulation, keep_estimates=True).estimates or {}
        unplanned = STANDARD_ERRORS.keys() - set(self._variances)
        shown = {name: row for name, row in found.items() if name.removeprefix("se_") not in unplanned}
        status = pd.Categorical.from_codes(found["status"], STATUS_NAMES)
        return pd.DataFrame({"replicate": np.arange(1, self.replicates + 1), **shown, "status": status})

    def _dof_of(self, test: Test) -> float | None:
        """Where each replicate has its own degrees of freedom, this is their harmonic mean: a few can be huge."""
        if not test.estimates_dof or test.resamples:
            return None if test.resamples else test.dof
        inverse = self._findings.counts.usable and self._mean_of("inverse_dof")
        return 1 / inverse if inverse else None

    def _rates(self, counted: CountedTest) -> dict[str, tuple[float, float]]:
        """A test's rejection rate and coverage, by the name of each variance that it takes, or else by its own."""
        counts, names = self._findings.counts, [name for name in self._variances if name in counted.variances]
        keys = {name: counted.key(name) for name in names or [counted.test.name]}
        usable = max(counts.usable, 1)
        return {
            name: (counts.rejections[k] / self.replicates, counts.coverings[k] / usable) for name, k in keys.items()
        }


def _usable(counts: Counts) -> int:
    if not counts.usable:
        raise SwjaxError("Every simulated fit failed, so there are no estimates to sum up.")
    return counts.usable
