"""One call of a kernel, from the numbers of its replicates to their estimates by name."""

from typing import Any

import jax
import numpy as np

from ...core.fitting.sandwich import with_average
from ...core.fitting.status import Status
from ...estimators.standard_errors import STANDARD_ERRORS
from ...support.bridge import jitted
from ..generating.population import outcome_unit, seed_key
from . import kernels
from .counts import Estimates, final_status
from .shapes import CallShape
from .simulation import Simulation
from .steps import steps_of

Call = tuple[Any, tuple[Any, ...]]


def kernel_call(
    simulation: Simulation, replicates: np.ndarray, shape: CallShape, platform: str, attempt: int = 0
) -> Call:
    """The kernel and its arguments."""
    key, steps = seed_key(simulation.seed), steps_of(simulation, shape.accelerated, attempt)
    function, work = (kernels.tuned_call, "lanes") if simulation.tuned else (kernels.general_call, "solver")
    # The lanes beyond the last replicate take the next numbers, so that it has its usual neighbours.
    numbers = np.append(replicates, replicates[-1] + np.arange(1, 1 + shape.size - len(replicates), dtype=np.uint32))
    arguments = shape.lanes, shape.accelerated, key, numbers, np.int32(len(replicates)), steps
    return jitted(function, 2, work, platform), arguments  # type: ignore[arg-type]


def _run(simulation: Simulation, replicates: np.ndarray, shape: CallShape, device: Any, attempt: int) -> Any:
    kernel, arguments = kernel_call(simulation, replicates, shape, device.platform, attempt)
    with jax.enable_x64(simulation.dtype == "float64"), jax.default_device(device):
        return jax.tree.map(lambda array: np.asarray(array)[..., : len(replicates)], kernel(*arguments))


def _settled(simulation: Simulation, replicates: np.ndarray, shape: CallShape, device: Any) -> Any:
    """The few replicates whose leverages are too near 1 for the series are fitted again."""
    found = _run(simulation, replicates, shape, device, 0)
    for attempt in (1, 2):
        if simulation.tuned or found[0].settled.all():
            break
        found, places = jax.tree.map(np.array, found), np.flatnonzero(~found[0].settled)
        again = _run(simulation, replicates[places], shape, device, attempt)
        for whole, part in zip(jax.tree.leaves(found), jax.tree.leaves(again), strict=True):
            whole[..., places] = part
    return found


def estimates_of(simulation: Simulation, start: int, stop: int, shape: CallShape, device: Any) -> Estimates:
    """For replicates within one call, in the outcome's units."""
    # The tuned path's lanes share their iterations, so a replicate must always have the same neighbours.
    first = start - start % shape.lanes if simulation.tuned else start
    fit, p_values = _settled(simulation, np.arange(first, stop, dtype=np.uint32), shape, device)
    unit = np.float64(outcome_unit(simulation.trial))
    errors = with_average({name: error * unit for name, error in fit.errors.items()})
    estimates = {
        "status": fit.status,
        "effect": fit.effect * unit,
        **{f"se_{name}": errors[name] for name in STANDARD_ERRORS},
        **({"dof": fit.dof.astype(float)} if simulation.test.estimates_dof else {}),
        **dict(zip(simulation.structure.parameters, fit.correlation.astype(float), strict=True)),
    }
    estimates["status"] = final_status(simulation, estimates)
    if p_values is not None:
        # A p-value of exactly alpha rejects, so rounding must not move it.
        listed = len(steps_of(simulation, shape.accelerated).test.allocations)
        estimates["p_value"], estimates["p_value_of_truth"] = np.round(p_values.astype(float) * listed) / listed
        untested = np.isnan(p_values).any(axis=0) & (estimates["status"] <= Status.BOUNDARY)
        estimates["status"][untested] = Status.NOT_CONVERGED
    return {name: row[start - first :] for name, row in estimates.items()}
