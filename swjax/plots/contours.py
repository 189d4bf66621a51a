"""Power and the variance ratio, each over two inputs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.covariance.structures import PROPORTIONAL_DECAY
from ..messages.errors import Floats, SwjaxError, warn
from ..messages.report import percent
from ..model.accuracy import scan_cautions
from ..planning.power import check_target
from ..trial.analysis import Analysis, Dof, TestName
from ..trial.cautions import cautions
from ..trial.correlations import BlockExchangeable, StructureLike
from ..trial.planned_trial import PlannedTrial, plan_trial, plan_variance, planning_verb
from ..trial.trial import Trial
from . import canvas as canvas
from .inputs import (
    WHOLE,
    Grid,
    assignment,
    axis_label,
    axis_values,
    default_values,
    own_point,
    resolution,
    tabulate,
    trimmed,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 81
_RATIOS = (0.25, 0.5, 0.67, 0.8, 0.9, 1, 1.1, 1.25, 1.5, 2, 4)
_LABEL_CLEARANCE = np.array([0.09, 0.07])
"""The width and height that a label needs, as shares of the axes."""


def _surface(planned: PlannedTrial, defaults: Grid, inputs: dict[str, Any], column: str) -> tuple[Grid, Floats]:
    grid = {name: axis_values(name, inputs[name]) if name in inputs else defaults[name] for name in defaults}
    # Nobody has asked for negative variance components, and under an analysis that forbids them they are slow.
    grid, table = trimmed(grid, tabulate(planned, grid, column=column, limits=bool(inputs)), inputs)
    valid = np.isfinite(table)
    if not np.any(valid[1:, 1:] & valid[:-1, 1:] & valid[1:, :-1] & valid[:-1, :-1]):
        raise SwjaxError(
            f"Too few of these values of {' and '.join(grid)} give a valid trial to draw contours. Use "
            "weaker correlations, or values that are closer together."
        )
    return grid, table


def _label_lines(ax: "Axes", lines: Any, text: Callable[[float], str], avoid: list[Any]) -> None:
    """Label each level once, where there is room. `clabel` lets labels collide and leave the axes."""
    taken = [ax.transLimits.transform(point) for point in avoid]
    for level, path in zip(lines.levels, lines.get_paths(), strict=True):
        places = ax.transLimits.transform(path.vertices)
        free = np.all(np.abs(places - 0.5) < 0.5 - 0.6 * _LABEL_CLEARANCE, axis=1)
        for other in taken:
            free &= np.any(np.abs(places - other) > _LABEL_CLEARANCE, axis=1)
        if free.any():
            best = np.where(free, np.linalg.norm(places - places.mean(axis=0), axis=1), np.inf).argmin()
            taken.append(places[best])
            box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0}
            x, y = path.vertices[best]
            ax.text(x, y, text(level), ha="center", va="center", fontsize="small", bbox=box)


def _bold_line(ax: "Axes", grid: Grid, table: Floats, level: float, label: str) -> list[Any]:
    """The dashed line at one level and its legend entry, if the surface crosses that level."""
    from matplotlib.lines import Line2D

    if not np.nanmin(table) < level - 1e-9 < level + 1e-9 < np.nanmax(table):
        return []
    line = ax.contour(*grid.values(), table.T, [level], colors="black", linewidths=2.2, linestyles="--")
    line.set_label(label)
    return [Line2D([], [], color="black", linewidth=2.2, linestyle="--", label=label)]


def _frame(ax: "Axes", planned: PlannedTrial, grid: Grid, table: Floats) -> list[Any]:
    """Label the axes. Returns the legend's entry for the invalid region, if there is one."""
    x, y = grid.values()
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    for axis, name in zip((ax.xaxis, ax.yaxis), grid, strict=True):
        axis.set_label_text(axis_label(planned.trial, name))
        if name in WHOLE:
            canvas.whole_ticks(axis)
    ax.locator_params(axis="x", nbins=6)
    label = "Not valid" + ", or a negative variance" * (planned.estimator.lowest(is_rate=False) == 0)
    return [canvas.hatch_background(ax, label)] if np.isnan(table).any() else []


def _axis_names(trial: Trial, over: Sequence[str] | None, inputs: dict[str, Any]) -> list[str]:
    usual = [*trial.correlation.inputs, *WHOLE][:2]
    if over is None:
        over = usual if set(inputs) <= set(usual) else [*inputs, *usual][: max(2, len(inputs))]
    names = [over] if isinstance(over, str) else list(over)
    if len(names) != 2 or len({*names, *inputs}) != 2 or names[0] == names[1]:
        raise SwjaxError(
            f"A contour needs two different inputs, such as over=('tau', 'rho'), but got "
            f"{', '.join(dict.fromkeys([*names, *inputs]))}. Fix any others with trial.replace."
        )
    return names


def _power_levels(powers: Floats) -> Floats:
    from matplotlib.ticker import MaxNLocator

    # At least a point wide, so that a flat surface does not show rounding error as contours.
    low, high = np.nanmin(powers), np.nanmax(powers)
    levels = MaxNLocator(10, steps=[1, 2, 5, 10]).tick_values(min(low, high - 0.01), high + 1e-9)
    return np.unique(np.clip(np.round(levels, 10), 0, 1))


@planning_verb
def power_contour(
    trial: Trial,
    over: Sequence[str] | None = None,
    *,
    target: float | None = 0.8,
    ax: "Axes | None" = None,
    analysis: Analysis | None = None,
    alpha: float | None = None,
    test: TestName | None = None,
    dof: Dof = None,
    both_tails: bool = False,
    working: StructureLike | None = None,
    **inputs: Any,
) -> "Axes":
    """Draw power over two inputs. Combinations that are not valid are hatched.

    Args:
        trial: The trial, which is marked.
        over: Two inputs of `swjax.power_grid`. The default is the first two parameters of the correlation.
        target: The power at which to draw a dashed line, or None.
        ax: The Axes to draw on. The default is a new figure.
        analysis: How the trial will be analysed.
        alpha, test, dof, both_tails, working: As in `swjax.power`.
        **inputs: Values for either input, in place of its default range.

    Returns:
        The Axes.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> sw.plots.power_contour(trial, ("size", "clusters")).get_ylabel()
        'Number of clusters'
    """
    planned = plan_trial(trial, analysis, both_tails, alpha=alpha, test=test, dof=dof, working=working)
    own_power = planned.power
    warn(*cautions(planned), *scan_cautions(planned))
    target = None if target is None else check_target(planned, target)
    count = resolution(planned, _POINTS)
    defaults = {name: default_values(planned, name, count) for name in _axis_names(trial, over, inputs)}
    grid, powers = _surface(planned, defaults, inputs, "power")

    ax = canvas.axes(ax)
    from matplotlib import colormaps

    levels = _power_levels(powers)
    # The dark end of the map would hide the black line of the target.
    colours = colormaps["viridis"](np.linspace(0.3, 1, len(levels) - 1))
    filled = ax.contourf(*grid.values(), powers.T, levels, colors=colours)
    bar = ax.figure.colorbar(filled, ax=ax, label="Power", ticks=levels)
    canvas.as_percent(bar.ax.yaxis)
    inner = ax.contour(*grid.values(), powers.T, levels[1:-1], colors="white", linewidths=0.6)
    handles = []
    if target is not None:
        handles += _bold_line(ax, grid, powers, target, f"Target: {percent(target)}")
    if point := own_point(planned, grid):
        handles.append(canvas.mark_trial(ax, point[0], point[1], f"{own_power:.1%}"))
    handles += _frame(ax, planned, grid, powers)
    _label_lines(ax, inner, percent, [point] if point else [])
    canvas.legend_below(ax, handles)
    return ax


@planning_verb
def variance_ratio(
    trial: Trial,
    *,
    between_period: Any = None,
    within_individual: Any = None,
    analysis: Analysis | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the variance under proportional decay, divided by the variance under block exchangeable correlation.

    The two trials share the design, the outcome and tau. Above 1, ignoring the decay gives too small a trial.

    Args:
        trial: A trial with proportional decay.
        between_period: Values for the horizontal axis, in place of its default range.
        within_individual: Values for the vertical axis.
        analysis: How both trials are analysed.
        ax: The Axes to draw on. The default is a new figure.

    Returns:
        The Axes.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> sw.plots.variance_ratio(trial).get_xlabel()
        'Between-period correlation'
    """
    planned, structure = plan_variance(trial, analysis), trial.correlation.structure
    if structure.name != PROPORTIONAL_DECAY.name:
        raise SwjaxError(
            "The variance ratio compares proportional decay with block exchangeable alternatives, "
            f"but this trial's correlation is {structure}. Give it proportional decay."
        )
    rival = replace(trial, correlation=BlockExchangeable(trial.correlation.parameters["tau"], 0, 0))
    given = {"between_period": between_period, "within_individual": within_individual}
    count = resolution(planned, 2 * _POINTS)
    defaults = {
        "between_period": default_values(planned, "tau", count),
        "within_individual": default_values(planned.with_trial(rival), "within_individual", count),
    }
    inputs = {name: values for name, values in given.items() if values is not None}
    # No test is involved, and z asks for no degrees of freedom.
    grid, variances = _surface(plan_trial(rival, analysis, test="z"), defaults, inputs, "variance")
    ratios = planned.variance / variances

    ax = canvas.axes(ax)
    from matplotlib import colormaps

    colours = colormaps["RdBu_r"](np.linspace(0.08, 0.92, len(_RATIOS) + 1))
    filled = ax.contourf(*grid.values(), ratios.T, _RATIOS, colors=colours, extend="both")
    label = "Variance: proportional decay / block exchangeable"
    ax.figure.colorbar(filled, ax=ax, ticks=_RATIOS, format="%g").set_label(label, fontsize="small")
    inner = ax.contour(*grid.values(), ratios.T, _RATIOS, colors="white", linewidths=0.6)
    handles = _bold_line(ax, grid, ratios, 1, "Equal variance")
    handles = handles or [canvas.key("No equal-variance line in this range", visible=False)]
    handles += _frame(ax, planned, grid, ratios)
    _label_lines(ax, inner, "{:g}".format, [])
    values = ", ".join(assignment(*pair) for pair in trial.correlation.parameters.items())
    ax.set_title(f"Against proportional decay with {values}", fontsize="medium")
    canvas.legend_below(ax, handles)
    return ax
