"""Simulated rejection rates against the predicted ones."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core.fitting.sandwich import VARIANCES
from ..simulation.result import SimulatedPower
from ..support.checks import Floats
from ..support.errors import SwjaxError
from ..support.report import counted
from . import canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND: dict[str, Any] = {"color": "#DDDDDD", "linewidth": 0, "label": "95% Monte Carlo band"}
_COLUMNS = ("scenario", "method", "effect", "replicates", "predicted", "power", "failures")
_MOST_LABELLED = 10


def _band(predicted: Any, replicates: Any) -> Floats:
    """Where 95% of simulated rates would fall if the prediction were exact."""
    from scipy.stats import binom

    return np.array([count / replicates for count in binom.interval(0.95, replicates, predicted)])


def _note_failures(ax: "Axes", failures: int, replicates: int) -> None:
    if failures:
        note = f"{failures:,} of {counted(replicates, 'fit')} failed, and count as not rejecting"
        ax.set_title(note, loc="right", fontsize="small", color=canvas.GREY)


def _one_trial(result: SimulatedPower, ax: "Axes | None") -> "Axes":
    # The prediction is for the planned test, so other tests do not belong beside it.
    planned = result._task.tests[0]
    rates = np.array([result.rejection_rate(name, planned.name, planned.dof) for name in VARIANCES])
    places, chosen = np.arange(len(VARIANCES)), VARIANCES.index(result.variance)
    null = result.trial.outcome.effect == 0

    ax = canvas.axes(ax)
    low, high = _band(result.predicted, result.replicates)
    band = ax.axhspan(low, high, **_BAND)
    label = f"{'Nominal' if null else 'Predicted'}: {result.predicted:.1%}"
    line = ax.axhline(result.predicted, color=canvas.GREY, linewidth=1.2, label=label)
    label = f"Simulated ({counted(result.replicates, 'trial')})"
    dots = ax.plot(places, rates, "o", color=canvas.BLUE, markersize=7, label=label)
    label = f"Planned analysis: {result.power:.1%}"
    dots += ax.plot(chosen, result.power, "D", color=canvas.VERMILION, markersize=9, label=label)
    test = "z test" if planned.dof is None else f"t test on {planned.dof:g} degrees of freedom"
    ax.set_xticks(places, ["Model-based" if name == "mb" else name.upper() for name in VARIANCES])
    ax.set(xlabel=f"Variance estimator, in a {test}", ylabel="Type I error" if null else "Power")
    ax.margins(x=0.12, y=0.15)
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, -0.002), min(top, 1.002))
    canvas.as_percent(ax.yaxis)
    canvas.light_frame(ax)
    _note_failures(ax, result.failures, result.replicates)
    canvas.legend_below(ax, [*dots, line, band], columns=2)
    return ax


def _check_table(table: pd.DataFrame) -> None:
    if missing := [name for name in _COLUMNS if name not in table]:
        raise SwjaxError(f"The table lacks {', '.join(missing)}. Give the table that sweep returns.")
    if table.empty or table.duplicated(["scenario", "method"]).any():
        raise SwjaxError("The table must have one row for each scenario and method. Draw each sweep by itself.")


def _scenarios(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Differences, so that type I errors near 5% and powers near 80% can share an axis."""
    _check_table(table)
    predicted, null = table["predicted"].to_numpy(float), table["effect"].to_numpy() == 0
    gaps = 100 * (table["power"].to_numpy(float) - predicted)
    low, high = 100 * (_band(predicted, table["replicates"].to_numpy()) - predicted)
    (method, methods), scenario = pd.factorize(table["method"]), table["scenario"].to_numpy()
    width = 0.8 / len(methods)
    places = scenario + width * (method - (len(methods) - 1) / 2)
    firsts = table.drop_duplicates("scenario")
    few = np.ptp(scenario) < _MOST_LABELLED

    ax = canvas.axes(ax)
    handles: list[Any] = []
    for index, name in enumerate(methods):
        colour = canvas.COLOURS[index]
        for kind, rows, fill in (("power", ~null, colour), ("type I error", null, "white")):
            rows = rows & (method == index)
            if rows.any():
                style: dict[str, Any] = {"color": colour, "mfc": fill, "markersize": 7 if few else 4.5}
                label = f"{str(name).upper()}, {kind}"
                handles += ax.plot(places[rows], gaps[rows], "os"[index % 2], label=label, zorder=3, **style)
    ax.use_sticky_edges = False
    handles.append(ax.bar(places, high - low, width, low, **_BAND))
    ax.axhline(0, color=canvas.GREY, linewidth=1.2)
    ax.set(xlabel="Scenario", ylabel="Simulated \N{MINUS SIGN} predicted (percentage points)")
    canvas.whole_ticks(ax.xaxis)
    if few:
        labels = [f"{n}\n{rate:.1%}" for n, rate in zip(firsts["scenario"], firsts["predicted"], strict=True)]
        ax.set_xticks(firsts["scenario"], labels)
        ax.set_xlabel("Scenario, and its predicted rate")
    canvas.light_frame(ax)
    _note_failures(ax, table["failures"].sum(), table["replicates"].sum())
    canvas.legend_below(ax, handles, tick_lines=2 if few else 1)
    return ax


def simulation(result: SimulatedPower | pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Simulated against predicted power or type I error, from `simulate_power` or `sweep`.

    One result is shown for every variance estimator, and a sweep for every scenario and method. The band
    holds 95% of the rates that so many replicates would give if the prediction were exact.
    """
    if isinstance(result, SimulatedPower):
        return _one_trial(result, ax)
    if isinstance(result, pd.DataFrame):
        return _scenarios(result, ax)
    raise SwjaxError(f"Expected the result of simulate_power or sweep, not a {type(result).__name__}.")
