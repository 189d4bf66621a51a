"""What all results share: a readable report, a dict and a DataFrame."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from functools import wraps
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from .errors import noting

if TYPE_CHECKING:
    import pandas as pd


Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")
Lines = list[tuple[str, str]]
"""The labelled lines of a report."""
Rows = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Block:
    """A part of a report: a paragraph, or rows under a title. The first column holds labels."""

    text: str
    rows: Rows = ()
    numbers: bool = False
    """Whether the first row holds headings, and the cells are set right."""
    kind: str = ""
    """How a page styles it."""

    def __str__(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]

        def line(label: str, *cells: str) -> str:
            aligned = map(str.rjust, cells, widths[1:]) if self.numbers else cells
            return "  " + "  ".join([label.ljust(widths[0]), *aligned]).rstrip()

        return "\n".join(filter(None, [self.text, *(line(*row) for row in self.rows)]))


@dataclass(frozen=True, repr=False, eq=False)
class Reported(ABC):
    warnings: tuple[str, ...] = field(default=(), kw_only=True)
    """Each warning that was given while this result was computed."""

    @property
    def _caution_lines(self) -> Lines:
        return [("caution", caution) for caution in self.warnings]

    @abstractmethod
    def _blocks(self) -> Iterable[Block]: ...

    def summary(self) -> str:
        """A short report."""
        return as_text(self._blocks())

    @abstractmethod
    def _values(self) -> dict[str, Any]: ...

    def to_dict(self) -> dict[str, Any]:
        """Everything in the report, as plain Python values that are ready for JSON."""
        return self._values() | {"warnings": list(map(str, self.warnings))}

    def to_frame(self) -> "pd.DataFrame":
        """One row of the single values in `to_dict`."""
        import pandas as pd

        return pd.DataFrame([single_values(self.to_dict())])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return as_html(blocks=self._blocks())


def keeping_warnings(verb: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Whatever a call warns of also goes into its result's `warnings`, or into its table's `attrs`."""

    @wraps(verb)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Any:
        with noting() as noted:
            answer: Any = verb(*arguments, **keywords)
        if hasattr(answer, "attrs"):
            answer.attrs["warnings"] = list(map(str, noted))
        return replace(answer, warnings=tuple(noted)) if is_dataclass(answer) else answer  # type: ignore[type-var]

    return call


def single_values(record: Mapping[str, Any]) -> dict[str, Any]:
    """Flatten nested dicts and leave lists out. Outer names win."""
    flat = {name: value for name, value in record.items() if not isinstance(value, dict | list)}
    for value in record.values():
        if isinstance(value, dict):
            flat |= {name: inner for name, inner in single_values(value).items() if name not in flat}
    return flat


def labelled(title: str, rows: Iterable[tuple[str, str]]) -> Block:
    """A line without text is left out."""
    return Block(title, [row for row in rows if row[1]])


def table(title: str, rows: Rows) -> Block:
    return Block(title, rows, numbers=True)


def as_text(blocks: Iterable[Block]) -> str:
    return "\n\n".join(map(str, blocks))


def as_html(template: str = "blocks.html", **data: Any) -> str:
    """Every value is escaped, so that a user's labels stay text."""
    from jinja2 import Environment, PackageLoader

    templates = Environment(loader=PackageLoader(__package__), autoescape=True, trim_blocks=True)
    return templates.get_template(template).render(data)


def assignments(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())


def counted(number: float, noun: str) -> str:
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def percent(share: float) -> str:
    return f"{round(100 * share, 8) + 0:g}%"


def listed(items: Iterable[str], last_link: str = "and") -> str:
    *first, last = items
    return f"{', '.join(first)} {last_link} {last}" if first else last


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
