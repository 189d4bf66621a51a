"""--plot. Without it, nothing here imports matplotlib, pandas or swjax.plots."""

from pathlib import Path
from typing import Any

from ..support.errors import SwjaxError, import_extra, warn

_FORMATS = (".png", ".pdf", ".svg")
_POWER_FIGURES = ("power-curve", "power-contour")


def _figure_name(given: dict[str, Any]) -> str:
    return given.get("figure", "power-curve" if given["command"] in ("power", "size") else "simulation")


def check_plot(given: dict[str, Any]) -> None:
    """Fail before a long run rather than after it."""
    if "plot" not in given:
        if "figure" in given:
            raise SwjaxError("--figure needs --plot FILE, which says where to save it.")
        return
    from ..files.writing import check_destination

    check_destination(given["plot"], _FORMATS)
    if _figure_name(given) == "variance-ratio" and "working" in given:
        raise SwjaxError("The variance ratio is between two correct analyses. Leave out --working.")
    import_extra("matplotlib", "plot", "Drawing a figure")


def _figure_options(given: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    name = _figure_name(given)
    if name in ("design-effect", "information"):
        return {"working": options.get("working")}
    if name not in _POWER_FIGURES:
        return {}
    if ignored := [f"--{flag}" for flag in ("range", "attrition", "simulate") if given.get(flag)]:
        warn(
            f"The figure shows the formula's power for the trial as recruited, without "
            f"{' or '.join(ignored)}, so it can differ from the power printed."
        )
    chosen = dict(options)
    if chosen.get("test") == "z":  # The command has already warned that dof is ignored.
        chosen.pop("dof", None)
    if "power" in given:
        chosen["target"] = given["power"]
    if name == "power-curve":
        chosen["over"] = given.get("solve_for", "size")
    return chosen


def draw(given: dict[str, Any], subject: Any, options: dict[str, Any]) -> None:
    if "plot" not in given:
        return
    from matplotlib.figure import Figure

    from .. import plots
    from ..files.writing import atomic_file
    from ..plots.canvas import FIGURE_OPTIONS

    # A figure made without pyplot needs no display.
    figure, path = Figure(**FIGURE_OPTIONS), Path(given["plot"]).expanduser()
    function = getattr(plots, _figure_name(given).replace("-", "_"))
    function(subject, ax=figure.subplots(), **_figure_options(given, options))
    with atomic_file(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=300)
