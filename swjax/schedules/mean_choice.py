"""From the fields of an analysis that describe the mean to its terms on a schedule."""

from collections.abc import Mapping
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ..messages.errors import Floats, SwjaxError, nearest
from ..messages.report import listed
from .rank import Rank, contrasts_treatment, rank_of
from .splines import Spline, spline_basis, spline_text
from .terms import MeanTerms, check_parameters, contrast_text, pivot_of, pooled_weights
from .treatments import Treatments, label_codes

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


class MeanChoice(NamedTuple):
    """The fields of `Analysis` that describe the mean."""

    estimand: Any = "constant"
    pool_after: int | None = None
    trend: Any = "period"
    curve: Spline | None = None
    contrast: Mapping[str, float] | None = None

    @property
    def constant(self) -> bool:
        return self.estimand == "constant"

    @property
    def trend_text(self) -> str:
        if isinstance(self.trend, Spline):
            return f"{spline_text(self.trend)} for time"
        smooth = f"a {self.trend} trend" if isinstance(self.trend, str) else f"a trend of degree {self.trend}"
        return _TRENDS.get(self.trend, smooth)

    def effects_text(self, terms: MeanTerms) -> str:
        """What the model has for the treatments."""
        whose = "each treatment" if len(terms.tested) > 1 else "the intervention"
        if self.constant:
            return f"one constant effect of {whose}"
        by_time = f"{spline_text(self.curve)} for the effect over" if self.curve else "an effect for each"
        return f"{by_time} exposure time" + f" of {whose}" * (len(terms.tested) > 1)

    def estimand_text(self, terms: MeanTerms) -> str:
        """Empty for the constant effect of the only treatment."""
        weights, is_plain = terms.exposure_weights, [*terms.tested.values()] == [1]
        effect = "effect" if is_plain else f"effect of {contrast_text(terms.tested)}"
        if self.constant:
            return f"the {effect}" * (not is_plain)
        if self.estimand == "average":
            text = f"the average {effect} over exposure times 1 to {len(weights)}"
        elif isinstance(self.estimand, int):
            text = f"the {effect} at exposure time {self.estimand}"
        else:
            numbers = ", ".join(f"{weight:.3g}" for weight in weights)
            text = f"the {effect.replace('effect', 'effects', 1)} at exposure times 1, 2, ... with weights {numbers}"
        text += f", on {spline_text(self.curve)}" if self.curve else ""
        return text + f"; times from {self.pool_after} on share one effect" * bool(self.pool_after)

    def tested(self, treatments: Treatments) -> Floats:
        """The weight of each treatment in the effect."""
        weights = self.contrast or {treatments.names[0]: 1.0}
        for name in sorted(weights.keys() - set(treatments.names)):
            raise SwjaxError(
                f"contrast= names {name!r}, which is not a treatment of this trial.{nearest(name, treatments.names)} "
                f"It has: {', '.join(treatments.names)}."
            )
        return np.array([weights.get(name, 0.0) for name in treatments.names])

    def terms(self, treatments: Treatments, *, times: Any = None, strata: Any = None) -> MeanTerms:
        """`times` are the periods' true times, and `strata` has a label for each row."""
        measured, names, weights = treatments.measured, treatments.names, self.tested(treatments)
        times = np.arange(measured.shape[1]) if times is None else times
        time = _time_basis(self.trend, np.asarray(times, float), measured.any(axis=0))
        tested, own = dict(zip(names, weights.tolist(), strict=True)), dict(zip(names, np.eye(len(names)), strict=True))
        terms = MeanTerms(measured, *time, treatments.shares, weights, names, np.arange(len(names)), tested, own)
        terms = terms._replace(strata=None if strata is None else label_codes(strata)[0])
        terms = _with_departures(terms) if self.trend == BY_STRATUM else terms
        if treatments.several:
            _check_told_apart(terms)
        return terms if self.constant else self._by_exposure(terms, treatments)

    def _basis(self, exposure: Any, tested: bool) -> tuple[Any, Floats, list[str]]:
        """One treatment's exposure times, its columns at each of them, and their names."""
        levels = np.unique(np.minimum(exposure[exposure > 0], self.pool_after or exposure.max()))
        if self.curve and tested and self.curve.df >= len(levels):
            raise SwjaxError(
                f"curve={self.curve!r} needs at least {self.curve.df + 1} different exposure times, but there are "
                f"{len(levels)}. Give it fewer degrees of freedom, or leave out curve=."
            )
        knots, basis = levels, np.eye(len(levels))
        if self.curve and self.curve.df < len(levels):
            levels = np.arange(1, levels[-1] + 1)
            knots, basis = spline_basis(self.curve.df, levels)
        names = [f"exposure {knot:.3g}{'+' * bool(knot == levels[-1] < exposure.max())}" for knot in knots]
        return levels, basis, names

    def _by_exposure(self, terms: MeanTerms, treatments: Treatments) -> MeanTerms:
        """Each treatment's column is split by the time for which a cell has had it."""
        pivot, exposures = pivot_of(terms.weights), np.where(treatments.shares > 0, treatments.exposure, 0)
        exposure, by_time = exposures[:, :, pivot], self._exposure_weights(int(exposures[:, :, pivot].max()))
        bases = [self._basis(each, k == pivot) for k, each in enumerate(np.moveaxis(exposures, 2, 0))]
        levels, asked = bases[pivot][0], np.flatnonzero(by_time) + 1
        if len(missing := asked[~np.isin(np.minimum(asked, self.pool_after or asked), levels)]):
            raise _not_identified(
                missing, f"is never measured (the measured ones are {_listed(exposure[exposure > 0])})"
            )
        owners = np.repeat(np.arange(len(bases)), [len(names) for *_, names in bases])
        remedy = "Let later exposure times share one effect with pool_after=, or use a smooth trend= or curve=."
        check_parameters(terms.time_parameters + len(owners) + len(terms.departures), remedy)
        curves = [basis @ np.eye(len(owners))[owners == k] for k, (_, basis, _) in enumerate(bases)]
        weights = pooled_weights(by_time, levels) @ curves[pivot]
        if np.allclose(weights, 0):
            cause = (
                f"the curve, {self.curve!r}," if self.curve and not self.pool_after else f"pool_after={self.pool_after}"
            )
            raise SwjaxError(
                f"The estimand compares exposure times that {cause} gives one effect, so it is always 0. "
                "Raise pool_after=, or change the weights."
            )
        columns = np.concatenate(
            [
                treatments.shares[:, :, k, None] * basis[np.searchsorted(own, np.minimum(exposures[:, :, k], own[-1]))]
                for k, (own, basis, _) in enumerate(bases)
            ],
            axis=2,
        )
        own = [weights if k == pivot else curve.mean(axis=0) for k, curve in enumerate(curves)]
        rank = _rank_of_columns(terms._replace(columns=columns), np.vstack([*own, curves[pivot], np.eye(len(owners))]))
        of_treatments, of_levels, of_columns = np.split(rank.identified, [len(own), len(own) + len(levels)])
        if not of_treatments[pivot]:
            raise _not_identified(
                levels[~of_levels], "is measured only in periods that have nothing to compare it with"
            )
        prefixes = [f"{name} " * treatments.several for name in treatments.names]
        names = [prefix + name for prefix, (*_, each) in zip(prefixes, bases, strict=True) for name in each]
        kept = rank.kept  # What is identified does not depend on which of the redundant columns go.
        return terms._replace(
            columns=columns[:, :, kept],
            weights=weights[kept],
            names=tuple(compress(names, kept)),
            owners=owners[kept],
            by_treatment={treatments.names[k]: own[k][kept] for k in np.flatnonzero(of_treatments)},
            curve=dict(zip(levels.tolist(), curves[pivot][:, kept], strict=True)),
            exposure_weights=by_time,
            unidentified=tuple(levels[~of_levels].tolist()),
            confounded=tuple(compress(names, ~of_columns)),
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
        weights = self._exposure_weights(int(treatments.exposure[:, :, self.tested(treatments) != 0].max()))
        return weights, np.take(ramp or (1.0,), np.arange(len(weights)), mode="clip")

    def _exposure_weights(self, longest: int) -> Floats:
        if isinstance(self.estimand, str):
            return np.full(longest, 1 / longest)
        return np.eye(self.estimand)[-1] if isinstance(self.estimand, int) else np.array(self.estimand, float)


def _rank_of_columns(terms: MeanTerms, contrasts: Any) -> Rank:
    """Of the treatment columns and of contrasts between them, once all the terms of time are taken out."""
    cells, time, count = terms.design()[terms.measured], terms.time_parameters, terms.columns.shape[2]
    cells = cells[:, np.r_[:time, time + count : cells.shape[1], time : time + count]]
    left, kept, identified = rank_of(cells.T @ cells, np.pad(contrasts, [(0, 0), (cells.shape[1] - count, 0)]))
    return Rank(left[-count:], kept[-count:], identified)


def _check_told_apart(terms: MeanTerms) -> None:
    """For a column for each treatment."""
    _, kept, identified = _rank_of_columns(terms, np.eye(len(terms.names)))
    for k in np.flatnonzero(~kept)[:1]:
        name, own = terms.names[k], terms.columns[:, :, k, None]
        if not own.any():
            raise SwjaxError(f"No measured cell has the treatment {name!r}. Check its schedule, or leave it out.")
        if not _rank_of_columns(terms._replace(columns=own), np.eye(1)).kept[0]:
            raise SwjaxError(
                f"The treatment {name!r} cannot be told from time: the clusters that are compared in a period all have "
                "as much of it. Stagger its schedule, or leave it out."
            )
        others = [repr(other) for other in compress(terms.names[:k], ~identified)]
        raise SwjaxError(
            f"The treatment {name!r} cannot be told from {listed(others)}: apart from time, its schedule follows from "
            f"{'theirs' if len(others) > 1 else 'that one'}. Give some clusters one without the other, or leave it "
            "out. If no cell is in control, leave out the treatment with which the others are compared."
        )


def _with_departures(terms: MeanTerms) -> MeanTerms:
    if terms.strata is None:
        raise SwjaxError(f"trend={BY_STRATUM!r} needs each cluster's stratum. Give them with strata=.")
    members = [terms.strata == stratum for stratum in range(terms.strata.max() + 1)]
    schedules = np.moveaxis(terms.columns, 2, 0)
    if not any(contrasts_treatment(schedules[:, rows], terms.measured[rows]).any() for rows in members):
        raise SwjaxError(
            "The effect is confounded with the strata's own period effects: within each stratum, all clusters have the "
            "same treatment in every period. Give some stratum two sequences, or use trend='period'."
        )
    seen = np.array([terms.measured[rows].any(axis=0) for rows in members])
    later = np.argwhere(seen & (seen.cumsum(axis=0) > 1)).tolist()
    remedy = "Each stratum has an effect for each period. Merge strata or periods, or use trend='period'."
    check_parameters(terms.time_parameters + len(schedules) + len(later), remedy)
    return terms._replace(departures=tuple((stratum, period) for stratum, period in later))


def _time_basis(trend: Any, times: Floats, measured: Any) -> tuple[Floats | None, list[str] | None]:
    if trend in ("period", BY_STRATUM):
        return None, None
    is_spline = isinstance(trend, Spline)
    degree = trend.df if is_spline else _DEGREES.get(trend, trend)
    if degree >= measured.sum():
        raise SwjaxError(
            f"{f'trend={trend!r}' if is_spline else f'A trend of degree {degree}'} needs at least {degree + 1} "
            f"measured periods, but there are {measured.sum()}. Use a lower degree, or trend='period'."
        )
    elapsed = times - times[0]
    if is_spline:
        basis = np.column_stack([np.ones(len(times)), spline_basis(degree, elapsed)[1][:, 1:]])
        if not rank_of(basis[measured].T @ basis[measured]).kept.all():
            raise SwjaxError(
                f"The measured periods are too unevenly spaced for the equally spaced knots of trend={trend!r}. Give "
                "it fewer degrees of freedom, or use trend='period'."
            )
        return basis, ["intercept", *(f"spline {k}" for k in range(1, degree + 1))]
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
