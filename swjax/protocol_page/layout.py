"""The page as one HTML file, with its figures inside it and no scripts."""

import base64
import io
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from ..messages.errors import SwjaxError
from ..messages.report import Block, as_html, table
from ..plots import canvas
from ..plots.cells import design
from ..plots.contours import power_contour
from ..plots.curves import power_curve
from .contents import NOT_POSSIBLE, PageContents, sensitivity_tables
from .paragraph import CITATION, caution_paragraphs, paragraphs


class Picture(NamedTuple):
    caption: str
    svg: str
    """In base 64."""


Part = Block | Picture


def _figure(caption: str, draw: Callable[..., Any], *arguments: Any, **options: Any) -> Part:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure, drawing = Figure(**canvas.FIGURE_OPTIONS), io.BytesIO()
    try:
        draw(*arguments, ax=figure.subplots(), **options)
    except SwjaxError as error:
        return Block(f"This figure could not be drawn: {caption} {error}")
    with rc_context({"svg.hashsalt": "swjax"}):  # With no date either, the same plan gives the same file.
        figure.savefig(drawing, format="svg", metadata={"Date": None})
    return Picture(caption, base64.b64encode(drawing.getvalue()).decode())


def _design(contents: PageContents) -> Iterator[Part]:
    yield _figure(
        "The schedule. Each row is a sequence of clusters.",
        design,
        contents.recruited,
        analysis=contents.planned.analysis,
    )
    if contents.schedule:
        yield Block("The design as it was read.", contents.schedule, kind="schedule")


def _power(contents: PageContents) -> Iterator[Part]:
    trial, over = contents.predicted.trial, contents.solved_for or "size"
    against = {"size": f"the {'sub' * bool(trial.design.subclusters)}cluster size", "effect": "the effect"}.get(
        over, f"the number of {over}"
    )
    caption = f"Predicted power against {against}{', after attrition' if contents.attrition else ''}."
    yield _figure(caption, power_curve, trial, over, target=contents.target, **contents.options)
    yield from replace(contents.predicted, warnings=())._blocks()


def _sensitivity(contents: PageContents) -> Iterator[Part]:
    for caption, rows in sensitivity_tables(contents):
        gaps = any(NOT_POSSIBLE in row for row in rows)
        note = " A dash marks values that are not possible in this trial." if gaps else ""
        yield table(f"{caption}.{note}", rows)
    trial = contents.predicted.trial
    if len(trial.correlation.parameters) > 1:
        caption = "Predicted power over the correlations."
        yield _figure(caption, power_contour, trial, target=contents.target, **contents.options)


def _simulation(contents: PageContents) -> Iterator[Part]:
    rows = [
        [
            run._rate_name.capitalize().replace(" i ", " I "),
            *(f"{run.power:.2%}", f"{run.mc_error:.2%}", f"{run.predicted:.2%}"),
            *(f"{run.replicates:,}", f"{run.failures:,}", str(run.to_dict()["seed"])),
        ]
        for run in contents.simulations
    ]
    if rows:
        heading = ["", "simulated", "Monte Carlo error", "predicted", "trials", "failed fits", "seed"]
        yield table("", [heading, *rows])


def page_html(contents: PageContents, title: str, reproduction: str) -> str:
    canvas.require_matplotlib()
    sections: dict[str, Iterable[Part]] = {
        "Sample size": [
            *(Block(text) for text in paragraphs(contents)),
            *(Block(text, kind="caution") for text in caution_paragraphs(contents)),
        ],
        "Design": _design(contents),
        "Power": _power(contents) if contents.planned.has_power else (),
        "Sensitivity to the correlations": _sensitivity(contents) if contents.planned.has_power else (),
        "Simulation": _simulation(contents),
        "To reproduce this page": [Block(reproduction, kind="code")],
        "Reference": [Block(CITATION)],
    }
    return as_html("page.html", title=title, sections={heading: list(parts) for heading, parts in sections.items()})
