"""What all results share: a readable report, a dict and a DataFrame."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from functools import wraps
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from .errors import noting
from .markup import report_as_html

if TYPE_CHECKING:
    import pandas as pd


Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")
Lines = list[tuple[str, str]]
"""The labelled lines of a report."""


@dataclass(frozen=True, repr=False, eq=False)
class Result(ABC):
    warnings: tuple[str, ...] = field(default=(), kw_only=True)
    """Each warning that was given while this result was computed."""

    @property
    def _caution_lines(self) -> Lines:
        return [("caution", caution) for caution in self.warnings]

    @abstractmethod
    def summary(self) -> str:
        """A short report."""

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
        return report_as_html(self.summary())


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


def labelled(title: str, rows: Iterable[tuple[str, str]]) -> str:
    """A line without text is left out."""
    rows = [row for row in rows if row[1]]
    width = max(len(label) for label, _ in rows)
    return "\n".join([title, *(f"  {label:<{width}}  {text}" for label, text in rows)])


def table(rows: Sequence[Sequence[str]]) -> str:
    """The first column is set left and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def line(row: Sequence[str]) -> str:
        cells = [row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]
        return "  " + "  ".join(cells).rstrip()

    return "\n".join(map(line, rows))


def assignments(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())


def counted(number: float, noun: str) -> str:
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def percent(share: float) -> str:
    return f"{round(100 * share, 8) + 0:g}%"
