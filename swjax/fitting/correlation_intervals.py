"""Intervals for the correlations, or for the SDs of random effects.

Each is the shortest that holds two others. A profile likelihood is right near a boundary, where a jackknife sees no
spread. The jackknife allows for outcomes that are not normal, and for a wrong structure. Where the profile's interval
has a short arm, as it has below a small variance, the jackknife's arm is shortened too.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
from jax import Array
from scipy.optimize import brentq
from scipy.special import exprel

from ..core.inference.wald import critical_value
from ..core.means.families import GAUSSIAN
from ..core.solvers.problem import Problem
from ..core.solvers.profile import Maximum, maximum, squared_skewness, standardised_residuals
from ..core.solvers.reml import RESTRICTED_LIKELIHOOD
from ..core.solvers.sandwich import jackknife_errors
from ..messages.errors import SwjaxError, warn
from .engine import Engine, estimates_correlation
from .estimates import Estimates

_TOLERANCE, _MOST_PASSES = 1e-4, 60
_FIRST_STEP, _GROWTH, _PRECISION = 0.01, 3, 2e-3
_NEARLY_ONE, _LARGEST_VARIANCE = 0.999, 1e6
DOF_PER_REFIT = 0.6
"""It is below 1, because the refits have heavier tails than normal variables."""
_BETWEEN_PEOPLE = "tau", "between_period"

Ends = tuple[float, float]


def _with_likelihood(estimates: Estimates) -> Engine:
    """A GEE has none, so REML is applied to its residuals. A held value always has a place, so it compiles once."""
    engine, structure = estimates.engine, estimates.structure
    held = dict(zip(structure.parameters, _held(engine), strict=True))
    if not estimates.estimator.mixed:
        groups = engine.call(standardised_residuals, engine.state.estimate)
        engine = replace(engine, groups=groups).with_mean(offset=np.zeros_like(groups.mean))
        engine = engine.with_estimator(family=GAUSSIAN, method=RESTRICTED_LIKELIHOOD)
    structure = structure.without(["effect_correlation"])  # Beside it, neither of two SDs can be held.
    return engine.with_estimator(structure=structure, fixed=np.array([held[name] for name in structure.parameters]))


def _held(engine: Engine) -> np.ndarray:
    fixed = engine.estimator.fixed
    return np.full(len(engine.estimator.structure.parameters), np.nan) if fixed is None else fixed


def _range_of(engine: Engine, index: int) -> Ends:
    """Over which the likelihood is searched, in the terms of the core. No variance component is negative in it."""
    structure, held = engine.estimator.structure, _held(engine)
    if structure.parameters[index] == "rho":
        timed, limit = engine.groups.lags.dtype.kind == "f", min(structure.decay_limit, 1)
        return 1e-6 if timed else 0.0 if engine.estimator.nonnegative else -limit, limit
    if structure.in_sds:
        return 0.0, _LARGEST_VARIANCE
    below = [held[low] for low, high in structure.ordered if high == index]
    above = [held[high] for low, high in structure.ordered if low == index]
    return np.nanmax([0, *below]), np.nanmin([_NEARLY_ONE, *above])


def _first_rejected(excess: Callable[[float], float], inside: float, limit: float, step: float) -> float:
    """On the way to the limit, which it gives if nothing is rejected."""
    while inside != limit:
        outside = min(inside + step, limit) if limit > inside else max(inside - step, limit)
        if excess(outside) > 0:
            return float(brentq(excess, inside, outside, xtol=_PRECISION * abs(outside - inside)))
        inside, step = outside, step * _GROWTH
    return limit


def _profile(
    engine: Engine, best: Maximum, index: int, critical: float, widening: Callable[[float], float]
) -> tuple[Ends, tuple[bool, bool]]:
    """The reported value at each end, and whether the likelihood set that end. If not, the range did."""
    centre, limits = float(best.gamma[index]), _range_of(engine, index)

    @cache
    def holding(value: float) -> Maximum:
        fixed = np.where(np.arange(len(best.gamma)) == index, value, engine.estimator.fixed)
        return best if value == centre else engine.with_estimator(fixed=fixed).call(maximum, _TOLERANCE, _MOST_PASSES)

    def excess(value: float, critical: float = critical) -> float:
        """It is nearly linear, so a root is quick. A value without a likelihood is rejected."""
        deviance = 2 * float(best.log_likelihood - holding(value).log_likelihood)
        return math.sqrt(max(deviance, 0)) - critical if math.isfinite(deviance) else critical

    step = max(min(abs(centre) / 2, 0.1 + abs(centre) * (limits[1] > 1)), _FIRST_STEP)
    low, high = (_first_rejected(excess, centre, limit, step) for limit in limits)
    if (wider := critical * widening(high)) > critical:
        high = _first_rejected(partial(excess, critical=wider), high, limits[1], step)
    is_variance = limits[1] > 1
    lower, upper = (float(holding(end).reported[index]) if is_variance and end else end for end in (low, high))
    return (lower, upper), (low != limits[0], high != limits[1])


def _widening(estimates: Estimates, name: str, value: float) -> float:
    """The factor for the upper critical value of a GEE's correlation between people, if it has this value.

    With rare events, the clusters' true means are skewed, so most samples of them understate their variance. A beta
    distribution gives their kurtosis. Its effect is limited by the number of clusters.
    """
    if estimates.estimator.mixed or estimates.engine.estimator.family.continuous or name not in _BETWEEN_PEOPLE:
        return 1.0
    kurtosis = 6 * value * max(float(estimates.engine.call(squared_skewness, estimates.engine.state.estimate)) - 1, 0)
    return math.sqrt(1 + min(kurtosis / 2, len(estimates.terms.schedule) / 8))


def _skewed(estimate: float, half: float, skew: float) -> Ends:
    """Its short arm is that of an interval for log(parameter + constant), where `skew` is 1 over that sum."""
    short = half * float(exprel(-half * abs(skew)))
    return (estimate - short, estimate + half) if skew > 0 else (estimate - half, estimate + short)


def _valid(problem: Problem, parameters: Array) -> Array:
    return problem.region.pull_inside(parameters)


def _limits(estimates: Estimates, index: int, lower: float) -> Ends:
    """Of the values that the analysis allows, and that are valid for clusters of these sizes."""
    engine, name = estimates.engine, estimates.structure.parameters[index]
    if name == "effect_correlation":
        return -1, 1
    low, high = _range_of(engine, index)
    if name == "rho" or estimates.structure.in_sds:
        return low, high if name == "rho" else math.inf
    if estimates.estimator.lowest(is_rate=False) == 0:
        return low, high
    found = np.array(estimates.solution.correlation)
    found[index] = max(lower, -_NEARLY_ONE)
    return float(engine.call(_valid, found)[index]) if lower < 0 else 0.0, _NEARLY_ONE


def _ends(estimates: Estimates, refits: np.ndarray, alpha: float) -> np.ndarray:
    """(k, 2), with any decay rate for the typical gap between periods."""
    found, names = np.asarray(estimates.solution.correlation), estimates.structure.parameters
    halves = critical_value(alpha, DOF_PER_REFIT * (len(refits) - 1)) * jackknife_errors(refits - found)
    engine = _with_likelihood(estimates)
    best, profiled = engine.call(maximum, _TOLERANCE, _MOST_PASSES), engine.estimator.structure.parameters
    if not np.isfinite(best.log_likelihood):
        raise SwjaxError("The correlations have no intervals, because their likelihood could not be maximised.")
    # Maximum likelihood, unlike REML, underestimates a variance. The t distribution makes up for that.
    critical = critical_value(alpha, len(refits) - 1 if engine.problem.solver.conditional else None)
    ends = np.column_stack([found, found])
    for index in np.flatnonzero(np.isnan(_held(estimates.engine))):
        name, estimate, half = names[index], float(found[index]), float(halves[index])
        if name in profiled:
            place = profiled.index(name)
            (low, high), closed = _profile(engine, best, place, critical, partial(_widening, estimates, name))
            centre = float(best.reported[place])
            skew = 1 / (centre - low) - 1 / (high - centre) if all(closed) and low < centre < high else 0
            jackknife = _skewed(estimate, half, skew)
        else:  # A correlation of two random effects. At a boundary, the refits say nothing about it.
            low, high = (-1, 1) if estimates.on_boundary else (estimate, estimate)
            inside = np.clip(estimate, -_NEARLY_ONE, _NEARLY_ONE)
            fisher, spread = math.atanh(inside), half / (1 - inside**2)
            jackknife = math.tanh(fisher - spread), math.tanh(fisher + spread)
        lower, upper = min(low, jackknife[0]), max(high, jackknife[1])
        lower, upper = np.clip([lower, upper], *_limits(estimates, int(index), lower))
        ends[index] = min(lower, estimate), max(upper, estimate)
    return ends


def correlation_intervals(estimates: Estimates, alpha: float, *, exact: bool = False) -> pd.DataFrame:
    engine, clusters = estimates.engine, len(estimates.terms.schedule)
    found = np.asarray(estimates.solution.correlation)
    refits, ends = np.tile(found, (clusters, 1)), np.column_stack([found, found])
    if estimates_correlation(engine.estimator):
        refits, attempted = engine.refit(clusters) if exact else engine.refits
        if len(refits) < 2:
            raise SwjaxError("The jackknife failed: the model cannot be fitted without each cluster.")
        if len(refits) < attempted:
            warn(f"{attempted - len(refits)} of {attempted} jackknife refits failed; the intervals use the others.")
        ends = _ends(estimates, refits, alpha)
    estimate, (lower, upper) = estimates.per_unit_time(found), estimates.per_unit_time(ends.T)
    errors = jackknife_errors(estimates.per_unit_time(refits) - estimate)
    columns = {"estimate": estimate, "standard_error": errors, "lower": lower, "upper": upper, "refits": len(refits)}
    return pd.DataFrame(columns, list(estimates.structure.parameters))
