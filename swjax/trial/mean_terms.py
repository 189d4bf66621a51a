"""The terms of the mean that an analysis fits to a schedule: the trend in time, and the treatment columns."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..support.checks import Floats
from ..support.errors import SwjaxError
from .analysis import Analysis

_DEGREES = {"none": 0, "linear": 1, "quadratic": 2}
_NEGLIGIBLE = 1e-8


class MeanTerms(NamedTuple):
    time_basis: Floats | None
    """(T, m), whose first column is 1. None stands for an effect for each period."""
    time_names: list[str] | None
    columns: Floats
    """(I, T, k): the treatment, or its share at each exposure time. 0 where the cell is not measured."""
    weights: Floats
    """(k,): the effect is this weighted sum of the columns' coefficients."""
    exposures: tuple[int, ...]
    """Each column's exposure time (the first one, if it pools several). Empty for a constant effect."""
    exposure_weights: Floats
    """The estimand's weights on exposure times 1, 2, ... Empty for a constant effect."""
    unidentified: tuple[int, ...] = ()
    """Exposure times whose own effects cannot be told from the trend, although the estimand can."""

    @property
    def time_parameters(self) -> int:
        return self.columns.shape[1] if self.time_basis is None else self.time_basis.shape[1]

    @property
    def unit_effect(self) -> Floats:
        """(k,): coefficients whose effect is 1. An average moves them all alike, and a difference along its weights."""
        direction = np.ones_like(self.weights) if self.weights.sum() > 0.5 else self.weights
        return direction / (self.weights @ direction)

    def contrast(self, covariates: int = 0) -> Floats:
        """For coefficients in the order time, treatment columns, covariates."""
        return np.concatenate([np.zeros(self.time_parameters), self.weights, np.zeros(covariates)])


def exposure_times(schedule: Floats, calendar: Any = None) -> NDArray[np.int64]:
    """1 in a cluster's first treated period, counting calendar periods from there, and 0 in other cells.

    A return to control starts the count anew. `calendar` numbers the periods, if the schedule skips some.
    """
    calendar = np.arange(schedule.shape[1]) if calendar is None else calendar
    exposure, start = np.zeros(schedule.shape, np.int64), np.full(len(schedule), np.nan)
    for period, (cells, now) in enumerate(zip(schedule.T, calendar, strict=True)):
        start = np.where(cells == 0, np.nan, np.where((cells > 0) & np.isnan(start), now, start))
        exposure[:, period] = np.where(cells > 0, now - start + 1, 0)
    return exposure


def effect_shares(schedule: Floats, ramp: tuple[float, ...] | None) -> Floats:
    """The share of the full effect that each cell truly has, and 0 where it is not measured."""
    shares = np.nan_to_num(schedule)
    return shares * np.take(ramp, exposure_times(schedule) - 1, mode="clip") if ramp else shares


def mean_terms(analysis: Analysis, schedule: Floats, *, times: Any = None, exposure: Any = None) -> MeanTerms:
    """For a schedule with NaN in the cells that are not measured, and optionally the periods' true times."""
    measured, treatment = ~np.isnan(schedule), np.nan_to_num(schedule)
    times = np.arange(schedule.shape[1]) if times is None else times
    basis, names = _time_basis(analysis, np.asarray(times, float), int(measured.any(axis=0).sum()))
    if analysis.estimand == "constant":
        return MeanTerms(basis, names, treatment[:, :, None], np.ones(1), (), np.zeros(0))

    exposure = np.where(treatment > 0, exposure_times(schedule) if exposure is None else exposure, 0)
    by_time = _exposure_weights(analysis, int(exposure.max()))
    last = analysis.pool_after or max(len(by_time), exposure.max())
    pooled, own_column = np.minimum(exposure, last), np.minimum(np.arange(1, len(by_time) + 1), last)
    levels = np.unique(pooled[pooled > 0])
    if len(missing := np.flatnonzero((by_time != 0) & ~np.isin(own_column, levels)) + 1):
        raise _not_identified(missing, f"is never measured (the measured ones are {_listed(exposure[exposure > 0])})")
    columns = treatment[:, :, None] * (pooled[:, :, None] == levels)
    weights = by_time @ (own_column[:, None] == levels)
    if np.abs(weights).max() < _NEGLIGIBLE:
        raise SwjaxError(
            f"The estimand compares exposure times that pool_after={last} gives one effect, so it is always 0. "
            "Raise pool_after=, or change the weights."
        )

    null = _null_space(basis, columns, measured)
    unidentified = levels[np.abs(null).max(axis=1, initial=0) > _NEGLIGIBLE]
    if np.abs(weights @ null).max(initial=0) > _NEGLIGIBLE:
        raise _not_identified(unidentified, "is measured only in periods that have nothing to compare it with")
    while null.size:  # The estimand does not depend on which of the redundant columns go.
        kept = np.arange(len(levels)) != np.abs(null[:, 0]).argmax()
        columns, weights, levels = columns[:, :, kept], weights[kept], levels[kept]
        null = _null_space(basis, columns, measured)
    return MeanTerms(basis, names, columns, weights, tuple(levels.tolist()), by_time, tuple(unidentified.tolist()))


def true_share(analysis: Analysis, schedule: Floats, ramp: tuple[float, ...] | None) -> float:
    """The estimand's true value, as a share of the full effect.

    A constant effect has no true value under a ramp. It is then held against the average over exposure times.
    """
    if not ramp and not isinstance(analysis.estimand, tuple):
        return 1.0
    weights = _exposure_weights(analysis, int(exposure_times(schedule).max()))
    shares = np.take(ramp or (1.0,), np.arange(len(weights)), mode="clip")
    # Rounded, so that a difference between equal effects is exactly 0.
    return round(float(weights @ shares), 12)


def _exposure_weights(analysis: Analysis, longest: int) -> Floats:
    if isinstance(analysis.estimand, str):
        return np.full(longest, 1 / longest)
    if isinstance(analysis.estimand, int):
        return np.eye(analysis.estimand)[-1]
    return np.array(analysis.estimand, float)


def _time_basis(analysis: Analysis, times: Floats, measured: int) -> tuple[Floats | None, list[str] | None]:
    if analysis.trend == "period":
        return None, None
    degree = _DEGREES[analysis.trend] if isinstance(analysis.trend, str) else analysis.trend
    if degree >= measured:
        raise SwjaxError(
            f"A trend of degree {degree} needs at least {degree + 1} measured periods, but there are {measured}. "
            "Use a lower degree, or trend='period'."
        )
    elapsed = times - times[0]
    if degree <= 2:
        return elapsed[:, None] ** np.arange(degree + 1), ["intercept", "time", "time^2"][: degree + 1]
    # Higher powers of time are nearly collinear, and Legendre's polynomials span the same curves.
    basis = np.polynomial.legendre.legvander(2 * elapsed / elapsed[-1] - 1, degree)
    return basis, ["intercept", *(f"polynomial {k}" for k in range(1, degree + 1))]


def _null_space(basis: Floats | None, columns: Floats, measured: NDArray[np.bool_]) -> Floats:
    """(k, n): the combinations of the treatment columns that the trend can mimic in every measured cell."""
    period = np.nonzero(measured)[1]
    time = (np.eye(measured.shape[1]) if basis is None else basis)[period]
    left = columns[measured] - time @ np.linalg.lstsq(time, columns[measured], rcond=None)[0]
    sizes, directions = np.linalg.eigh(left.T @ left)
    return directions[:, sizes < 1e-12 * len(period)]


def _listed(times: Any) -> str:
    return ", ".join(map(str, np.unique(times)))


def _not_identified(times: Any, reason: str) -> SwjaxError:
    which = f"Exposure time {_listed(times)}" if len(times) == 1 else f"Each of the exposure times {_listed(times)}"
    return SwjaxError(
        f"This design cannot identify the estimand. {which} {reason}. Give estimand= weights that leave out such "
        "times, or let later times share one effect with pool_after=."
    )
