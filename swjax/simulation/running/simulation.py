"""What fixes a simulation's results, and the checks that come before it runs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

from ... import __version__
from ...core.fitting.sandwich import VARIANCES, dof_index
from ...core.model.structures import PROPORTIONAL_DECAY, STRUCTURES, Structure
from ...numpy_maths.allocations import Sequences, count_allocations, find_sequences
from ...support.checks import check_whole
from ...support.errors import check_choice
from ...trial.analysis import DEFAULT_SIMULATED_PERMUTATIONS, ESTIMATED_DOF, Analysis
from ...trial.consistency import check_estimable, check_working
from ...trial.correlations import fitted_structure
from ...trial.mean_terms import MeanTerms, mean_terms, true_share
from ...trial.trial import Trial
from ..generating.population import check_simulable, suits_tuned_sampler
from .counted_tests import CountedTest, tests_to_count
from .leverage import indispensable_clusters

Precision = Literal["float64", "float32"]


@dataclass(frozen=True)
class Simulation:
    """A trial, its analysis and a seed. Two simulations that are equal have the same counts."""

    trial: Trial
    analysis: Analysis
    """Its working structure is a name. Its variance need not be the planned one, since all of them are counted."""
    replicates: int
    seed: int
    dtype: str

    @property
    def structure(self) -> Structure:
        """The structure that the analysis estimates."""
        return STRUCTURES[str(self.analysis.working)]

    @cached_property
    def terms(self) -> MeanTerms:
        return mean_terms(self.analysis, self.trial.design.schedule)

    @cached_property
    def tests(self) -> tuple[CountedTest, ...]:
        """The planned test comes first."""
        return tests_to_count(self.analysis, self.trial.design, self.terms)

    @cached_property
    def true_effect(self) -> float:
        """The estimand's true value."""
        outcome = self.trial.outcome
        return outcome.effect * true_share(self.analysis, self.trial.design.schedule, outcome.ramp)

    @property
    def estimates_dof(self) -> bool:
        """Whether each replicate has degrees of freedom of its own. They belong to the analysis's variance."""
        return self.analysis.dof in ESTIMATED_DOF

    @cached_property
    def sequences(self) -> Sequences:
        return find_sequences(self.terms.columns, self.trial.design.measured)

    @property
    def permutations(self) -> int:
        return self.analysis.permutations or DEFAULT_SIMULATED_PERMUTATIONS

    @cached_property
    def allocations(self) -> int:
        """How many the randomisation test compares, with a replicate's own."""
        return min(count_allocations(self.sequences.observed), self.permutations + 1)

    @cached_property
    def tuned(self) -> bool:
        """Whether the tuned path can both draw the trials and fit them."""
        analysis = self.analysis
        mean = analysis.estimand == "constant" and analysis.trend == "period"
        method = self.structure is PROPORTIONAL_DECAY and analysis.method in ("maqls", "qls") and not analysis.fixed
        test = analysis.test != "randomisation" and analysis.variance != "bc3"
        return mean and method and test and suits_tuned_sampler(self.trial)

    def __getstate__(self) -> dict[str, Any]:
        """A worker finds the cached values again, which is cheaper for the client than sending them."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def other_versions(simulation: Simulation, versions: frozenset[str]) -> str:
    """Those of the versions of swjax whose trials this one may not draw again. The tuned path keeps its draws."""
    return "" if simulation.tuned else " and ".join(sorted(versions - {__version__}))


def check_seed(seed: int) -> int:
    return check_whole("seed", seed, 0, 2**64 - 1)


def checked_settings(replicates: int, seed: int, dtype: Any) -> tuple[int, int, str]:
    """The last three fields of a `Simulation`."""
    precision = dtype if isinstance(dtype, str) else getattr(dtype, "__name__", str(dtype))
    check_choice("dtype", precision, ("float64", "float32"))
    return check_whole("replicates", replicates, 1, 2**31), check_seed(seed), precision


def simulation_of(trial: Trial, analysis: Analysis, replicates: int, seed: int, dtype: str) -> Simulation:
    """Analyses that differ in the variance alone mostly get the same simulation."""
    check_simulable(trial)
    truth, design = trial.correlation.structure, trial.design
    structure = truth if analysis.working is None else fitted_structure("working", analysis.working)
    check_working(truth, structure)
    repeated = design.measured.sum(axis=1).max() > 1
    followed = repeated and design.churn < 1
    check_estimable(structure, same_period=design.cell_sizes.max() > 1, across_periods=repeated, same_person=followed)
    fitted = replace(analysis, working=structure.name, variance=_deciding_variance(trial, analysis))  # type: ignore[arg-type]
    simulation = Simulation(trial, fitted, replicates, seed, dtype)
    _ = simulation.tests  # This checks the estimand and the degrees of freedom.
    return simulation


def _deciding_variance(trial: Trial, analysis: Analysis) -> str:
    """BC1, unless the planned variance changes what is counted."""
    if analysis.dof in ESTIMATED_DOF:
        return VARIANCES[dof_index(analysis.variance)]
    if analysis.variance == "mb" and indispensable_clusters(trial.design, mean_terms(analysis, trial.design.schedule)):
        return "mb"  # The sandwiches may be 0, and a fit that does not need them has not failed.
    return "bc1"
