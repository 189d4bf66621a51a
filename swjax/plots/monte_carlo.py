"""Simulated rejection rates against the predicted ones."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core.inference.wald import Hypothesis
from ..hypothesis_tests.wald import SIDES
from ..messages.errors import Floats, SwjaxError, check_choice
from ..messages.report import counted
from ..simulation.result import SimulatedPower
from ..simulation.simulated_power import simulate_power
from ..trial.analysis import Analysis, overridden
from ..trial.lowering import chosen_for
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
    planned = result._simulation.tests[0]
    test, found, null = planned.test, result._rates(planned), result._is_null
    variances, rates, places = list(found), [rate for rate, _ in found.values()], np.arange(len(found))
    chosen = variances.index(result.variance) if len(variances) > 1 else 0

    ax = canvas.axes(ax)
    low, high = _band(result.predicted, result.replicates)
    band = ax.axhspan(low, high, **_BAND)
    label = f"{'Nominal' if null else 'Predicted'}: {result.predicted:.1%}"
    line = ax.axhline(result.predicted, color=canvas.GREY, linewidth=1.2, label=label)
    label = f"Simulated ({counted(result.replicates, 'trial')})"
    dots = ax.plot(places, rates, "o", color=canvas.BLUE, markersize=7, label=label)
    label = f"Planned analysis: {result.power:.1%}"
    dots += ax.plot(chosen, result.power, "D", color=canvas.VERMILION, markersize=9, label=label)
    ax.set_xticks(places, [name.capitalize() if len(name) > 3 else name.upper() for name in variances])
    manner = f"Variance estimator, in a {test.sides} {test.name} test{replace(test, dof=result._dof_of(test)).freedom}"
    ax.set(xlabel=manner if planned.variances else "Test", ylabel="Type I error" if null else "Power")
    ax.margins(x=0.12, y=0.15)
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, -0.002), min(top, 1.002))
    canvas.as_percent(ax.yaxis)
    canvas.light_frame(ax)
    _note_failures(ax, result.failures, result.replicates)
    canvas.legend_below(ax, [*dots, line, band], columns=2)
    return ax


def _series(table: pd.DataFrame) -> pd.Series:
    """What tells one scenario's rows apart."""
    methods = table["method"].astype(str).str.upper()
    if "analysis" not in table:
        return methods
    names = table["analysis"].astype(str)
    return names + ", " + methods if table.duplicated(["scenario", "analysis"]).any() else names


def _check_table(table: pd.DataFrame) -> None:
    if missing := [name for name in _COLUMNS if name not in table]:
        raise SwjaxError(f"The table lacks {', '.join(missing)}. Give the table that sweep returns.")
    if table.empty or table.assign(series=_series(table)).duplicated(["scenario", "series"]).any():
        raise SwjaxError("The table must have one row for each scenario and analysis. Draw each sweep by itself.")


def _scenarios(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Differences, so that type I errors near 5% and powers near 80% can share an axis."""
    _check_table(table)
    sides = table["alternative"].map(SIDES) if "alternative" in table else 0
    null = Hypothesis(sides, table.get("margin", 0)).holds_at(table.get("true_effect", table["effect"])).to_numpy()
    predicted = table["predicted"].to_numpy(float)
    gaps = 100 * (table["power"].to_numpy(float) - predicted)
    low, high = 100 * (_band(predicted, table["replicates"].to_numpy()) - predicted)
    (method, methods), scenario = pd.factorize(_series(table)), table["scenario"].to_numpy()
    width = 0.8 / len(methods)
    places = scenario + width * (method - (len(methods) - 1) / 2)
    firsts = table.drop_duplicates("scenario")
    few = np.ptp(scenario) < _MOST_LABELLED
    one_prediction = table.groupby("scenario")["predicted"].agg(np.ptp).max() < 5e-4

    ax = canvas.axes(ax)
    handles: list[Any] = []
    for index, name in enumerate(methods):
        colour = canvas.COLOURS[index % len(canvas.COLOURS)]
        for kind, rows, fill in (("power", ~null, colour), ("type I error", null, "white")):
            rows = rows & (method == index)
            if rows.any():
                style: dict[str, Any] = {"color": colour, "mfc": fill, "markersize": 7 if few else 4.5}
                label = f"{name}, {kind}"
                handles += ax.plot(places[rows], gaps[rows], "os"[index % 2], label=label, zorder=3, **style)
    ax.use_sticky_edges = False
    handles.append(ax.bar(places, high - low, width, low, **_BAND))
    ax.axhline(0, color=canvas.GREY, linewidth=1.2)
    ax.set(xlabel="Scenario", ylabel="Simulated \N{MINUS SIGN} predicted (percentage points)")
    canvas.whole_ticks(ax.xaxis)
    if few and one_prediction:
        labels = [f"{n}\n{rate:.1%}" for n, rate in zip(firsts["scenario"], firsts["predicted"], strict=True)]
        ax.set_xticks(firsts["scenario"], labels)
        ax.set_xlabel("Scenario, and its predicted rate")
    canvas.light_frame(ax)
    _note_failures(ax, table["failures"].sum(), table["replicates"].sum())
    canvas.legend_below(ax, handles, tick_lines=2 if few and one_prediction else 1)
    return ax


def _analysed_as(result: SimulatedPower, analysis: Any) -> SimulatedPower:
    report = result.to_dict()
    if analysis is None or chosen_for(result.trial, overridden(analysis)).to_dict() == report["analysis"]:
        return result
    settings = {name: report[name] for name in ("replicates", "seed", "dtype")}
    return simulate_power(result.trial, analysis=analysis, **settings)


def _rows_of(table: pd.DataFrame, analysis: Any) -> pd.DataFrame:
    if analysis is None:
        return table
    if "analysis" not in table or not isinstance(analysis, str):
        raise SwjaxError(
            "A sweep's table holds no trials to analyse again. Give the analyses to sweep, and draw one of them "
            "by its name."
        )
    check_choice("analysis", analysis, dict.fromkeys(table["analysis"].astype(str)))
    return table[table["analysis"].astype(str) == analysis]


def simulation(
    result: SimulatedPower | pd.DataFrame, *, analysis: Analysis | str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the simulated power or type I error against the predicted one.

    One result is shown for every variance estimator, and a sweep for every scenario and analysis. The band holds
    95% of the rates that so many replicates would give if the prediction were exact.

    Args:
        result: What `simulate_power` or `sweep` returned.
        analysis: For one result, another analysis of the same trials, which are then simulated again. For a
            sweep, the name of the one analysis to show.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> sw.plots.simulation(sw.simulate_power(trial)).get_ylabel()
        'Power'
    """
    if isinstance(result, SimulatedPower):
        return _one_trial(_analysed_as(result, analysis), ax)
    if isinstance(result, pd.DataFrame):
        return _scenarios(_rows_of(result, analysis), ax)
    raise SwjaxError(f"Expected the result of simulate_power or sweep, not a {type(result).__name__}.")
