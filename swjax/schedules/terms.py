"""The terms of the mean that an analysis fits to a schedule."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..messages.errors import Floats, SwjaxError
from .rank import rank_of
from .treatments import distinct_rows

_MOST_PARAMETERS = 300


def check_parameters(count: int, remedy: str) -> None:
    if count > _MOST_PARAMETERS:
        raise SwjaxError(
            f"The model would have {count:,} mean parameters, and the limit is {_MOST_PARAMETERS}. {remedy}"
        )


def compared(weights: Floats) -> Floats:
    """From an estimand's weights on some effects to two mixtures, (2, 1 + k), of control and of those conditions."""
    mixing = np.column_stack([[weights.sum(), 0], np.maximum([-weights, weights], 0)])
    return mixing / mixing[1].sum()


def pivot_of(weights: Any) -> int:
    """The treatment whose effect moves when the tested effect does. It has the largest weight that is not 0."""
    return int(np.argmax(np.where(np.equal(weights, 0), -np.inf, weights)))


def contrast_text(weights: Mapping[str, float]) -> str:
    """Such as "b - a" or "0.5 a + 0.5 b"."""
    parts = sorted(((name, weight) for name, weight in weights.items() if weight), key=lambda part: part[1] < 0)
    text = " ".join(f"{'+-'[weight < 0]} {f'{abs(weight):g} ' * (abs(weight) != 1)}{name}" for name, weight in parts)
    return text.removeprefix("+ ")


def pooled_weights(by_time: Floats, levels: Any) -> Floats:
    """From weights on exposure times 1, 2, ... to those on these times, of which the last stands for later ones too."""
    return by_time @ (np.minimum(np.arange(1, len(by_time) + 1), levels[-1])[:, None] == levels)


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
    names: tuple[str, ...]
    """Those of the columns."""
    owners: NDArray[np.intp]
    """(k,): each column's treatment."""
    tested: dict[str, float]
    """The weight of every treatment in the effect."""
    by_treatment: dict[str, Floats]
    """As `weights`, for each treatment whose own effect is identified."""
    curve: Mapping[int, Floats] = {}
    """As `weights`, for the tested treatment at each exposure time, or the first of those that are pooled."""
    exposure_weights: Floats = np.zeros(0)
    """The estimand's weights on exposure times 1, 2, ... Like the curve, they are empty for a constant effect."""
    unidentified: tuple[int, ...] = ()
    """Exposure times whose own effects cannot be told from the trend, although the estimand can."""
    confounded: tuple[str, ...] = ()
    """The columns of which that holds, with any that were left out for it."""
    strata: Any = None
    """(I,): each row's stratum, from 0."""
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
    def pivot(self) -> int:
        return pivot_of([*self.tested.values()])

    @property
    def unit_effect(self) -> Floats:
        """(k,): coefficients whose effect is 1. They move one treatment alike at all times, if that changes the
        effect.
        """
        alike = 1.0 * (self.owners == self.pivot)
        direction = alike if abs(self.weights @ alike) > 1e-6 else self.weights
        return direction / (self.weights @ direction)

    @property
    def is_against_control(self) -> bool:
        """Otherwise the estimand compares treatments, or exposure times."""
        return min(*self.tested.values(), *self.exposure_weights, 0) == 0

    @property
    def arms(self) -> tuple[Floats, Floats]:
        """The treatment columns (A, k) of the conditions that the estimand compares, of which the first is control;
        and the weight of each (2, A) in what is compared with, and in what is treated.
        """
        if not self.curve:
            return np.maximum([0 * self.weights, -self.weights, self.weights], 0), np.eye(3)[1:]
        by_level = pooled_weights(self.exposure_weights, np.array([*self.curve]))
        used = np.flatnonzero(by_level)
        return np.vstack([0 * self.weights, np.array([*self.curve.values()])[used]]), compared(by_level[used])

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
