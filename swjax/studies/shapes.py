"""The shapes of a kernel's call. Each new shape is a compilation, which takes longer than most simulations."""

from collections.abc import Hashable
from typing import NamedTuple

from ..core.data.cells import History
from ..core.sampling.cohorts import padded_periods
from ..core.solvers.inverses import fits_cells, past_for
from ..messages.errors import SwjaxError
from ..runtime.padding import padded_clusters, power_of_two, rounded_up
from .population import population_of, rows_per_cluster
from .study import Study

_MOST_NUMBERS_PER_REPLICATE = 2**21
_NUMBERS_TO_FILL_AN_ACCELERATOR = 2**25
_MOST_LANES, _TURNS = 2**15, 8


class CallShape(NamedTuple):
    size: int
    """Replicates in a call."""
    lanes: int
    """Replicates that are worked on at once."""
    accelerated: bool = False

    def at_most(self, size: int) -> "CallShape":
        lanes = max(self.lanes * size // self.size, 2) if self.accelerated else size
        return self._replace(size=min(self.size, size), lanes=min(self.lanes, lanes, size))

    @property
    def by_person(self) -> "CallShape":
        """For a fit that holds matrices for each person."""
        return self.at_most(max(self.size // 64, 8) if self.accelerated else 8)


def padded_shape(study: Study) -> tuple[int, int]:
    """The clusters and periods of the kernel's arrays. Clusters of weight 0 fill them up."""
    truth = study.truth
    if study.function:  # A user's function is compiled for each shape in any case.
        return truth.clusters, truth.periods
    if study.tuned:
        return max(24, rounded_up(truth.clusters, 3)), padded_periods(truth.periods)
    return padded_clusters(truth.clusters, 3), truth.periods


def _matrices(study: Study) -> int:
    """How many matrices a cluster's largest array holds."""
    truth, structure = study.truth, study.structure
    if study.keeps_people_apart or past_for(structure, study.truth.family.continuous) is not History:
        return 1
    by_visit = truth.periods * bool(truth["churn"] and not fits_cells(structure))
    return (truth.periods if truth["dropout"] else 1) + by_visit


def _groups_of_people(study: Study) -> int:
    if study.generate:
        return int(study.truth.cell_sizes.max())
    population = population_of(study.truth, apart=True)
    return population.kinds or sum(population.rooms)


def _numbers_per_replicate(study: Study) -> int:
    """The size of a replicate's largest array."""
    clusters, periods = padded_shape(study)
    if study.tuned:
        return (clusters + periods) * periods
    rows = _groups_of_people(study) if study.keeps_people_apart else periods * _matrices(study)
    each, columns = rows_per_cluster(study.truth), study.terms.cell_columns.shape[2]
    squares = (periods + 1 + columns) ** 2 * (each if study.structure.has_subclusters else 1)
    return clusters * max(squares, each * periods * rows)


def check_size(study: Study) -> None:
    truth = study.truth
    share_in_use = 1 if study.tuned else truth.clusters / padded_shape(study)[0]
    if _numbers_per_replicate(study) * share_in_use > _MOST_NUMBERS_PER_REPLICATE:
        if study.keeps_people_apart and _groups_of_people(study) > truth.periods**2:
            raise SwjaxError(
                "This analysis has an effect for each person, and these cohorts are too large for that in bounded "
                "memory. Use smaller clusters: at such sizes, the power hardly changes with the size."
            )
        raise SwjaxError(
            f"{truth.clusters:,} clusters over {truth.periods} periods are too many to simulate in bounded memory. "
            "With so many, the predicted power is accurate."
        )


def cpu_shape(study: Study) -> CallShape:
    """As many lanes as fit the cache, and enough replicates to share the last passes of a slow one."""
    numbers = _numbers_per_replicate(study)
    if study.tuned:
        return CallShape(power_of_two(2**22 / numbers, 64, 16384), power_of_two(2**16 / numbers, 16, 64))
    size = power_of_two(2 ** (20 if study.keeps_people_apart else 22) / numbers, 2, 1024)
    if _matrices(study) > 1:  # Moving so much data to a free lane would cost more than the wait.
        size = min(size, 16)
    return CallShape(size, min(size, power_of_two(2**17 / numbers, 16, 64)))


def accelerator_shape(study: Study) -> CallShape:
    """The lanes are enough to fill the device. Several replicates take each in turn, so none waits for a slow one.

    A short run takes the same shape and skips most of it, because a compilation costs about a hundred short runs.
    """
    lanes = power_of_two(_NUMBERS_TO_FILL_AN_ACCELERATOR / _numbers_per_replicate(study), 2, _MOST_LANES)
    return CallShape(_TURNS * lanes, lanes, accelerated=True)


def workload(study: Study) -> Hashable:
    """Simulations with the same workload take about the same time for a replicate, and mostly share a kernel."""
    truth, test = study.truth, study.test
    if study.tuned:
        return padded_shape(study), bool(study.smooth)
    people = int(truth.cell_sizes.max()).bit_length()
    drawn = truth.family, truth.structure, bool(truth["dropout"]), people
    fit = study.structure, type(study.estimator).__name__, test.resamples, test.permutations
    others = bool(study.smooth), study.function, study.generate, study.draws_people
    return padded_shape(study), _numbers_per_replicate(study), drawn, fit, others
