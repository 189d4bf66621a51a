"""Small Gaussian or binary trials as arrays, and their reduction to groups and to cells."""

from functools import partial

import jax
import numpy as np

from swjax import core
from swjax.core.data.cells import Cells, History, Sums, Totals
from swjax.core.solvers.replicates import map_replicates, solve_replicates
from swjax.core.solvers.solution import conclude_effect
from swjax.runtime.bridge import compiler_options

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


def with_visitors(random, y, schedule, binary):
    """After the members come three places for each period. Whoever fills one is seen in that period alone."""
    visitors = draw(random, schedule, False, binary)[:, -9:-6]
    once = np.where(np.eye(PERIODS, dtype=bool)[:, None], visitors[:, None], np.nan)
    return np.concatenate([y, once.reshape(len(y), -1, PERIODS)], axis=1)


def as_people(y, schedule):
    """Each person is a group of their own, with a pattern of their own."""
    rows = y.reshape(-1, 1, PERIODS)
    seen, cluster = ~np.isnan(rows), np.repeat(np.arange(len(y)), y.shape[1])
    design, lags = np.nan_to_num(schedule)[cluster, None, :, None], core.period_lags(PERIODS)
    people = np.arange(len(rows))
    return core.Groups(
        seen * 1.0, np.nan_to_num(rows), None, design, cluster, people, seen[:, 0], np.ones(len(y)), lags
    )


def centred(y):
    """The means over the people, and their deviations, which are 0 where they are not seen."""
    mean = np.nansum(y, axis=1) / np.maximum(np.sum(~np.isnan(y), axis=1), 1)
    return mean, np.nan_to_num(y - mean[:, None])


def sums(y):
    mean, deviations = centred(y)
    return Sums(np.sum(~np.isnan(y), axis=1) * 1.0, mean, np.sum(deviations**2, axis=1))


def as_cells(y, schedule, past):
    measured, period, members = ~np.isnan(schedule), np.arange(PERIODS), y[:, :PEOPLE]
    last = np.where(measured[:, None] & (period < period[:, None]), period, -1).max(axis=2)
    gap = np.where(measured & (last >= 0), period - last, 0)
    filled, earlier = np.nan_to_num(members), None
    if past is History:
        mean, deviations = centred(np.where(np.isnan(members)[..., None], np.nan, filled[:, :, None] * np.tri(PERIODS)))
        earlier = History(mean, np.einsum("intp,intq->itpq", deviations, deviations))
    elif past is not None:
        latest = np.take_along_axis(filled, (period - gap)[:, None], 2) * (gap > 0)[:, None]
        mean, then = centred((filled.cumsum(axis=2) - filled if past is Totals else latest) + 0 * members)
        earlier = past(mean, np.sum(then**2, axis=1), np.sum(then * centred(members)[1], axis=1))
    gaps = None if measured.all() or past is None else np.where(measured, gap, -1)
    return Cells(*sums(y), np.ones(len(y)), earlier, gaps, sums(y[:, PEOPLE:]) if y.shape[1] > PEOPLE else None)


def fit_replicates(problem, dof_of, tolerance, lanes):
    state = solve_replicates(problem, tolerance=tolerance, lanes=lanes)
    return map_replicates(lambda *part: conclude_effect(*part, dof_of, tolerance), problem, state, lanes, None)


def dof_of(name):
    return {variance: variance == name for variance in core.VARIANCES}


def stacked_errors(fit):
    """Those of a simulation's fit, in the order of `Solution.effect_errors`."""
    return np.stack([fit.errors[name] for name in core.VARIANCES])
