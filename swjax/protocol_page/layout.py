"""The page as one HTML file, with its figures inside it and no scripts."""

import base64
import io
from collections.abc import Callable, Iterator
from dataclasses import replace
from html import escape
from typing import Any

from ..plots import canvas
from ..plots.cells import design
from ..plots.contours import power_contour
from ..plots.curves import power_curve
from ..support.errors import SwjaxError
from ..support.markup import element, html_table, report_as_html
from .contents import PageContents
from .paragraph import CITATION, caution_paragraphs, paragraphs
from .sensitivity_tables import NOT_POSSIBLE, sensitivity_tables

_STYLE = """
body { max-width: 46rem; margin: 2rem auto; padding: 0 1rem; font: 1rem/1.5 Georgia, serif; color: #111;
  background: #fff; }
h1, h2, table, figcaption { font-family: system-ui, sans-serif; }
h1 { font-size: 1.6rem; }
h1, td, p, li, pre { overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #bbb; break-after: avoid; }
figure { margin: 1.2rem 0; break-inside: avoid; overflow-x: auto; }
figcaption { font-size: 0.9rem; color: #333; margin: 0.4rem 0; }
img { display: block; width: 100%; max-width: 34rem; margin: auto; }
table { border-collapse: collapse; width: 100%; font-size: 0.9rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.25rem 0.6rem; border-bottom: 1px solid #ddd; vertical-align: top; }
pre { white-space: pre-wrap; font-size: 0.8rem; padding: 0.7rem; border: 1px solid #ddd; break-inside: avoid; }
.schedule td { font-family: monospace; }
@page { margin: 20mm; }
@media print { html { font-size: 10.5pt; } body { max-width: none; margin: 0; padding: 0; } img { max-width: 125mm; } }
"""
_CAUTION = "border-left:4px solid #D55E00;padding-left:0.7rem"
_HEAD = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">"""


def _figure(caption: str, draw: Callable[..., Any], *arguments: Any, **options: Any) -> str:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure, drawing = Figure(**canvas.FIGURE_OPTIONS), io.BytesIO()
    try:
        draw(*arguments, ax=figure.subplots(), **options)
    except SwjaxError as error:
        return element("p", f"This figure could not be drawn: {caption} {error}")
    with rc_context({"svg.hashsalt": "swjax"}):  # With no date either, the same plan gives the same file.
        figure.savefig(drawing, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}"
    return f'<figure><img alt="{escape(caption)}" src="{source}">{element("figcaption", caption)}</figure>'


def _design(contents: PageContents) -> Iterator[str]:
    yield _figure(
        "The schedule. Each row is a sequence of clusters.",
        design,
        contents.recruited,
        analysis=contents.planned.analysis,
    )
    if contents.schedule:
        caption = element("figcaption", "The schedule as it was read from its file.")
        yield f'<figure class="schedule">{caption}{html_table(contents.schedule)}</figure>'


def _power(contents: PageContents) -> Iterator[str]:
    trial, over = contents.predicted.trial, contents.solved_for or "size"
    against = {"size": f"the {'sub' * bool(trial.design.subclusters)}cluster size", "effect": "the effect"}.get(
        over, f"the number of {over}"
    )
    caption = f"Predicted power against {against}{', after attrition' if contents.attrition else ''}."
    yield _figure(caption, power_curve, trial, over, target=contents.target, **contents.options)
    yield f"<figure>{report_as_html(replace(contents.predicted, warnings=()).summary())}</figure>"


def _sensitivity(contents: PageContents) -> Iterator[str]:
    for caption, rows in sensitivity_tables(contents):
        gaps = any(NOT_POSSIBLE in row for row in rows)
        note = " A dash marks values that are not possible in this trial." if gaps else ""
        yield f"<figure>{element('figcaption', f'{caption}.{note}')}{html_table(rows, numbers=True)}</figure>"
    trial = contents.predicted.trial
    if len(trial.correlation.parameters) > 1:
        caption = "Predicted power over the correlations."
        yield _figure(caption, power_contour, trial, target=contents.target, **contents.options)


def _simulation(contents: PageContents) -> Iterator[str]:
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
        yield f"<figure>{html_table([heading, *rows], numbers=True)}</figure>"


def page_html(contents: PageContents, title: str, reproduction: str) -> str:
    canvas.require_matplotlib()
    sections = {
        "Sample size": [
            *(element("p", text) for text in paragraphs(contents)),
            *(element("p", text, _CAUTION) for text in caution_paragraphs(contents)),
        ],
        "Design": _design(contents),
        "Power": _power(contents) if contents.planned.has_power else (),
        "Sensitivity to the correlations": _sensitivity(contents) if contents.planned.has_power else (),
        "Simulation": _simulation(contents),
        "To reproduce this page": [element("pre", reproduction)],
        "Reference": [element("p", CITATION)],
    }
    lines = [_HEAD, element("title", title), f"<style>{_STYLE}</style>\n</head>\n<body>", element("h1", title)]
    for heading, parts in sections.items():
        if content := list(parts):
            lines += [element("h2", heading), *content]
    return "\n".join([*lines, "</body>\n</html>\n"])
