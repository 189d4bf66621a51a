"""What the figures share: axes, colours, legends and the mark of the trial.

Matplotlib is imported inside functions throughout, so that `help(swjax)` works without it.
"""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..messages.errors import import_extra
from ..messages.report import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FIGURE_OPTIONS: dict[str, Any] = {"figsize": (6.4, 4.6), "layout": "constrained"}

# Okabe and Ito's colours, which colour-blind readers can tell apart. Dashes do the same in grey print.
BLUE, VERMILION = "#0072B2", "#D55E00"
COLOURS = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 2)))
GREY = "#555555"


def require_matplotlib() -> None:
    import_extra("matplotlib", "plot", "Drawing a figure")


def axes(ax: "Axes | None") -> "Axes":
    """Call this once the numbers are in, so that bad input leaves no empty figure behind."""
    if ax is not None:
        return ax
    require_matplotlib()
    from matplotlib import pyplot

    return pyplot.subplots(**FIGURE_OPTIONS)[1]


def light_frame(ax: "Axes") -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="#E5E5E5")
    ax.set_axisbelow(True)


def as_percent(axis: Any) -> None:
    axis.set_major_formatter(lambda share, _: percent(share))


def whole_ticks(axis: Any) -> None:
    axis.get_major_locator().set_params(integer=True)


def label_ticks(axis: Any, labels: Sequence[Any], most: int, start: int = 0) -> bool:
    """At whole numbers, with a user's labels as plain text. Returns whether they are slanted."""
    places = range(0, len(labels), -(-len(labels) // most))
    texts = [textwrap.shorten(str(labels[place]), 40, placeholder="...") for place in places]
    slanted = axis.axis_name == "x" and sum(map(len, texts)) > 60
    slant = {"rotation": 30, "ha": "right"} if slanted else {}
    axis.set_ticks([start + place for place in places], texts, parse_math=False, **slant)
    return slanted


def mark_trial(ax: "Axes", x: float, y: float, text: str) -> Any:
    style: dict[str, Any] = {"markersize": 8, "markerfacecolor": "white", "markeredgewidth": 1.8}
    return ax.plot(x, y, "o", color="black", clip_on=False, zorder=5, label=f"This trial: {text}", **style)[0]


def key(label: str, **style: Any) -> Any:
    """A legend entry for an area."""
    from matplotlib.patches import Patch

    return Patch(label=label, edgecolor=GREY, linewidth=0.5, **style)


def hatch_background(ax: "Axes", label: str) -> Any:
    """Hatch whatever the figure leaves unpainted, and return the legend's entry for it."""
    from matplotlib.patches import Rectangle

    style: dict[str, Any] = {"facecolor": "white", "hatch": "////"}
    ax.add_artist(Rectangle((0, 0), 1, 1, transform=ax.transAxes, edgecolor="#B5B5B5", linewidth=0, zorder=0, **style))
    return key(label, **style)


def legend_below(ax: "Axes", handles: list[Any], *, columns: int = 3, tick_lines: int = 1) -> None:
    """Under the axis label, where it can hide no data and leaves room for a title."""
    from matplotlib.transforms import ScaledTranslation

    if not handles:
        return
    figure: Any = ax.figure
    clearance = (ax.xaxis.label.get_fontproperties().get_size_in_points() * (2 + 1.2 * tick_lines)) / 72
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + ScaledTranslation(0, -clearance, figure.dpi_scale_trans),
        ncols=columns,
        frameon=False,
        fontsize="small",
        columnspacing=1.4,
    )
