"""One trial evaluated at many values of its inputs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from ..core.formula.forecast import Forecast
from ..hypothesis_tests.wald import Test
from ..messages.errors import Floats, SwjaxError, check_range, check_whole
from ..messages.report import assignments
from ..model.formula import Formula, powers_of_forecasts
from ..runtime.batches import in_batches
from ..runtime.padding import power_of_two
from ..schedules.rank import rank_of
from ..trial.design import mean_size
from ..trial.planned_trial import PlannedTrial
from ..trial.random_effects import RandomEffects
from ..trial.trial import input_range

Points = Mapping[str, Floats]
"""For each input that varies, its value at each point."""

_MOST_LANES = 512
_NUMBERS_PER_CALL = 2**21
_BLOCKS_WORTH_COUNTING = 16
_NEARLY_CERTAIN = 0.999
_SOME_DECAY = 0.999
_NOT_IN_EVERY_TRIAL = {"dropout", "churn", "size_cv", "effect_sd", "effect_correlation", "person_time", "dispersion"}


def varying(planned: PlannedTrial, values: Mapping[str, Any]) -> PlannedTrial:
    """Check each input's values, and give the trial a parameter of its own for each."""
    trial = planned.trial
    checked = {name: check_range(name, given, input_range(trial, name)) for name, given in values.items()}
    varied = {name: (float(given.min()), float(given.max())) for name, given in checked.items()}
    if "individual_rho" in planned.truth.at(values).values.keys() - trial.correlation.parameters.keys():
        trial = trial.replace(individual_rho=trial.correlation.parameters["rho"])
    if "subclusters" in values:
        for number in np.unique(checked["subclusters"]):
            check_whole("subclusters", number, 1)
        trial = trial.replace(subclusters=trial.design.subclusters or varied["subclusters"][0])
    if "overdispersion" in values and not trial.outcome.family.overdispersed:
        trial = trial.replace(overdispersion=varied["overdispersion"][0])
    if isinstance(trial.correlation, RandomEffects):
        absent = values.keys() & vars(trial.correlation).keys() - trial.correlation.parameters.keys()
        trial = trial.replace(
            **{name: min(varied[name][0], _SOME_DECAY) if name == "rho" else varied[name][0] for name in absent}
        )
    for name in values.keys() & _NOT_IN_EVERY_TRIAL:
        trial.replace(**{name: np.median(values[name]) or max(varied[name], key=abs)})
    return replace(planned, trial=trial, varied=varied)


def at_point(planned: PlannedTrial, point: Mapping[str, float]) -> PlannedTrial:
    """Unequal sizes keep their ratios about a new mean size, and control means their trend about a new mean."""
    if not point:
        return planned
    trial, values = planned.trial, dict[str, Any](point)
    if "subclusters" in point:  # A search over a range may stop between two whole numbers.
        values["subclusters"] = round(point["subclusters"])
    if "size" in point and np.ndim(trial.design.size):
        values["size"] = trial.design.size / mean_size(trial.design) * point["size"]
    if "control_mean" in point and np.ndim(trial.outcome.control_mean):
        values["control_mean"] = (
            trial.outcome.control_mean - np.mean(trial.outcome.control_mean) + point["control_mean"]
        )
    return replace(planned, trial=planned.trial_at(**values), varied={})


def over_blocks(function: Callable[[Any], Any], count: int, length: int, unit: str = "") -> Any:
    """Join the rows of `function(indices)` for `count` indices. Blocks are of one length, so one compilation serves."""
    starts = range(0, count, length)
    parts = in_batches(lambda start: function(np.minimum(np.arange(start, start + length), count - 1)), starts, unit)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def over_points(function: Callable[[Any], Any], count: int, lanes: int) -> Any:
    """The same where each point has one number, which all the points of a block may share."""

    def block(indices: Any) -> Any:
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, lanes), function(indices))

    return over_blocks(block, count, lanes, "blocks" * (-(-count // lanes) >= _BLOCKS_WORTH_COUNTING))


def lanes_for(formula: Formula, count: int) -> int:
    """How many of `count` points to evaluate in one call. Too much work is refused."""
    formula.check_work(count)
    return power_of_two(_NUMBERS_PER_CALL / formula.numbers_per_point, 1, _MOST_LANES)


def point_count(points: Points) -> int:
    return max(map(len, points.values()), default=1)


def subset(points: Points, indices: Any) -> dict[str, Any]:
    return {name: values[indices] for name, values in points.items()}


def _evaluated(planned: PlannedTrial, points: Points) -> tuple[Forecast, Any]:
    """The forecast at each point, and whether the point is valid."""
    lanes = lanes_for(planned.at_points(subset(points, [0])), point_count(points))
    return over_points(lambda at: planned.at_points(subset(points, at)).forecasts(), point_count(points), lanes)


def _evaluated_by_region(planned: PlannedTrial, points: Points, limits: bool) -> tuple[Any, Any]:
    """The limits of the estimates cost up to a hundred variances. Only a truth that the analysis forbids needs them."""
    others = {name: ends for name, ends in planned.varied.items() if name not in planned.varied_correlations}
    free = replace(planned, varied=others)
    if planned.has_random_effects or free.working is planned.working:
        return _evaluated(planned, points)
    found, valid = _evaluated(free, points)
    forbidden = np.flatnonzero(valid & planned.forbids(points))
    valid[forbidden] = limits
    if not (limits and len(forbidden)):
        return found, valid

    def merged(part: Any, whole: Any) -> Any:
        whole = np.ones(len(valid)) if whole is None else whole  # An error ratio of None stands for 1.
        whole[forbidden] = part
        return whole

    return jax.tree.map(merged, _evaluated(planned, subset(points, forbidden))[0], found), valid


def forecasts_at(planned: PlannedTrial, points: Points, *, holes: bool = False, limits: bool = True) -> Forecast:
    """An invalid point is an error that names it, or with `holes` has a variance of NaN.

    Without `limits`, a truth that the analysis forbids is a hole too, unless the trial's own truth is one.
    """
    found, valid = _evaluated_by_region(planned, points, limits)
    if holes:
        return found._replace(variance=np.where(valid & (found.variance > 0), found.variance, np.nan))
    for index in np.flatnonzero(~(valid & np.isfinite(found.variance)))[:1]:
        point = {name: value for name, value in subset(points, index).items() if name != "clusters"}
        try:
            _ = at_point(planned, point).forecast
        except SwjaxError as error:
            raise SwjaxError(f"At {assignments(point)}: {error}" if point else error) from None
    return planned.checked(found)


def with_identified_columns(formula: Formula, others: Sequence[Floats] = ()) -> tuple[Formula, Any]:
    """For designs in lanes that have lost clusters or cells. With whether each still identifies the estimand, and any
    other contrasts.
    """
    _, trial, model = formula.arguments
    measured = (trial.plan.size > 0) & (trial.plan.weight > 0)[:, None]
    seen: Any = np.moveaxis(np.asarray(model.design) * measured[:, :, None], -1, 0)
    cells = seen.reshape(len(seen), -1, seen.shape[-1])
    _, kept, identified = rank_of(cells.swapaxes(1, 2) @ cells, [model.contrast[:, 0], *others])
    model = model._replace(design=model.design * kept.T, contrast=model.contrast * kept.T)
    return replace(formula, working=model), identified.all(axis=1)


def reduced_forecasts(count: int, block: Callable[[Any], Formula], others: Sequence[Floats] = ()) -> tuple[Any, Any]:
    """The forecasts of designs that have lost clusters or cells, and whether each still identifies the estimand.

    `block(indices)` gives the inputs of some of the `count` designs, one in each lane.
    """

    def evaluate(indices: Any) -> Any:
        formula, identified = with_identified_columns(block(indices), others)
        return formula.forecasts()[0], identified

    return over_points(evaluate, count, lanes_for(block(np.zeros(1, int)), count))


def true_effects_at(planned: PlannedTrial, points: Points) -> Any:
    if not planned.target.is_rescaled:
        return planned.target.share * points.get("effect", planned.target.effect)
    return over_points(
        lambda at: planned.target.at(planned.at_points(subset(points, at)).rows.arrays),
        point_count(points),
        _MOST_LANES,
    )


def _with_dof(planned: PlannedTrial, found: Forecast, clusters: Any) -> tuple[Any, Any]:
    """The forecast with the test's degrees of freedom whatever their rule, and the critical values."""
    totals, which = np.unique(planned.clusters if clusters is None else clusters, return_inverse=True)
    test = planned.test_for(totals, found.dof)
    dof, critical = (test.dof[which], test.critical[which]) if test.counts_clusters else (test.dof, test.critical)
    return found._replace(dof=dof), critical


def powers_at(planned: PlannedTrial, found: Forecast, clusters: Any = None) -> Floats:
    """The power at each point. `clusters` gives each point's number of clusters, if that varies."""
    count, power = len(found.variance), partial(powers_of_forecasts, planned.both_tails, planned.hypothesis)
    columns = jax.tree.map(lambda c: np.broadcast_to(np.asarray(c, float), count), _with_dof(planned, found, clusters))
    return over_points(lambda at: power(*jax.tree.map(lambda column: column[at], columns)), count, 4096)


def power_ranks(planned: PlannedTrial, found: Forecast) -> Floats:
    """Numbers that rank the points as power does, even where it rounds to 1."""
    shift = planned.hypothesis.distance(found.effect) / np.sqrt(found.variance)
    if planned.is_plain:
        return shift
    tested, critical = _with_dof(planned, found, None)
    power = powers_at(planned, jax.tree.map(np.atleast_1d, found))
    # Near 1, the distance to the critical value, on the scale of the test's distribution, takes over.
    missed = Test.tail(shift - critical * (1 if found.error_ratio is None else found.error_ratio), tested.dof)
    return np.where(power < _NEARLY_CERTAIN, power, np.where(missed > 1e-300, -np.log10(missed + 1e-300), 300 + shift))


def crossed(axes: Mapping[str, Floats]) -> dict[str, Floats]:
    """Every combination, with the last input changing fastest."""
    grids = np.meshgrid(*axes.values(), indexing="ij")
    return {name: grid.ravel() for name, grid in zip(axes, grids, strict=True)}
