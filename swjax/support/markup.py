"""Text as HTML. Whatever comes in is escaped, so that a user's labels stay text."""

import re
from collections.abc import Iterable, Sequence
from html import escape
from itertools import pairwise


def element(tag: str, text: str, style: str = "") -> str:
    attribute = f' style="{style}"' if style else ""
    return f"<{tag}{attribute}>{escape(text)}</{tag}>"


def html_table(rows: Iterable[Sequence[str]], *, numbers: bool = False) -> str:
    """The first column holds labels. A table of `numbers` has a row of headings too, and is set right."""
    label, value = "text-align:left", "text-align:right" if numbers else "text-align:left;white-space:pre-wrap"
    lines = []
    for index, (first, *others) in enumerate(rows):
        tag = "th" if numbers and index == 0 else "td"
        lines.append(f"<tr>{element('th', first, label)}{''.join(element(tag, text, value) for text in others)}</tr>")
    return "\n".join(["<table>", *lines, "</table>"])


def _column_starts(lines: list[str]) -> list[int]:
    """Columns are parted by two or more spaces that run down every line."""
    width = max(map(len, lines))
    ink = "".join(" " if all(line[at : at + 1] in ("", " ") for line in lines) else "x" for at in range(width))
    return [match.start() for match in re.finditer(r"(?<=  )x", ink)]


def _block(text: str) -> str:
    title, *lines = (f"\n{text}" if text.startswith("  ") else text).splitlines()
    starts = _column_starts(lines) if lines else []
    if len(starts) < 2:
        return element("p", " ".join(text.split()))
    numbers = any(line[starts[1] : starts[1] + 1] == " " for line in lines) or not lines[0][: starts[1]].strip()
    edges = [*(starts if numbers else starts[:2]), None]
    rows = [[line[start:end].strip() for start, end in pairwise(edges)] for line in lines]
    return (f"<p>{element('strong', title)}</p>\n" if title else "") + html_table(rows, numbers=numbers)


def report_as_html(report: str) -> str:
    """A report is blocks with blank lines between. A block is prose, or indented columns under any title."""
    return "\n".join(_block(block) for block in re.split(r"\n\s*\n", report.strip("\n")))
