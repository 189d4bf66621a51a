"""The shapes of a kernel's call. Each new shape is a compilation, which takes longer than most simulations."""

from collections.abc import Hashable
from typing import NamedTuple

from ...core.fitting.inverses import fits_cells, past_for
from ...core.model.cells import History
from ...core.sampling.cohorts import padded_periods
from ...numpy_maths.rounding import padded_clusters, power_of_two, rounded_up
from ...support.errors import SwjaxError
from ..generating.population import population_of, rows_per_cluster
from .simulation import Simulation

_MOST_NUMBERS_PER_REPLICATE = 2**21
_NUMBERS_TO_FILL_AN_ACCELERATOR = 2**26


class CallShape(NamedTuple):
    size: int
    """Replicates in a call."""
    lanes: int
    """Replicates that are worked on at once."""
    accelerated: bool = False

    def at_most(self, size: int) -> "CallShape":
        return self._replace(size=min(self.size, size), lanes=min(self.lanes, size))

    @property
    def by_person(self) -> "CallShape":
        """For a fit that holds matrices for each person."""
        return self.at_most(8)


def padded_shape(simulation: Simulation) -> tuple[int, int]:
    """The clusters and periods of the kernel's arrays. Clusters of weight 0 fill them up."""
    design = simulation.trial.design
    if simulation.function or simulation.generate:  # A user's function is compiled for each shape in any case.
        return design.clusters, design.periods
    if simulation.tuned:
        return max(24, rounded_up(design.clusters, 3)), padded_periods(design.periods)
    return padded_clusters(design.clusters, 3), design.periods


def _matrices(simulation: Simulation) -> int:
    """How many matrices a cluster's largest array holds."""
    design, structure = simulation.trial.design, simulation.structure
    if simulation.keeps_people_apart or past_for(structure, simulation.trial.outcome.family.continuous) is not History:
        return 1
    by_visit = design.periods * bool(design.churn and not fits_cells(structure))
    return (design.periods if design.dropout else 1) + by_visit


def _groups_of_people(simulation: Simulation) -> int:
    if simulation.generate:
        return int(simulation.trial.design.cell_sizes.max())
    population = population_of(simulation.trial, apart=True)
    return population.kinds or population.most_people


def _numbers_per_replicate(simulation: Simulation) -> int:
    """The size of a replicate's largest array."""
    clusters, periods = padded_shape(simulation)
    if simulation.tuned:
        return (clusters + periods) * periods
    rows = _groups_of_people(simulation) if simulation.keeps_people_apart else periods * _matrices(simulation)
    each, columns = rows_per_cluster(simulation.trial), simulation.terms.cell_columns.shape[2]
    squares = (periods + 1 + columns) ** 2 * (each if simulation.structure.has_subclusters else 1)
    return clusters * max(squares, each * periods * rows)


def check_size(simulation: Simulation) -> None:
    design = simulation.trial.design
    share_in_use = 1 if simulation.tuned else design.clusters / padded_shape(simulation)[0]
    if _numbers_per_replicate(simulation) * share_in_use > _MOST_NUMBERS_PER_REPLICATE:
        if simulation.keeps_people_apart and _groups_of_people(simulation) > design.periods**2:
            raise SwjaxError(
                "This analysis has an effect for each person, and these cohorts are too large for that in bounded "
                "memory. Use smaller clusters: at such sizes, the power hardly changes with the size."
            )
        raise SwjaxError(
            f"{design.clusters:,} clusters over {design.periods} periods are too many to simulate in bounded memory. "
            "With so many, the predicted power is accurate."
        )


def cpu_shape(simulation: Simulation) -> CallShape:
    """As many lanes as fit the cache, and enough replicates to share the last passes of a slow one."""
    numbers = _numbers_per_replicate(simulation)
    if simulation.tuned:
        return CallShape(power_of_two(2**22 / numbers, 64, 16384), power_of_two(2**16 / numbers, 16, 64))
    size = power_of_two(2**22 / numbers, 2, 1024)
    if _matrices(simulation) > 1:  # Moving so much data to a free lane would cost more than the wait.
        size = min(size, 16)
    return CallShape(size, min(size, power_of_two(2**17 / numbers, 16, 64)))


def accelerator_shape(simulation: Simulation) -> CallShape:
    """All of a call's replicates are worked on at once, and they are enough to fill the device."""
    room = _NUMBERS_TO_FILL_AN_ACCELERATOR / _numbers_per_replicate(simulation)
    size = power_of_two(min(room, max(2 * simulation.replicates - 1, 1024)), 2, 2**20)
    return CallShape(size, size, accelerated=True)


def workload(simulation: Simulation) -> Hashable:
    """Simulations with the same workload take about the same time for a replicate, and mostly share a kernel."""
    trial, test = simulation.trial, simulation.test
    if simulation.tuned:
        return padded_shape(simulation), bool(simulation.smooth)
    people = int(trial.design.cell_sizes.max()).bit_length()
    truth = trial.outcome.family, trial.correlation.structure, bool(trial.design.dropout), people
    fit = simulation.structure, type(simulation.estimator).__name__, test.resamples, test.permutations
    others = bool(simulation.smooth), simulation.function, simulation.generate
    return padded_shape(simulation), _numbers_per_replicate(simulation), truth, fit, others
