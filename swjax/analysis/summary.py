"""The printed report of a fit."""

import textwrap
from typing import TYPE_CHECKING

from ..support.errors import SwjaxError
from ..support.report import counted, labelled, table
from ..trial.correlations import structure_title

if TYPE_CHECKING:
    from .result import Fit


def _effect(fit: "Fit") -> str:
    level, (low, high) = f"{100 * (1 - fit._wald.alpha):g}% interval", fit.interval
    family, data, ratio = fit._engine.model.family, fit.data, fit.ratio
    lines = []
    if ratio is not None:
        lines.append(
            (
                ratio["name"],
                f"{ratio['estimate']:.4g} ({level} {ratio['interval'][0]:.4g} to {ratio['interval'][1]:.4g})",
            )
        )
    dropped = ", ".join(f"{count:,} with {reason}" for reason, count in data.rows_dropped.items())
    ending = "converged" if fit.converged else "DID NOT CONVERGE"
    lines += [
        ("inference", f"{fit.variance.upper()} standard error {fit.standard_error:.4g}; {fit._wald}"),
        (
            "model",
            f"{family.name}, {family.link_name} link, dispersion {fit.dispersion:.4g}; {fit.method.upper()}, {ending}",
        ),
        (
            "data",
            f"{data.clusters:,} clusters, {counted(data.periods, 'period')}, {data.people:,} people, "
            f"{data.observations:,} observations",
        ),
        ("rows", f"{data.rows_read:,} read, " + (f"dropped {dropped}" if dropped else "none dropped")),
    ]
    return labelled(f"Effect {fit.effect:.4g} ({level} {low:.4g} to {high:.4g}), p = {fit.p_value:.3g}", lines)


def _correlation(fit: "Fit", jackknife: bool) -> str:
    structure = fit._engine.model.structure
    timed = " (rho is per unit of time)" if fit._time_unit is not None and structure.decay_rates else ""
    if not (jackknife and structure.parameters and fit.converged):
        return f"Correlation: {fit.correlation}{timed}"
    try:
        intervals = fit.correlation_intervals()
    except SwjaxError as error:
        return f"Correlation: {fit.correlation}{timed}\n  {error}"
    attempted, converged = fit._engine.refits.attempted, intervals["refits"].iloc[0]
    left_out = "one cluster" if attempted == fit.data.clusters else f"one of {attempted} sets of clusters"
    failed = f"; {attempted - converged} refits failed" if converged < attempted else ""
    rows = [[str(name), *(f"{value:.4g}" for value in row.iloc[:4])] for name, row in intervals.iterrows()]
    return (
        f"Correlation: {structure_title(structure)}{timed}, with {100 * (1 - fit._wald.alpha):g}% jackknife intervals "
        f"({left_out} left out{failed})\n{table([['', 'estimate', 'SE', 'lower', 'upper'], *rows])}"
    )


def _coefficients(fit: "Fit") -> str:
    errors = fit.standard_errors
    rows = [
        [
            f"period {label}" if k < fit.data.periods else str(label),
            *(f"{v:.4g}" for v in (estimate, *errors.iloc[k])),
        ]
        for k, (label, estimate) in enumerate(fit.coefficients.items())
    ]
    return "Coefficients and standard errors\n" + table([["", "estimate", *map(str.upper, errors.columns)], *rows])


def fit_report(fit: "Fit", jackknife: bool) -> str:
    notes = [textwrap.fill(f"Warning: {note}", 110, subsequent_indent="  ") for note in fit.warnings]
    return "\n\n".join([_effect(fit), *notes, _correlation(fit, jackknife), _coefficients(fit)])
