"""One trial evaluated at many values of its inputs."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ..support.bridge import worker_threads
from ..support.checks import Floats, check_range
from ..support.errors import SwjaxError
from ..support.report import assignments
from ..trial.design import mean_size
from ..trial.trial import Trial, input_range
from . import kernels
from .kernels import Inputs
from .planned_trial import OPTIONS, Question, check_variances, numbers_per_point

Points = Mapping[str, Floats]
"""For each input that varies, its value at each point."""

_MOST_LANES = 512
_NUMBERS_PER_CALL = 2**21


def prepared(question: Question, values: Mapping[str, Any]) -> Question:
    """Check each input's values, and give the trial a parameter of its own for each."""
    for name, given in values.items():
        check_range(name, given, input_range(question.trial, name))
    trial = question.trial
    if "individual_rho" in values and "individual_rho" not in trial.correlation.parameters:
        trial = trial.replace(individual_rho=trial.correlation.parameters["rho"])
    for name in values.keys() & {"dropout", "churn", "size_cv"}:  # Not every trial can have these.
        trial.replace(**{name: np.median(values[name]) or np.max(values[name])})
    return question.about(trial)


def _trend(trial: Trial) -> Floats:
    means = np.atleast_1d(trial.outcome.control_mean)
    return np.broadcast_to(means - means.mean(), trial.design.periods)


def at_point(question: Question, point: Mapping[str, float]) -> Question:
    """Unequal sizes keep their ratios about a new mean size, and control means their trend about a new mean."""
    trial, values = question.trial, dict[str, Any](point)
    if "size" in point and np.ndim(trial.design.size):
        values["size"] = trial.design.size / mean_size(trial.design) * point["size"]
    if "control_mean" in point and np.ndim(trial.outcome.control_mean):
        values["control_mean"] = _trend(trial) + point["control_mean"]
    return question.about(trial.replace(**values))


def with_lanes(question: Question, points: Points) -> Inputs:
    """The inputs with a last axis: of the points where they vary, and of length 1 elsewhere."""
    inputs = jax.tree.map(lambda leaf: np.asarray(leaf)[..., None], question.inputs)
    arrays, names = inputs.trial, question.setting.structure.parameters
    plan = arrays.plan._replace(**{n: points[n] for n in ("dropout", "churn", "size_cv") if n in points})
    if "size" in points:
        plan = plan._replace(size=plan.size / mean_size(question.trial.design) * points["size"])
    if any(name in points for name in names):
        rows = (points.get(name, row) for name, row in zip(names, arrays.correlation, strict=True))
        arrays = arrays._replace(correlation=np.stack(np.broadcast_arrays(*rows)))
    if "control_mean" in points:
        trend = _trend(question.trial)[:, None]
        arrays = arrays._replace(control_mean=trend + points["control_mean"])
    dispersion = points["sd"] ** 2 if "sd" in points else points.get("dispersion", arrays.dispersion)
    arrays = arrays._replace(plan=plan, effect=points.get("effect", arrays.effect), dispersion=dispersion)
    return inputs._replace(trial=arrays)


def in_blocks(function: Callable[[Any], Any], count: int, lanes: int) -> Any:
    """Join `function(indices)` over `count` points. Blocks are of one length, so one compilation serves."""

    def block(start: int) -> Any:
        result = function(np.minimum(np.arange(start, start + lanes), count - 1))
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, lanes), result)

    with worker_threads() as pool:
        parts = list(pool.map(block, range(0, count, lanes)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def evaluate(question: Question, count: int, block: Callable[[Any], Inputs]) -> tuple[Floats, Any]:
    """The variance at each of `count` points, and whether the point is valid."""
    fitting = _NUMBERS_PER_CALL // numbers_per_point(block(np.zeros(1, int)))
    lanes = min(_MOST_LANES, 2 ** max(fitting.bit_length() - 1, 0))
    return in_blocks(lambda at: kernels.variances_and_validity(question.setting, block(at)), count, lanes)


def point_count(points: Points) -> int:
    return max(map(len, points.values()), default=1)


def subset(points: Points, indices: Any) -> dict[str, Any]:
    return {name: values[indices] for name, values in points.items()}


def variances_at(question: Question, points: Points) -> Floats:
    variances, valid = evaluate(question, point_count(points), lambda at: with_lanes(question, subset(points, at)))
    for index in np.flatnonzero(~valid)[:1]:
        point = subset(points, index)
        try:
            at_point(question, point).variance()
        except SwjaxError as error:
            raise SwjaxError(f"At {assignments(point)}: {error}") from None
    return check_variances(variances)


def effects_at(question: Question, points: Points) -> Floats:
    return np.broadcast_to(points.get("effect", question.trial.outcome.effect), point_count(points))


def powers_at(effects: Floats, variances: Floats, critical: Any, dof: Any, both_tails: bool) -> Floats:
    """Power at each point. `critical` and `dof` are one value or one a point."""
    count = len(variances)
    columns = [
        None if c is None else np.broadcast_to(np.asarray(c, float), count) for c in (effects, variances, critical, dof)
    ]
    return in_blocks(
        lambda at: kernels.powers(bool(both_tails), *(c if c is None else c[at] for c in columns)),
        count,
        4096,
    )


def crossed(axes: Mapping[str, Floats]) -> dict[str, Floats]:
    """Every combination, with the last input changing fastest."""
    grids = np.meshgrid(*axes.values(), indexing="ij")
    return {name: grid.ravel() for name, grid in zip(axes, grids, strict=True)}


def split_options(given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """A verb's keyword arguments, as the options of `power` and the inputs of the trial."""
    options = {name: value for name, value in given.items() if name in OPTIONS}
    return options, {name: value for name, value in given.items() if name not in options}
