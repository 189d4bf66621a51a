"""Small Gaussian or binary trials as arrays, and their reduction to groups and to cells."""

from functools import partial

import jax
import numpy as np

from swjax import core
from swjax.core.model.cells import Cells, Earlier
from swjax.support.bridge import compiler_options

quick_jit = partial(jax.jit, compiler_options=compiler_options("small", "cpu"))
PEOPLE, PERIODS = 16, 5


def draw(random, schedule, cohort, binary):
    """Outcomes (I, N, T) with NaN where not seen. Sizes differ, and cohorts lose members."""
    clusters, factor = len(schedule), np.linalg.cholesky(0.6 ** np.asarray(core.period_lags(PERIODS)))
    own = random.normal(size=(clusters, PEOPLE, PERIODS))
    y = (own @ factor.T if cohort else own) + 0.5 * random.normal(size=(clusters, 1, PERIODS)) @ factor.T
    y += 0.3 * schedule[:, None]
    last = random.integers(2, 3 * PERIODS, size=(clusters, PEOPLE, 1)) if cohort else PERIODS
    sizes = random.integers(8, PEOPLE + 1, size=(clusters, 1, 1 if cohort else PERIODS))
    seen = (np.arange(PEOPLE)[:, None] < sizes) & (np.arange(PERIODS) <= last) & ~np.isnan(y)
    return np.where(seen, y > 0.2 if binary else y, np.nan)


def as_people(y, schedule):
    """Each person is a group of their own, with a pattern of their own."""
    rows = y.reshape(-1, 1, PERIODS)
    seen, cluster = ~np.isnan(rows), np.repeat(np.arange(len(y)), PEOPLE)
    design, lags = np.nan_to_num(schedule)[cluster, None, :, None], core.period_lags(PERIODS)
    people = np.arange(len(rows))
    return core.Groups(
        seen * 1.0, np.nan_to_num(rows), None, design, cluster, people, seen[:, 0], np.ones(len(y)), lags
    )


def as_cells(y, schedule, cohort):
    measured, period = ~np.isnan(schedule), np.arange(PERIODS)
    last = np.where(measured[:, None] & (period < period[:, None]), period, -1).max(axis=2)
    gap = np.where(measured & (last >= 0), period - last, 0)
    before = np.where(np.isnan(y) | (gap == 0)[:, None], np.nan, np.take_along_axis(y, (period - gap)[:, None], 2))
    counts = np.sum(~np.isnan(y), axis=1) * 1.0
    mean, earlier_mean = (np.nansum(values, axis=1) / np.maximum(counts, 1) for values in (y, before))
    now, then = y - mean[:, None], before - earlier_mean[:, None]
    earlier = Earlier(earlier_mean, np.nansum(then**2, 1), np.nansum(now * then, 1), None if measured.all() else gap)
    return Cells(counts, mean, np.nansum(now**2, 1), np.ones(len(y)), earlier if cohort else None)


def dof_of(name):
    return {variance: variance == name for variance in core.VARIANCES}


def stacked_errors(fit):
    """Those of a simulation's fit, in the order of `Solution.effect_errors`."""
    return np.stack([fit.errors[name] for name in core.VARIANCES])
