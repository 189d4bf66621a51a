"""A trial's inputs as axes: their labels, their values, the ranges to draw, and the power over them."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..messages.errors import Floats, SwjaxError, as_floats
from ..planning.grid import grid_columns
from ..trial.correlations import input_ranges, input_value
from ..trial.design import mean_size, subcluster_count
from ..trial.outcomes import Binary, Continuous
from ..trial.planned_trial import PlannedTrial
from ..trial.trial import Trial, input_range, size_unit

TAU, RHO = "\N{GREEK SMALL LETTER TAU}", "\N{GREEK SMALL LETTER RHO}"
WHOLE = ("size", "clusters", "subclusters")

_HIGHEST_CORRELATION = 0.99
_LABELS = {
    "tau": f"Within-period correlation, {TAU}",
    "rho": f"Autocorrelation, {RHO}",
    "individual_rho": "Individual autocorrelation",
    "between_period": "Between-period correlation",
    "within_individual": "Within-individual correlation",
    "cac": "Cluster autocorrelation",
    "iac": "Individual autocorrelation",
    "cluster_sd": "SD of the cluster's effect",
    "cluster_period_sd": "SD of the cluster-period's effect",
    "individual_sd": "SD of the person's effect",
    "subcluster_sd": "SD of the subcluster's effect",
    "subcluster_period_sd": "SD of the subcluster-period's effect",
    "person_time": "Each person's time at risk in a period",
    "subclusters": "Subclusters in each cluster",
    "clusters": "Number of clusters",
    "sd": "Standard deviation of the outcome",
    "control_mean": "Mean under control",
    "dispersion": "Dispersion",
    "overdispersion": "Overdispersion, k",
    "effect_sd": "Standard deviation of the effect between clusters",
    "effect_correlation": "Correlation of a cluster's effect with its intercept",
    "dropout": "Chance of dropout in each period",
    "churn": "Churn (share of members not in common)",
    "size_cv": "Coefficient of variation of cluster size",
}
Grid = Mapping[str, Floats]

_CORRELATIONS = {"tau", "between_period", "within_individual"}
_FEWEST_POINTS = 15


def axis_label(trial: Trial, name: str) -> str:
    if name == "size":
        people = "Mean people" if np.ndim(trial.design.size) or trial.design.size_cv else "People"
        return f"{people} per {size_unit(trial)}"
    if name == "effect":
        ratio = trial.outcome.family.ratio
        return f"Effect (log {ratio})" if ratio else "Effect (difference in means)"
    return _LABELS[name]


def assignment(name: str, value: float) -> str:
    short = {"tau": TAU, "rho": RHO, "sd": "SD", "size_cv": "size CV", "effect_sd": "effect SD"}.get(
        name, name.replace("_", " ")
    )
    return f"{short} = {value:g}"


def own_value(planned: PlannedTrial, name: str) -> float | None:
    """None where no point of the axis is the trial: its control mean changes from period to period."""
    trial = planned.trial
    if name in ("clusters", "effect"):
        return planned.target.effect if name == "effect" else trial.design.clusters
    input_range(trial, name)
    if name in ("size", "subclusters"):
        return mean_size(trial.design) if name == "size" else subcluster_count(trial.design)
    if name in input_ranges(trial.correlation):
        return input_value(trial.correlation, name)
    values = np.unique(getattr(trial.outcome if hasattr(trial.outcome, name) else trial.design, name) or 0)
    return float(values[0]) if len(values) == 1 else None


def own_point(planned: PlannedTrial, axes: Mapping[str, Floats]) -> list[float] | None:
    """The trial's place in a figure, if it has one."""
    point = []
    for name, values in axes.items():
        value = own_value(planned, name)
        if value is None or not values.min() <= value <= values.max():
            return None
        point.append(value)
    return point


def given_values(name: str, given: Any, least: int) -> Floats:
    values = np.atleast_1d(as_floats(name, given))
    if values.ndim > 1 or len(np.unique(values)) < least:
        raise SwjaxError(
            f"{name} must list {least} or more different values to draw, not {given!r:.60}. For a range, use "
            f"numpy.linspace(low, high, 50). To fix {name}, use trial.replace."
        )
    return np.unique(values)


def axis_values(name: str, given: Any) -> Floats:
    """Two values are refused: a (low, high) range would be drawn as a straight line."""
    return given_values(name, given, 3)


def _ends(planned: PlannedTrial, name: str, value: float, reach: float) -> tuple[float, float]:
    trial, outcome = planned.trial, planned.trial.outcome
    match name:
        case "size" | "subclusters":
            return 1, min(max(reach * value, 5 * reach), input_range(trial, name).high)
        case "clusters":
            return min(planned.fewest_clusters, planned.clusters), max(reach * value, 5 * reach)
        case "effect":
            null, side = planned.target.share and planned.target.null_effect, planned.hypothesis.side
            span = abs(value - null) or getattr(outcome, "sd", 1) / 2
            return null, null + reach * math.copysign(span, side * planned.target.share or value - null)
        case "tau":
            return 0, min(max(2 * value, 0.05), _HIGHEST_CORRELATION)
        case "between_period":
            return 0, min(max(trial.correlation.parameters["tau"], 1.25 * value, 0.01), _HIGHEST_CORRELATION)
        case "rho" | "individual_rho" | "within_individual" | "cac" | "iac" | "churn":
            return 0, 1 if input_range(trial, name).includes_high else _HIGHEST_CORRELATION
        case "dropout":
            return 0, min(max(2 * value, 0.3), 0.9)
        case "effect_sd":
            return 0, max(2 * value, abs(planned.target.effect) or 1)
        case _ if name.endswith("_sd"):
            return 0, 2 * value or getattr(outcome, "sd", 1) / 4
        case "overdispersion":
            return 0, 2 * value or 1
        case "effect_correlation":
            return -1, 1
        case "size_cv":
            return 0, 1
        case "control_mean" if isinstance(outcome, Continuous):
            return value - outcome.sd, value + outcome.sd
        case "control_mean" if isinstance(outcome, Binary):
            return value / 2, min(2 * value, (1 + value) / 2)
    return value / 2, 2 * value


def default_values(planned: PlannedTrial, name: str, count: int, reach: float = 2) -> Floats:
    """A range that holds the trial's own value. Size, clusters and effect go up to `reach` times that."""
    value = own_value(planned, name)
    if value is None:
        value = float(np.mean(planned.trial.outcome.control_mean))
    ends = (*_ends(planned, name, value, reach), value)
    values = np.linspace(min(ends), max(ends), count)
    values = np.round(values) if name in WHOLE else values
    return np.union1d(values[~np.isclose(values, value, rtol=1e-9, atol=0)], [value])


def resolution(planned: PlannedTrial, most: int) -> int:
    """Points along an axis. Fewer when each is costly, or a large trial would take minutes."""
    return min(max(math.isqrt(planned.formula.affordable), _FEWEST_POINTS), most)


def tabulate(
    planned: PlannedTrial, grid: Grid, *, column: str = "power", holes: bool = True, limits: bool = True
) -> Floats:
    """An array with an axis for each input. An invalid point is NaN, or without `holes` an error."""
    # A point that is inside the region only by rounding has no usable variance.
    nudged = {name: values * (1 + 1e-12 * (name in _CORRELATIONS)) for name, values in grid.items()}
    columns = grid_columns(planned, nudged, holes=holes, limits=limits)
    return columns[column].reshape([len(values) for values in grid.values()])


def trimmed(grid: Grid, table: Floats, given: Collection[str]) -> tuple[dict[str, Floats], Floats]:
    """Cut each default range back to where it has valid points. Values that the user gave stay."""
    kept = dict(grid)
    for axis, name in enumerate(grid):
        valid = np.isfinite(np.moveaxis(table, axis, 0)).reshape(len(grid[name]), -1).any(axis=1)
        if name not in given:
            kept[name], table = grid[name][valid], table.compress(valid, axis=axis)
    return kept, table
