"""One scenario's simulation, cut into chunks that any device or worker can run."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ...core.fitting.tuned import EffectEstimate
from ...core.model.families import GAUSSIAN
from ...core.model.structures import PROPORTIONAL_DECAY, STRUCTURES, Structure
from ...support.bridge import jitted
from ...support.checks import check_whole
from ...support.errors import SwjaxError, check_choice
from ...trial.consistency import check_estimable, check_working
from ...trial.correlations import StructureLike, fitted_structure
from ...trial.design import Design
from ...trial.inference import METHODS
from ...trial.trial import Trial
from ..generating.population import (
    check_simulable,
    outcome_unit,
    population_of,
    seed_key,
    standardised_effect,
    suits_tuned_sampler,
)
from . import kernels

_MOST_NUMBERS_PER_REPLICATE = 2**21


def check_seed(seed: int) -> int:
    return check_whole("seed", seed, 0, 2**64 - 1)


def _power_of_two(number: float, least: int, most: int) -> int:
    """The largest one up to `number`, within limits."""
    return min(max(2 ** max(int(number).bit_length() - 1, 0), least), most)


def _padded_shape(design: Design) -> tuple[int, int]:
    """Few distinct shapes, since a sweep of small trials spends longer compiling than running."""
    unit = 2 ** max(design.clusters.bit_length() - 3, 3)
    return max(24, -(-design.clusters // unit) * unit), design.periods + (1 - design.periods) % 3


@dataclass(frozen=True)
class Job:
    """Everything that fixes the replicates. How they are cut up depends on this alone, never on the hardware."""

    trial: Trial
    working: str
    method: str
    replicates: int
    seed: int
    dtype: str

    @property
    def structure(self) -> Structure:
        """The structure that the analysis estimates."""
        return STRUCTURES[self.working]

    @cached_property
    def tuned(self) -> bool:
        return self.structure is PROPORTIONAL_DECAY and suits_tuned_sampler(self.trial)

    @property
    def numbers_per_replicate(self) -> int:
        """The size of a replicate's largest array."""
        design = self.trial.design
        if self.tuned:
            clusters, periods = _padded_shape(design)
            return (clusters + periods) * periods
        return design.clusters * (design.periods + 2) ** 2 * (design.periods if design.dropout else 1)

    @cached_property
    def chunk(self) -> int:
        if self.tuned:
            return _power_of_two(2**22 / self.numbers_per_replicate, 64, 16384)
        return _power_of_two(2**20 / self.numbers_per_replicate, 2, 1024)

    @property
    def chunks(self) -> int:
        return -(-self.replicates // self.chunk)

    def count(self, index: int) -> int:
        return min(self.chunk, self.replicates - index * self.chunk)

    def _lanes(self, platform: str) -> int:
        """A CPU is fastest on as many replicates as fit its cache, and a GPU on as many as there are."""
        if platform != "cpu":
            return self.chunk
        return min(self.chunk, _power_of_two(2**16 / self.numbers_per_replicate, 16, 64))

    @cached_property
    def _trial_arrays(self) -> Any:
        trial, design = self.trial, self.trial.design
        arrays: Any
        if self.tuned:
            padding = [(0, extra) for extra in np.subtract(_padded_shape(design), design.schedule.shape)]
            arrays = (
                np.pad(design.schedule, padding),
                np.pad(design.cell_sizes[:, 0], padding[0]),
                np.asarray(design.periods),
                trial._arrays.correlation,
                np.asarray(standardised_effect(trial)),
            )
        else:
            arrays = population_of(trial)
        return jax.tree.map(lambda array: array.astype(self.dtype) if array.dtype.kind == "f" else array, arrays)

    def call(self, index: int, platform: str) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        """The kernel and its arguments for one chunk."""
        shape, adjust = (self.chunk, self._lanes(platform)), self.method == "maqls"
        where = seed_key(self.seed), np.uint32(index * self.chunk)
        if self.tuned:
            return jitted(kernels.tuned_chunk, 2, "lanes", platform), (
                *shape,
                *where,
                np.uint32(self.count(index)),
                adjust,
                *self._trial_arrays,
            )
        trial, sizes = self.trial, self.trial.design.cell_sizes
        alike = bool((sizes == sizes[0]).all()) and not trial.design.dropout
        static = trial.correlation.structure, (self.structure, trial.outcome.family), alike
        dispersed = trial.outcome.family == GAUSSIAN or trial.outcome._variance_scale != 1
        return jitted(kernels.general_chunk, 5, "lanes", platform), (
            *shape,
            *static,
            *where,
            adjust,
            dispersed,
            self._trial_arrays,
        )

    def run(self, index: int, device: Any = None) -> EffectEstimate:
        """One chunk's estimates, as NumPy arrays in the outcome's units."""
        device = jax.local_devices()[0] if device is None else device
        kernel, arguments = self.call(index, device.platform)
        with jax.enable_x64(self.dtype == "float64"), jax.default_device(device):
            effect, errors, correlation, status = (np.asarray(a)[..., : self.count(index)] for a in kernel(*arguments))
        unit = np.float64(outcome_unit(self.trial))
        return EffectEstimate._make([effect * unit, errors * unit, correlation.astype(float), status])


def make_job(
    trial: Trial, *, working: StructureLike | None, method: str, replicates: int, seed: int, dtype: Any
) -> Job:
    """A job that has been checked, so that none of its chunks can fail on bad input."""
    check_simulable(trial)
    truth, design = trial.correlation.structure, trial.design
    structure = truth if working is None else fitted_structure("working", working)
    check_working(truth, structure)
    repeated = design.measured.sum(axis=1).max() > 1
    check_estimable(
        structure,
        same_period=design.cell_sizes.max() > 1,
        across_periods=repeated,
        same_person=repeated and design.churn < 1,
    )
    check_choice("method", method, METHODS)
    precision = dtype if isinstance(dtype, str) else getattr(dtype, "__name__", str(dtype))
    check_choice("dtype", precision, ("float64", "float32"))
    job = Job(
        trial,
        structure.name,
        method,
        check_whole("replicates", replicates, 1, 2**31),
        check_seed(seed),
        precision,
    )
    if job.numbers_per_replicate > _MOST_NUMBERS_PER_REPLICATE:
        raise SwjaxError(
            f"{design.clusters:,} clusters over {design.periods} periods are too many to simulate in bounded memory. "
            "With so many, the predicted power is accurate."
        )
    if not job.tuned:
        population_of(trial)
    return job
