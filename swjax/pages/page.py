"""What both pages share: one HTML file without scripts, its figures, and the command that makes it again."""

import base64
import io
import itertools
import shlex
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from ..files.writing import FilePath, atomic_file, check_destination
from ..messages.errors import SwjaxError, noting
from ..messages.report import Block, as_html
from ..plots import canvas
from ..runtime.batches import progress_bar

_LINE_LENGTH = 80
CITATION = (
    "Li F (2020). Design and analysis considerations for cohort stepped wedge cluster randomized trials with a decay "
    "correlation structure. Statistics in Medicine 39(4), 438-455."
)


class Picture(NamedTuple):
    caption: str
    svg: str
    """In base 64."""


Part = Block | Picture


def picture(caption: str, draw: Callable[..., Any], *arguments: Any, height: float = 0, **options: Any) -> Part:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure, drawing = Figure(**canvas.FIGURE_OPTIONS), io.BytesIO()
    figure.set_figheight(height or figure.get_figheight())
    try:
        draw(*arguments, ax=figure.subplots(), **options)
    except SwjaxError as error:
        return Block(f"This figure could not be drawn: {caption} {error}")
    with rc_context({"svg.hashsalt": "swjax"}):  # With no date either, the same plan gives the same file.
        figure.savefig(drawing, format="svg", metadata={"Date": None})
    return Picture(caption, base64.b64encode(drawing.getvalue()).decode())


def shell_command(arguments: Sequence[str]) -> str:
    """In short lines, since a browser would break a long one inside a flag."""
    lines = ["swjax"]
    for word, following in itertools.zip_longest(map(shlex.quote, arguments), arguments[1:], fillvalue=""):
        if word.startswith("--") and len(lines[-1] + word + following) > _LINE_LENGTH:
            lines.append(" ")
        lines[-1] += f" {word}"
    return " \\\n".join(lines)


@dataclass(frozen=True, repr=False, eq=False)
class Page(ABC):
    _title: str | None
    _reproduction: str

    _usual_title: ClassVar[str]

    @property
    @abstractmethod
    def text(self) -> str: ...

    @abstractmethod
    def _sections(self) -> dict[str, Iterable[Part]]: ...

    def __post_init__(self) -> None:
        if not isinstance(self._title, str | None):
            raise SwjaxError(f"title must be text, not {self._title!r:.60}.")

    def save(self, path: FilePath) -> None:
        """Write the whole page as one HTML file, which needs no other file and no network.

        Args:
            path: A name that ends in `.html`. The figures need matplotlib: `pip install ".[plot]"`.
        """
        destination = check_destination(path, (".html", ".htm"))
        canvas.require_matplotlib()
        # Its own warnings are on the page. Those about other values in its figures would mislead.
        with noting(quiet=True), progress_bar(None, "drawing"):
            ending = {
                "To reproduce this page": [Block(self._reproduction, kind="code")],
                "Reference": [Block(CITATION)],
            }
            sections = {heading: list(parts) for heading, parts in {**self._sections(), **ending}.items()}
        html = as_html("page.html", title=self._title or self._usual_title, sections=sections)
        with atomic_file(destination) as file:
            file.write(html.encode(errors="backslashreplace"))

    def __repr__(self) -> str:
        return self.text

    def _repr_html_(self) -> str:
        return as_html(blocks=map(Block, self.text.split("\n\n")))
