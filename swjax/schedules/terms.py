"""The terms of the mean that an analysis fits to a schedule, and which of them the schedule identifies."""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..messages.errors import Floats, SwjaxError
from .treatments import Treatments, distinct_rows, label_codes

NEGLIGIBLE = 1e-10
"""The share of a column's sum of squares below which nothing is left of it."""
BY_STRATUM = "period_by_stratum"
_DEGREES = {"none": 0, "linear": 1, "quadratic": 2}
_TRENDS = {
    "period": "period effects",
    BY_STRATUM: "period effects for each stratum",
    "none": "no time trend",
    0: "no time trend",
}
TIMELESS = ("period", BY_STRATUM, "none")
"""The trends for which the order of the periods does not matter."""
_MOST_PARAMETERS = 300


class Rank(NamedTuple):
    left: Any
    """(..., p): each column's sum of squares, after the earlier ones are taken out."""
    kept: Any
    """(..., p): whether that is more than rounding."""
    identified: Any
    """(..., m): whether each contrast can be estimated."""


def rank_of(gram: Any, contrasts: Any = None, squares: Any = None) -> Rank:
    """For matrices X'X, (..., p, p), and contrasts (m, p). `squares` takes the place of the diagonal as the scale."""
    size = gram.shape[-1]
    contrasts = np.zeros((0, size)) if contrasts is None else np.atleast_2d(contrasts)
    rows = np.concatenate([gram, np.broadcast_to(contrasts, gram.shape[:-2] + contrasts.shape)], axis=-2)
    least = NEGLIGIBLE * (np.diagonal(gram, 0, -2, -1) if squares is None else squares)
    for k in range(size):
        pivot = np.where(rows[..., k, k] > least[..., k], rows[..., k, k], np.inf)
        rows[..., k + 1 :, k:] -= rows[..., k + 1 :, k, None] * (rows[..., k, k:] / pivot[..., None])[..., None, :]
    left = np.diagonal(rows, 0, -2, -1)
    return Rank(left, left > least, np.abs(rows[..., size:, :]).max(axis=-1) < NEGLIGIBLE**0.5)


def contrasts_treatment(schedule: Any, present: Any) -> Any:
    """Whether some period has cells that differ in treatment. `present` is (..., clusters, periods)."""
    highest = np.where(present, schedule, -np.inf).max(axis=-2)
    return np.any(highest > np.where(present, schedule, np.inf).min(axis=-2), axis=-1)


def check_parameters(count: int, remedy: str) -> None:
    if count > _MOST_PARAMETERS:
        raise SwjaxError(
            f"The model would have {count:,} mean parameters, and the limit is {_MOST_PARAMETERS}. {remedy}"
        )


def compared(weights: Floats) -> Floats:
    """From an estimand's weights on some effects to two mixtures, (2, 1 + k), of control and of those conditions."""
    mixing = np.column_stack([[weights.sum(), 0], np.maximum([-weights, weights], 0)])
    return mixing / mixing[1].sum()


class MeanTerms(NamedTuple):
    measured: NDArray[np.bool_]
    """(I, T)."""
    time_basis: Floats | None
    """(T, m). None stands for an effect for each period. The first column of a smooth trend is 1."""
    time_names: list[str] | None
    """Those of a smooth trend's terms."""
    columns: Floats
    """(I, T, k): each treatment, or its share at each exposure time. 0 where the cell is not measured."""
    weights: Floats
    """(k,): the effect is this weighted sum of the columns' coefficients."""
    exposures: tuple[int, ...]
    """Each column's exposure time (the first one, if it pools several). Empty for a constant effect."""
    exposure_weights: Floats
    """The estimand's weights on exposure times 1, 2, ... Empty for a constant effect."""
    unidentified: tuple[int, ...] = ()
    """Exposure times whose own effects cannot be told from the trend, although the estimand can."""
    strata: Any = None
    """(I,): each row's stratum, from 0."""
    constant: tuple[str, ...] = ()
    """The treatments that have one column each. They follow those of the exposure times."""
    departures: tuple[tuple[int, int], ...] = ()
    """Each (stratum, period) whose own period effect departs from that of the first stratum that is measured then."""

    @property
    def cell_columns(self) -> Floats:
        """(I, T, k + r): the treatment columns, and then the indicators of the `departures`."""
        if not self.departures:
            return self.columns
        stratum, period = np.transpose(self.departures)
        own = (self.strata[:, None, None] == stratum) & (np.arange(self.columns.shape[1])[:, None] == period)
        return np.concatenate([self.columns, own & self.measured[:, :, None]], axis=2)

    @property
    def time_parameters(self) -> int:
        return self.columns.shape[1] if self.time_basis is None else self.time_basis.shape[1]

    @property
    def own_periods(self) -> NDArray[np.intp]:
        """Those that have an effect of their own."""
        if self.time_basis is None:
            return np.arange(self.time_parameters)
        return np.flatnonzero(self.time_basis.any(axis=1) & (self.time_names is None))

    def without_empty_periods(self) -> "MeanTerms":
        """A period that is not measured keeps its place in time, and loses its effect."""
        seen = self.measured.any(axis=0)
        return (
            self if self.time_basis is not None or seen.all() else self._replace(time_basis=np.eye(seen.size)[:, seen])
        )

    @property
    def unit_effect(self) -> Floats:
        """(k,): coefficients whose effect is 1. An average moves them all alike, and a difference along its weights."""
        direction = np.ones_like(self.weights) if self.weights.sum() > 0.5 else self.weights
        return direction / (self.weights @ direction)

    @property
    def arms(self) -> tuple[Floats, Floats]:
        """The treatment columns (A, k) of the conditions that the estimand compares, of which the first is control;
        and the weight of each (2, A) in what is compared with, and in what is treated.
        """
        if not self.exposures:
            return np.maximum([0 * self.weights, -self.weights, self.weights], 0), np.eye(3)[1:]
        used = np.flatnonzero(self.weights)
        return np.vstack([0 * self.weights, np.eye(len(self.weights))[used]]), compared(self.weights[used])

    def contrast(self, covariates: int = 0) -> Floats:
        """For coefficients in the order time, treatment columns, departures, covariates."""
        return np.concatenate(
            [np.zeros(self.time_parameters), self.weights, np.zeros(len(self.departures) + covariates)]
        )

    def design(self) -> Floats:
        """X for each row of the schedule: (I, T, p)."""
        rows, periods, _ = self.columns.shape
        time = np.eye(periods) if self.time_basis is None else self.time_basis
        return np.concatenate([np.broadcast_to(time, (rows, *time.shape)), self.cell_columns], axis=2)

    @property
    def counted(self) -> tuple[int, int]:
        """The periods and the parameters, as the rules for degrees of freedom count them."""
        periods = int(self.measured.any(axis=0).sum())
        of_time = periods if self.time_basis is None else self.time_parameters
        return periods, of_time + len(self.weights) + len(self.departures)

    def lone_rows(self, counts: Any = None) -> tuple[Any, Any]:
        """The rows without which some coefficient is not identified, and those without which the effect is not.

        With `counts`, each row stands for so many clusters, and loses one of them.
        """
        cells = np.where(self.measured[:, :, None], self.cell_columns, np.nan)
        first, _, which = distinct_rows(cells.reshape(len(cells), -1))
        lone = first[np.bincount(which, counts) == 1]
        if not len(lone):
            return lone, lone
        seen = self.design()[first] * self.measured[first, :, None]
        rank = rank_of(np.tensordot((lone[:, None] != first) * 1.0, seen.swapaxes(1, 2) @ seen, 1), self.contrast())
        return lone[rank.kept.sum(axis=1) < seen.any(axis=(0, 1)).sum()], lone[~rank.identified[:, 0]]


class MeanChoice(NamedTuple):
    """The fields of `Analysis` that describe the mean."""

    estimand: Any = "constant"
    pool_after: int | None = None
    trend: Any = "period"

    @property
    def constant(self) -> bool:
        return self.estimand == "constant"

    @property
    def trend_text(self) -> str:
        smooth = f"a {self.trend} trend" if isinstance(self.trend, str) else f"a trend of degree {self.trend}"
        return _TRENDS.get(self.trend, smooth)

    def estimand_text(self, terms: MeanTerms) -> str:
        """Empty for a constant effect."""
        weights = terms.exposure_weights
        if self.estimand == "average":
            text = f"the average effect over exposure times 1 to {len(weights)}"
        elif isinstance(self.estimand, int):
            text = f"the effect at exposure time {self.estimand}"
        else:
            text = f"the effects at exposure times 1, 2, ... with weights {', '.join(f'{w:.3g}' for w in weights)}"
        pooled = f"; times from {self.pool_after} on share one effect" if self.pool_after else ""
        return "" if self.constant else text + pooled

    def terms(self, treatments: Treatments, *, times: Any = None, strata: Any = None) -> MeanTerms:
        """`times` are the periods' true times, and `strata` has a label for each row."""
        measured, (tested, others) = treatments.measured, np.split(treatments.shares, [1], axis=2)
        times = np.arange(measured.shape[1]) if times is None else times
        basis, names = _time_basis(self.trend, np.asarray(times, float), int(measured.any(axis=0).sum()))
        terms = MeanTerms(measured, basis, names, treatments.shares, np.eye(len(treatments.names))[0], (), np.zeros(0))
        terms = terms._replace(strata=None if strata is None else label_codes(strata)[0], constant=treatments.names)
        terms = _with_departures(terms) if self.trend == BY_STRATUM else terms
        if self.constant:
            return terms
        exposure = np.where(tested > 0, treatments.exposure, 0)[:, :, 0]
        by_time = self._exposure_weights(int(exposure.max()))
        last = self.pool_after or max(len(by_time), exposure.max())
        pooled, own_column = np.minimum(exposure, last), np.minimum(np.arange(1, len(by_time) + 1), last)
        levels = np.unique(pooled[pooled > 0])
        if len(missing := np.flatnonzero((by_time != 0) & ~np.isin(own_column, levels)) + 1):
            seen = _listed(exposure[exposure > 0])
            raise _not_identified(missing, f"is never measured (the measured ones are {seen})")
        remedy = "Let later exposure times share one effect with pool_after=, or use a smooth trend=."
        check_parameters(terms.time_parameters + len(levels) + len(terms.departures), remedy)
        weights = np.pad(by_time @ (own_column[:, None] == levels), (0, others.shape[2]))
        if np.allclose(weights, 0):
            raise SwjaxError(
                f"The estimand compares exposure times that pool_after={last} gives one effect, so it is always 0. "
                "Raise pool_after=, or change the weights."
            )
        columns = np.concatenate([tested * (pooled[:, :, None] == levels), others], axis=2)
        terms = terms._replace(columns=columns, weights=weights)
        cells, time = terms.design()[measured], terms.time_parameters
        # The treatment columns come last, so that they are the ones to go where columns are redundant.
        order = np.r_[:time, time + len(weights) : cells.shape[1], time : time + len(weights)]
        cells, time = cells[:, order], cells.shape[1] - len(weights)
        rank = rank_of(cells.T @ cells, [terms.contrast()[order], *np.eye(cells.shape[1])[time:]])
        unidentified = levels[~rank.identified[1 : 1 + len(levels)]]
        if not rank.identified[0]:
            raise _not_identified(unidentified, "is measured only in periods that have nothing to compare it with")
        kept = rank.kept[time:]  # The estimand does not depend on which of the redundant columns go.
        exposures = tuple(levels[kept[: len(levels)]].tolist()), by_time, tuple(unidentified.tolist())
        constant = tuple(compress(treatments.names[1:], kept[len(levels) :]))
        return MeanTerms(
            measured,
            basis,
            names,
            columns[:, :, kept],
            weights[kept],
            *exposures,
            terms.strata,
            constant,
            terms.departures,
        )

    def true_share(self, treatments: Treatments, ramp: tuple[float, ...] | None) -> float:
        """The estimand's true value, as a share of the full effect.

        A constant effect has no true value under a ramp. It is then held against the average over exposure times.
        """
        if not ramp and not isinstance(self.estimand, tuple):
            return 1.0
        weights, shares = self.exposure_shares(treatments, ramp)
        # Rounded, so that a difference between equal effects is exactly 0.
        return round(float(weights @ shares), 12)

    def exposure_shares(self, treatments: Treatments, ramp: tuple[float, ...] | None) -> tuple[Floats, Floats]:
        """The estimand's weight on each exposure time, and the share of the effect at that time."""
        weights = self._exposure_weights(int(treatments.exposure[:, :, 0].max()))
        return weights, np.take(ramp or (1.0,), np.arange(len(weights)), mode="clip")

    def _exposure_weights(self, longest: int) -> Floats:
        if isinstance(self.estimand, str):
            return np.full(longest, 1 / longest)
        return np.eye(self.estimand)[-1] if isinstance(self.estimand, int) else np.array(self.estimand, float)


def _with_departures(terms: MeanTerms) -> MeanTerms:
    if terms.strata is None:
        raise SwjaxError(f"trend={BY_STRATUM!r} needs each cluster's stratum. Give them with strata=.")
    members = [terms.strata == stratum for stratum in range(terms.strata.max() + 1)]
    if not any(contrasts_treatment(terms.columns[rows, :, 0], terms.measured[rows]) for rows in members):
        raise SwjaxError(
            "The effect is confounded with the strata's own period effects: within each stratum, all clusters have the "
            "same treatment in every period. Give some stratum two sequences, or use trend='period'."
        )
    seen = np.array([terms.measured[rows].any(axis=0) for rows in members])
    later = np.argwhere(seen & (seen.cumsum(axis=0) > 1)).tolist()
    remedy = "Each stratum has an effect for each period. Merge strata or periods, or use trend='period'."
    check_parameters(terms.time_parameters + 1 + len(later), remedy)
    return terms._replace(departures=tuple((stratum, period) for stratum, period in later))


def _time_basis(trend: Any, times: Floats, measured: int) -> tuple[Floats | None, list[str] | None]:
    if trend in ("period", BY_STRATUM):
        return None, None
    degree = _DEGREES[trend] if isinstance(trend, str) else trend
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


def _listed(times: Any) -> str:
    return ", ".join(map(str, np.unique(times)))


def _not_identified(times: Any, reason: str) -> SwjaxError:
    which = f"Exposure time {_listed(times)}" if len(times) == 1 else f"Each of the exposure times {_listed(times)}"
    return SwjaxError(
        f"This design cannot identify the estimand. {which} {reason}. Give estimand= weights that leave out such "
        "times, or let later times share one effect with pool_after=."
    )
