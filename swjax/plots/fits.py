"""Figures of a fit: its means beside the observed ones, and its effect by exposure time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..fitting import result as cells
from ..fitting.estimates import level_text, p_text
from ..fitting.result import Fit
from ..fitting.subgroups import Subgroups
from ..messages.errors import SwjaxError
from . import canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 12
_MOST_NAMED = len(canvas.COLOURS)


def _check_fit(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise SwjaxError(f"Expected the result of fit, not a {type(fit).__name__}.")


def _colours(count: int) -> list[Any]:
    from matplotlib import colormaps

    return list(canvas.COLOURS if count <= _MOST_NAMED else colormaps["viridis"](np.linspace(0, 0.9, count)))


def fitted_means(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """The observed mean of each cluster in each period, with a line for the fitted mean of each sequence.

    Args:
        fit: The result of `fit`.
        ax: The Axes to draw on. By default there is a new figure.

    Returns:
        The Axes. A filled point is a treated cell, and a larger point has more people.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> sw.plots.fitted_means(sw.fit(sw.simulate(trial, seed=1))).get_ylabel()
        'Mean outcome'
    """
    _check_fit(fit)
    means, ax = cells.fitted_means(fit), canvas.axes(ax)
    count, periods = means.sequence.max() + 1, np.arange(len(means.period_labels))
    areas = (8 + 32 * means.weight / means.weight.max()) * min(1, (30 / len(means.weight)) ** 0.5)
    lines: list[Any] = []
    for sequence, colour in zip(range(count), _colours(count), strict=False):
        own, places = means.sequence == sequence, periods + 0.5 * ((sequence + 0.5) / count - 0.5)
        for cell, fill in ((means.treatment[own] == 0, "white"), (means.treatment[own] > 0, colour)):
            x, y, area = places[np.nonzero(cell)[1]], means.observed[own][cell], areas[own][cell]
            ax.scatter(x, y, area, facecolors=fill, edgecolors=colour, linewidths=0.8, alpha=0.7)
        weight = means.weight[own].sum(axis=0)
        line = np.nansum((means.fitted * means.weight)[own], axis=0) / np.where(weight > 0, weight, np.nan)
        style: dict[str, Any] = {"linestyle": canvas.DASHES[sequence if count <= _MOST_NAMED else 0], "marker": "_"}
        lines += ax.plot(places, line, color=colour, label=f"Sequence {sequence + 1}, fitted", zorder=3, **style)

    points = [
        ax.scatter([], [], 30, facecolors=fill, edgecolors=canvas.GREY, label=f"Cluster, {condition}")
        for condition, fill in (("in control", "white"), ("treated", canvas.GREY))
    ]
    slanted = canvas.label_ticks(ax.xaxis, means.period_labels, _MOST_TICKS)
    ax.set(xlabel="Period", ylabel=means.quantity)
    canvas.light_frame(ax)
    named = lines if count <= _MOST_NAMED else [lines[0], lines[-1]]
    canvas.legend_below(ax, [*points, *named], tick_lines=3 if slanted else 1)
    return ax


def effect_curve(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """The effect at each exposure time with its interval, beside the estimand.

    Args:
        fit: The result of `fit`, under an analysis whose estimand is not "constant".
        ax: The Axes to draw on. By default there is a new figure.

    Returns:
        The Axes.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> fit = sw.fit(sw.simulate(trial, seed=1), analysis=sw.Analysis(estimand="average"))
        >>> sw.plots.effect_curve(fit).get_xlabel()
        'Exposure time (periods since treatment began)'
    """
    _check_fit(fit)
    curve, record = fit.effect_curve(), fit.to_dict()
    ax = canvas.axes(ax)
    reach = [curve["effect"] - curve["lower"], curve["upper"] - curve["effect"]]
    label = f"Effect, with its {level_text(fit._inference.test)} interval"
    points = ax.errorbar(curve.index, curve["effect"], reach, fmt="o-", color=canvas.BLUE, capsize=3, label=label)
    estimand = ax.axhline(fit.effect, color=canvas.VERMILION, linestyle="--", label=f"Estimand: {fit.effect:.3g}")
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    handles = [points, estimand]
    if margin := record["margin"]:
        handles.append(ax.axhline(margin, color=canvas.GREY, linestyle=":", label=f"Margin: {margin:.3g}"))
    if test := record["constant_effect_test"]:
        title = f"Test that the effect is constant: {p_text(test['p_value'])}"
        ax.set_title(title, loc="right", fontsize="small", color=canvas.GREY)
    scale = f" (log {fit.ratio['name']})" if fit.ratio else ""
    ax.set(xlabel="Exposure time (periods since treatment began)", ylabel=f"Effect{scale}")
    canvas.whole_ticks(ax.xaxis)
    canvas.light_frame(ax)
    canvas.legend_below(ax, handles, columns=len(handles))
    return ax


def forest(subgroups: Subgroups | Sequence[Subgroups], *, ax: "Axes | None" = None) -> "Axes":
    """The effect in each subgroup with its interval, and the p-value of each interaction.

    Args:
        subgroups: A result of `Fit.subgroups`, or a list of them.
        ax: The Axes to draw on. By default there is a new figure.

    Returns:
        The Axes. A ratio has a logarithmic axis.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> data = sw.simulate(sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325)), seed=1)
        >>> fit = sw.fit(data.assign(group=data["individual"] % 2))
        >>> sw.plots.forest(fit.subgroups("group")).get_xlabel()
        'Effect, with its 95% interval'
    """
    given = list(subgroups) if isinstance(subgroups, list | tuple) else [subgroups]
    found = [each for each in given if isinstance(each, Subgroups)]
    if not found or len(found) < len(given):
        raise SwjaxError("Expected a result of fit.subgroups(column), or a list of them.")
    ax, ratio, labels = canvas.axes(ax), found[0]._ratio, []
    for each in found:
        labels.append(f"{each.column} ({p_text(each.p_value)})")
        frame = each.to_frame()
        middle, low, high = frame[
            ["ratio", "ratio_lower", "ratio_upper"] if ratio else ["effect", "lower", "upper"]
        ].T.to_numpy()
        places = len(labels) + np.arange(len(frame))
        ax.errorbar(middle, places, xerr=[middle - low, high - middle], fmt="s", color=canvas.BLUE, capsize=3)
        labels += map(str, frame.index)
    canvas.label_ticks(ax.yaxis, labels, len(labels))
    for heading in np.cumsum([0, *(1 + len(each._levels) for each in found[:-1])]):
        ax.get_yticklabels()[heading].set_fontweight("bold")
    ax.axvline(1 if ratio else 0, color=canvas.GREY, linewidth=0.8)
    if ratio:
        ax.set_xscale("log")
        decades = np.ptp(np.log10(ax.get_xlim()))
        ax.set_xscale("log", subs=[1.2, 1.5, 2, 3, 4, 6, 8] if decades < 1 else [2, 5] if decades < 3 else [])
        for formatter in (ax.xaxis.set_major_formatter, ax.xaxis.set_minor_formatter):
            formatter("{x:g}")
    ax.set(
        ylim=(len(labels) - 0.4, -0.6),
        xlabel=f"{(ratio or 'effect').capitalize()}, with its {found[0]._level} interval",
    )
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.tick_params(axis="y", length=0)
    return ax
