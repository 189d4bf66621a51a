"""--plot. Without it, nothing here imports matplotlib, pandas or swjax.plots."""

from pathlib import Path
from typing import Any

from ..files.writing import atomic_file
from ..messages.errors import SwjaxError, warn
from ..trial.from_fields import analysis_from_values
from .given import Given, picked

_OF_A_TRIAL = ("power-curve", "design", "power-contour", "design-effect", "variance-ratio", "information")
FIGURES = {
    "power": _OF_A_TRIAL,
    "size": _OF_A_TRIAL,
    "design": ("design", "information"),
    "simulate": ("simulation",),
    "sweep": ("simulation",),
    "fit": ("fitted-means", "effect-curve", "design", "forest"),
}
"""Each command's figures. The first is its default."""


def _figure_name(given: Given) -> str:
    return given.get("figure", FIGURES.get(given["command"], ("",))[0])


def check_figure(given: Given) -> None:
    if "figure" in given and "plot" not in given:
        raise SwjaxError("--figure needs --plot FILE, which says where to save it.")
    if _figure_name(given) == "variance-ratio" and (named := picked(given, "working", "random")):
        raise SwjaxError(f"The variance ratio is between two correct analyses. Leave out --{max(named)}.")
    if _figure_name(given) == "forest" and "subgroups" not in given:
        raise SwjaxError("The forest plot shows the effect in subgroups. Name their columns with --subgroups.")
    if _figure_name(given) == "effect-curve" and analysis_from_values(given).estimand == "constant":
        raise SwjaxError("The effect curve needs an effect for each exposure time. Add --estimand average.")


def _figure_options(given: Given) -> dict[str, Any]:
    name = _figure_name(given)
    if name not in _OF_A_TRIAL or given["command"] == "fit":
        return {}
    options: dict[str, Any] = {"analysis": analysis_from_values(given)}
    if not name.startswith("power"):
        return options
    if ignored := [f"--{flag}" for flag in ("range", "attrition", "simulate") if given.get(flag)]:
        warn(
            f"The figure shows the formula's power for the trial as recruited, without "
            f"{' or '.join(ignored)}, so it can differ from the power printed."
        )
    if "power" in given:
        options["target"] = given["power"]
    if name == "power-curve":
        options["over"] = given.get("solve_for", "size")
    return options | picked(given, "both_tails")


def draw(given: Given, subject: Any) -> None:
    if "plot" not in given:
        return
    from matplotlib.figure import Figure

    from .. import plots
    from ..plots.canvas import FIGURE_OPTIONS

    # A figure made without pyplot needs no display.
    figure, path = Figure(**FIGURE_OPTIONS), Path(given["plot"]).expanduser()
    function = getattr(plots, _figure_name(given).replace("-", "_"))
    function(subject, ax=figure.subplots(), **_figure_options(given))
    with atomic_file(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=300)
