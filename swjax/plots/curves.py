"""Power and the design effect, each against one input."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from ..messages.errors import Floats, SwjaxError, warn
from ..messages.report import percent
from ..model.accuracy import scan_cautions
from ..planning.efficiency import design_effect_of
from ..planning.power import check_target
from ..trial.analysis import Analysis, Dof, TestName
from ..trial.cautions import cautions
from ..trial.correlations import StructureLike
from ..trial.planned_trial import PlannedTrial, plan_trial, plan_variance, planning_verb
from ..trial.trial import Trial
from . import canvas as canvas
from .inputs import (
    RHO,
    WHOLE,
    Grid,
    assignment,
    axis_label,
    axis_values,
    default_values,
    given_values,
    own_point,
    resolution,
    tabulate,
    trimmed,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 101


def _default_curves(planned: PlannedTrial, over: str, by: Grid, target: float | None) -> tuple[Floats, Floats]:
    """Where more of an input buys power, go far enough to show the target if it is within reach."""
    tried = []
    for reach in (2, 4, 8) if over in (*WHOLE, "effect") else (2,):
        grid = {**by, over: default_values(planned, over, resolution(planned, _POINTS), reach)}
        grid, powers = trimmed(grid, tabulate(planned, grid), by)
        tried.append((grid[over], powers))
        if target is None or np.any(powers >= target):
            return tried[-1]
    return tried[0]


def _curve_inputs(over: str, inputs: dict[str, Any]) -> Grid:
    by = {name: given_values(name, values, 1) for name, values in inputs.items() if name != over}
    if len(by) > 1:
        raise SwjaxError(
            f"Curves over {over} can differ in one input, not in {' and '.join(by)}. Fix the others with trial.replace."
        )
    for name, values in by.items():
        if len(values) > len(canvas.COLOURS):
            raise SwjaxError(
                f"{name} has {len(values)} values, and the limit is {len(canvas.COLOURS)} curves. "
                f"To put it on the horizontal axis, use over={name!r}."
            )
    return by


@planning_verb
def power_curve(
    trial: Trial,
    over: str = "size",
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
    """Draw power against one input.

    Args:
        trial: The trial, which is marked.
        over: An input of `swjax.power_grid`. Unequal sizes keep their ratios about the mean size.
        target: The power at which to draw a dashed line, or None.
        ax: The Axes to draw on. The default is a new figure.
        analysis: How the trial will be analysed.
        alpha, test, dof, both_tails, working: As in `swjax.power`.
        **inputs: Values for the input `over` replace its default range. Values for one other input give one
            curve each.

    Returns:
        The Axes.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> sw.plots.power_curve(trial, "size", rho=[0.2, 0.5, 0.8]).get_xlabel()
        'People per cluster'
    """
    planned = plan_trial(trial, analysis, both_tails, alpha=alpha, test=test, dof=dof, working=working)
    by, own_power = _curve_inputs(over, inputs), planned.power
    warn(*cautions(planned), *scan_cautions(planned))
    target = None if target is None else check_target(planned, target)
    if over in inputs:
        values = axis_values(over, inputs[over])
        powers = tabulate(planned, {**by, over: values}, holes=False)
    else:
        values, powers = _default_curves(planned, over, by, target)
    labels = [assignment(name, value) for name in by for value in by[name]] or ["_power"]
    for label, curve in zip(labels, np.atleast_2d(powers), strict=True):
        if np.isnan(curve).all():
            raise SwjaxError(f"With {label}, the trial is not valid at any {over}. Leave that value out.")

    ax = canvas.axes(ax)
    handles = []
    for index, curve in enumerate(np.atleast_2d(powers)):
        style: dict[str, Any] = {"color": canvas.COLOURS[index], "linestyle": canvas.DASHES[index]}
        line = ax.plot(values, curve, linewidth=2, label=labels[index], clip_on=False, **style)
        handles += line if by else []
    if target is not None:
        label = f"Target: {percent(target)}"
        handles.append(ax.axhline(target, color=canvas.GREY, linewidth=1, linestyle=(0, (4, 3)), label=label))
    if over == "effect" and planned.target.share and (null := planned.target.null_effect):
        handles.append(ax.axvline(null, color=canvas.GREY, linewidth=1, linestyle=":", label=f"Margin: {null:.3g}"))
    if point := own_point(planned, {over: values}):
        handles.append(canvas.mark_trial(ax, point[0], own_power, f"{own_power:.1%}"))
    ax.set(xlabel=axis_label(trial, over), ylabel="Power", ylim=(0, 1))
    if over in WHOLE:
        canvas.whole_ticks(ax.xaxis)
    canvas.as_percent(ax.yaxis)
    canvas.light_frame(ax)
    canvas.legend_below(ax, handles, columns=3 if len(handles) in (5, 6) else 4)
    return ax


@planning_verb
def design_effect(
    trial: Trial, *, analysis: Analysis | None = None, working: StructureLike | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw `swjax.design_effect` against the decay d = 1 - rho, and mark its peak.

    Args:
        trial: A trial with proportional or exponential decay.
        analysis: How the trial will be analysed.
        working: As in `swjax.power`.
        ax: The Axes to draw on. The default is a new figure.

    Returns:
        The Axes.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> sw.plots.design_effect(trial).get_ylabel()
        'Design effect'
    """
    from scipy.optimize import minimize_scalar

    planned = plan_variance(trial, analysis, working=working)
    if "rho" not in trial.correlation.parameters:
        raise SwjaxError(
            f"The design effect is drawn against decay, and {trial.correlation.structure} "
            "correlation has none. Use proportional decay or exponential decay."
        )

    def at(rho: float) -> float:
        return design_effect_of(planned.with_trial(trial.replace(rho=rho)))

    own_rho = trial.correlation.parameters["rho"]
    found = {own_rho: at(own_rho)}
    for rho in default_values(planned, "rho", _POINTS):
        with suppress(SwjaxError):  # Binary outcomes do not allow every rho.
            found[rho] = at(rho)
    rhos = sorted(found)
    best = rhos.index(max(found, key=found.__getitem__))
    around = rhos[max(best - 1, 0)], rhos[min(best + 1, len(rhos) - 1)]
    closer = minimize_scalar(lambda rho: -at(rho), bounds=around, method="bounded", options={"xatol": 1e-7})
    peak, height = max((rhos[best], found[rhos[best]]), (closer.x, -closer.fun), key=lambda pair: pair[1])

    ax = canvas.axes(ax)
    ax.plot(1 - np.array(rhos), [found[rho] for rho in rhos], color=canvas.BLUE, linewidth=2)
    handles = []
    if not np.isclose(min(found.values()), height, rtol=1e-9, atol=0):  # A flat curve has no peak.
        label = f"{'Peak' if rhos[0] < peak < rhos[-1] else 'Largest shown'}: {height:#.3g} at d = {1 - peak:.3f}"
        handles += ax.plot(1 - peak, height, "^", color=canvas.VERMILION, markersize=9, zorder=4, label=label)
    handles.append(canvas.mark_trial(ax, 1 - own_rho, found[own_rho], f"{found[own_rho]:#.3g}"))
    ax.set(xlabel=f"Decay, d = 1 \N{MINUS SIGN} {RHO}", ylabel="Design effect", ylim=(0, 1.08 * height))
    canvas.light_frame(ax)
    canvas.legend_below(ax, handles)
    return ax
