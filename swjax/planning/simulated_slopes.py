"""The slopes of the simulated power, with their Monte Carlo errors."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..messages.errors import Floats, SwjaxError, warn
from ..model.differences import NEIGHBOURS, difference_step, slope
from ..runtime.batches import in_batches
from ..simulation.result import SimulatedPower
from ..simulation.runner import run_simulations
from ..simulation.simulated_power import cautions, simulated
from ..simulation.simulation import Simulation, checked_settings
from ..studies.counts import Counter
from ..studies.given_trials import untuned
from ..studies.population import seed_key
from ..studies.smooth_power import SmoothPower
from ..studies.steps import check_runnable
from ..trial.analysis import Analysis, resolve
from ..trial.design import mean_size
from ..trial.trial import Trial

Slope = tuple[float, float]
"""A slope and its Monte Carlo error."""

_REPLICATES_PER_TASK = 2048
_HARDLY_ANY_DROPOUT = 1e-12
"""Without any, a trial is drawn in another way, which shares no random numbers with its neighbours."""


def _with_error(total: float, squares: float, count: int) -> Slope:
    return total / count, math.sqrt(max(squares - total**2 / count, 0) / (count - 1) / count)


def _by_autodiff(smooth: SmoothPower, names: tuple[str, ...], replicates: int, seed: int) -> dict[str, Slope]:
    def task(start: int) -> object:
        stop = min(start + _REPLICATES_PER_TASK, replicates)
        with jax.enable_x64(True):
            return jax.device_get(smooth.totals(names, seed_key(seed), start, stop, smooth.study.truth.parameters))

    parts = in_batches(task, range(0, replicates, _REPLICATES_PER_TASK), "blocks")
    _, slopes, squares = jax.tree.map(lambda *each: math.fsum(each), *parts)
    found = {name: _with_error(slopes[name], squares[name], replicates) for name in names}
    return {name: each for name, each in found.items() if math.isfinite(sum(each))}


def _moved(simulation: Simulation, name: str, offset: float) -> Simulation:
    trial = simulation.trial
    value: Any = (simulation.truth.parameters | {"dropout": trial.design.dropout})[name] + offset
    if name == "effect":
        value = simulation.model.target.effects_at(simulation.model.target.effect + offset).squeeze()
    if name == "size":
        value = np.where(trial.design.measured, value, 1) if np.ndim(value) == 2 else trial.design.size + offset
    if name == "dropout" and abs(value) < _HARDLY_ANY_DROPOUT:
        value = _HARDLY_ANY_DROPOUT
    check_runnable(moved := replace(simulation, trial=trial.replace(**{name: np.asarray(value).tolist()})))
    return moved


def _neighbours(simulation: Simulation, name: str, step: float) -> tuple[Floats, list[Simulation]]:
    for pair in NEIGHBOURS:
        with suppress(SwjaxError):
            return np.multiply(pair, step), [_moved(simulation, name, steps * step) for steps in (0, *pair)]
    raise SwjaxError(
        f"The slope in {name} needs simulations at values {step:.3g} away, and this trial has none on either side. "
        "Move it from the edge of its valid region, or leave out replicates= for the formula's slopes."
    )


def _by_differences(result: SimulatedPower, name: str, value: float) -> Slope:
    simulation, planned, trial = result._simulation, result._predicted.planned, result.trial

    def rejections(each: Simulation) -> Floats:
        found = result._findings if each == simulation else run_simulations([each], keep_estimates=True)[0]
        assert found.estimates is not None
        if each.smooth:
            return found.estimates["rejection_chance"]
        return Counter.of(each).rejections(found.estimates, result.variance).astype(float)

    with jax.enable_x64(True):
        centre = np.asarray(mean_size(trial.design) if name == "size" else value, float)
        step = float(difference_step(name, centre, planned.variance**0.5 / 5, trial.outcome.family.continuous))
    offsets, simulations = _neighbours(simulation, name, step)
    slopes = slope(offsets, *map(rejections, simulations))
    return _with_error(slopes.sum(), slopes @ slopes, len(slopes))


def simulated_slopes(
    trial: Trial, analysis: Analysis, inputs: Mapping[str, float], replicates: int, seed: int
) -> tuple[SimulatedPower, dict[str, Slope]]:
    """The simulation at the trial itself, and the slope in each input."""
    replicates, seed, _ = settings = checked_settings(replicates, seed, "float64")
    if replicates < 2:
        raise SwjaxError("A Monte Carlo error needs at least 2 replicates. Use a few thousand.")
    result, found = simulated(trial, analysis, settings, None, keep_estimates=True), {}
    warn(*cautions(result))
    if result._simulation.smooth:
        smooth = SmoothPower(untuned(result._simulation.model), resolve(analysis).estimator.error)
        single = (name for name in inputs if name != "effect" or [*smooth.study.terms.tested.values()] == [1])
        if names := tuple(filter(smooth.has_autodiff, single)):
            found = _by_autodiff(smooth, names, replicates, seed)
    return result, {name: found.get(name) or _by_differences(result, name, value) for name, value in inputs.items()}
