"""Figures with a cell for each sequence and period."""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..messages.errors import Floats, SwjaxError
from ..messages.report import counted
from ..planning.information import information_content
from ..schedules.mean_choice import BY_STRATUM
from ..schedules.terms import pivot_of
from ..schedules.treatments import Treatments, earliest_first
from ..trial.analysis import Analysis, overridden, resolve
from ..trial.correlations import StructureLike
from ..trial.design import Design, stated_sizes, stratum_codes, treatments_of
from ..trial.trial import Trial
from . import canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONTROL = "#D4D4D4"
_MOST_TICKS = 16
_MOST_RULED = 50
_TEXT_SIZE = 8


def _mesh(ax: "Axes", values: Floats, **style: Any) -> Any:
    """Cells centred on whole numbers from 1. NaN and infinity are left unpainted."""
    rows, periods = values.shape
    edges = (np.arange(periods + 1) + 0.5, np.arange(rows + 1) + 0.5)
    rule = 0.8 if max(rows, periods) <= _MOST_RULED else 0
    return ax.pcolormesh(*edges, np.ma.masked_invalid(values), edgecolors="white", linewidth=rule, **style)


def _frame(ax: "Axes", values: Floats, counts: tuple[int, ...] | None) -> None:
    """Rows are sequences with so many clusters each, or single clusters if `counts` is None."""
    rows, periods = values.shape
    ax.set(xlim=(0.5, periods + 0.5), ylim=(rows + 0.5, 0.5), xlabel="Period")
    ax.set_ylabel("Cluster" if counts is None else "Sequence")
    for axis, length in ((ax.xaxis, periods), (ax.yaxis, rows)):
        canvas.whole_ticks(axis)
        if length <= _MOST_TICKS:
            axis.set_ticks(range(1, length + 1))
    if counts is not None and rows <= _MOST_TICKS:
        ax.set_yticklabels([f"{row} ({counted(count, 'cluster')})" for row, count in enumerate(counts, 1)])
    elif counts is not None:
        each = f"{min(counts):,} to " * (min(counts) < max(counts)) + counted(max(counts), "cluster")
        ax.set_ylabel(f"Sequence ({each} in each)")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)


def _write(ax: "Axes", mesh: Any, values: Floats, cells: Any, text: Callable[[float], str], shades: Any = None) -> bool:
    """Write the values of the chosen cells into them, if they fit. Returns whether they did.

    `shades` are the values that give the cells their colour, if these do not.
    """
    rows, periods = values.shape
    # In points, less what the layout may yet take for labels.
    width, height = 0.85 * np.array(ax.bbox.size) * 72 / ax.figure.dpi
    if height / rows < 1.4 * _TEXT_SIZE:
        return False
    texts = [text(value) for value in values[cells]]
    if width / periods < 0.65 * _TEXT_SIZE * max(map(len, texts), default=0):
        return False
    for (row, period), words in zip(np.argwhere(cells), texts, strict=True):
        value = (values if shades is None else shades)[row, period]
        dark = np.isfinite(value) and np.dot(mesh.to_rgba(value)[:3], [0.3, 0.59, 0.11]) < 0.5
        colour = "white" if dark else "black"
        ax.text(period + 1, row + 1, words, ha="center", va="center", fontsize=_TEXT_SIZE, color=colour)
    return True


def _unmeasured(ax: "Axes", layout: Design) -> list[Any]:
    return [] if layout.measured.all() else [canvas.hatch_background(ax, "Not measured")]


def _mark_strata(ax: "Axes", labels: list[Any]) -> None:
    """A line between the rows of two strata, and their names on the right."""
    names, lengths = zip(*((label, len(list(rows))) for label, rows in itertools.groupby(labels)), strict=True)
    ends = np.cumsum(lengths) + 0.5
    for end in ends[:-1]:
        ax.axhline(end, color="black", linewidth=1)
    side = ax.secondary_yaxis("right")
    side.set_ylabel("Stratum")
    shown = slice(None, None, -(-len(names) // _MOST_TICKS))
    side.set_ticks((ends - np.array(lengths) / 2)[shown], [str(name).replace("$", r"\$") for name in names[shown]])
    side.tick_params(length=0)
    side.spines[:].set_visible(False)


def _observed(fit: Any, ax: "Axes") -> "Axes":
    """With a row for each cluster."""
    from ..fitting.reduction import cell_table, people_by_row

    records = fit._records
    order = earliest_first(records.schedule())
    sizes = cell_table(records, people_by_row(records))[order]
    mesh, schedule, handles = _painted(ax, records.treatments.of_rows(order))
    _frame(ax, schedule, None)
    for axis, labels, most in (
        (ax.xaxis, records.period_labels, 12),
        (ax.yaxis, [records.cluster_labels[i] for i in order], 24),
    ):
        canvas.label_ticks(axis, labels, most, start=1)
    if _write(ax, mesh, sizes, sizes > 0, "{:,.0f}".format, schedule):
        ax.set_title("Numbers are observations", fontsize="medium")
    canvas.legend_below(
        ax, handles + [canvas.hatch_background(ax, "No data")] * bool(np.isnan(schedule).any()), tick_lines=2
    )
    return ax


def _painted(ax: "Axes", treatments: Treatments) -> tuple[Any, Floats, list[Any]]:
    """The mesh, the values that give its colours, and their keys. Each mix of several treatments has a colour."""
    from matplotlib import colormaps
    from matplotlib.colors import LinearSegmentedColormap, ListedColormap

    if not treatments.several:
        shades = LinearSegmentedColormap.from_list("effect", [_CONTROL, canvas.BLUE])
        keys = [canvas.key("Control", facecolor=_CONTROL), canvas.key("Intervention", facecolor=canvas.BLUE)]
        return _mesh(ax, treatments.any, cmap=shades, vmin=0, vmax=1), treatments.any, keys
    numbers, names = treatments.conditions
    others = canvas.COLOURS if len(names) <= len(canvas.COLOURS) else colormaps["turbo"](np.linspace(0, 1, len(names)))
    colours, values = (
        [*[_CONTROL] * ("control" in names), *others][: len(names)],
        np.where(numbers < 0, np.nan, numbers),
    )
    # A space keeps a name that begins with an underscore in the legend.
    keys = [
        canvas.key(" " + name.replace("$", r"\$"), facecolor=each) for name, each in zip(names, colours, strict=True)
    ]
    return _mesh(ax, values, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(names) - 0.5), values, keys


def design(trial: Any, *, analysis: Analysis | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw the schedule, with one row for each sequence of each stratum.

    Args:
        trial: A trial, its design, or the result of `optimal_design`. Sizes that differ between the rows or the
            periods are written into the cells. A `Fit` gives the design as it was observed, with a row for each
            cluster.
        analysis: If it has an effect for each exposure time, those times are written into the treated cells.
        ax: The Axes to draw on. The default is a new figure.

    Returns:
        The Axes.

    Examples:
        >>> import swjax as sw
        >>> sw.plots.design(sw.stepped_wedge([5, 5, 5], size=22)).get_xlabel()
        'Period'
    """
    if hasattr(trial, "_records"):
        return _observed(trial, canvas.axes(ax))
    analysis = overridden(analysis)
    layout = getattr(getattr(trial, "trial", trial), "design", trial)
    if not isinstance(layout, Design):
        raise SwjaxError(f"Expected a Trial or a Design, not {trial!r:.60}.")
    ax = canvas.axes(ax)
    (first, counts, which), sizes = treatments_of(layout).sequences_by(stratum_codes(layout)), stated_sizes(layout)
    shows_sizes = np.ptp(sizes[layout.measured]) and np.array_equal(sizes, sizes[first[which]])
    order = np.argsort(stratum_codes(layout)[first], kind="stable")
    treatments, sizes = treatments_of(layout).of_rows(first[order]), sizes[first[order]]
    if layout.strata is not None:
        _mark_strata(ax, [layout.strata[row] for row in first[order]])
    mesh, schedule, handles = _painted(ax, treatments)
    _frame(ax, schedule, tuple(counts[order].tolist()))
    if layout.subclusters:
        ax.set_title(f"Each cluster has {counted(layout.subclusters, 'subcluster')}", fontsize="medium", loc="left")
    partial = schedule % 1 > 0
    if partial.any():
        handles.insert(1, canvas.key("Partial effect", facecolor=mesh.cmap(np.median(schedule[partial]))))
        if not _write(ax, mesh, schedule, partial, lambda share: f"{100 * share:.3g}%"):
            canvas.as_percent(ax.figure.colorbar(mesh, ax=ax, label="Share of the full effect").ax.yaxis)
    if analysis.estimand != "constant" and not hasattr(trial, "budget"):
        tested = pivot_of(resolve(analysis).estimator.mean.tested(treatments))
        times = np.minimum(treatments.exposure[:, :, tested], analysis.pool_after or layout.periods)
        whole = treatments.shares[:, :, tested] == 1
        if _write(ax, mesh, times, whole, lambda time: f"{time}{'+' if time == analysis.pool_after else ''}", schedule):
            ax.set_title("Numbers are exposure times", fontsize="medium", loc="right" if layout.subclusters else None)
    elif shows_sizes and not partial.any() and _write(ax, mesh, sizes, sizes > 0, "{:,.10g}".format, schedule):
        ax.set_title("Numbers are people", fontsize="medium", loc="right" if layout.subclusters else None)
    canvas.legend_below(ax, handles + _unmeasured(ax, layout), columns=4)
    return ax


def information(
    trial: Trial, *, analysis: Analysis | None = None, working: StructureLike | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the variance without one cluster's cell, divided by the variance with it.

    A row stands for each cluster of a sequence, or for one cluster if sizes or period effects differ.

    Args:
        trial: The design, the true correlation and the outcome.
        analysis: How the trial will be analysed.
        working: As in `swjax.power`.
        ax: The Axes to draw on. The default is a new figure.

    Returns:
        The Axes.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> sw.plots.information(trial).get_ylabel()
        'Sequence'
    """
    cells, layout = information_content(trial, analysis=analysis, working=working).cells, trial.design
    values, counts = np.where(layout.measured, cells, np.nan), None
    if np.ndim(layout.size) == 0 and overridden(analysis).trend != BY_STRATUM:
        values, counts = values[treatments_of(layout).sequences.first], layout.clusters_per_sequence
    finite = values[np.isfinite(values)]
    # A wrong working correlation can make a cell harmful, which is a ratio below 1.
    low, high = finite.min(initial=1), finite.max(initial=1 + 1e-6)
    decimals = max(2, 1 - int(np.floor(np.log10(high - low))))

    ax = canvas.axes(ax)
    from matplotlib.colors import ListedColormap

    mesh = _mesh(ax, values, cmap="Blues", vmin=low - 0.08 * (high - low), vmax=high)
    _frame(ax, values, counts)
    if finite.size:
        bar = ax.figure.colorbar(mesh, ax=ax, label="Variance without one cluster's cell / with it")
        bar.ax.set_ylim(low, high)
        bar.ax.ticklabel_format(axis="y", useOffset=False)
    handles = _unmeasured(ax, layout)
    if np.isinf(values).any():
        _mesh(ax, np.where(np.isinf(values), 1, np.nan), cmap=ListedColormap([canvas.VERMILION]))
        handles.append(canvas.key("No estimate without this cell", facecolor=canvas.VERMILION))
    _write(ax, mesh, values, ~np.isnan(values), lambda v: "\N{INFINITY}" if np.isinf(v) else f"{v:.{decimals}f}")
    canvas.legend_below(ax, handles)
    return ax
