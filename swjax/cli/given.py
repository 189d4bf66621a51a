"""From the flags that the user wrote to what the verbs take."""

import argparse
import csv
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..files.writing import check_destination, check_distinct
from ..messages.errors import SwjaxError, import_extra
from ..messages.report import Lines
from ..trial.fields import ALIASES, ALL_FIELDS, Field, as_name, named_items, schedule_files
from ..trial.from_fields import trial_from_values
from ..trial.trial import Trial, input_range
from .console import flag

_NO_COMMAS = "write a number without a thousands separator, and with a point as its decimal mark, not {}"
Given = dict[str, Any]

_TABLES = (".csv", ".parquet")
_WRITTEN = {
    "save_data": _TABLES,
    "save_schedule": _TABLES,
    "save_sizes": _TABLES,
    "estimates": _TABLES,
    "output": _TABLES,
    "save": (".json",),
    "plot": (".png", ".pdf", ".svg"),
    "report": (".html", ".htm"),
}


def number(text: str) -> float:
    if "," in text:
        raise argparse.ArgumentTypeError(_NO_COMMAS.format(text))
    return float(text)


def whole_number(text: str) -> float:
    """Whole numbers stay exact, which a seed needs. Others, such as 1e6, are checked by the verb."""
    try:
        return int(text)
    except ValueError:
        return number(text)


def numbers(text: str) -> list[float]:
    if re.fullmatch(r"\d{1,3}(,\d{3})*,0\d\d(,\d{3})*", text):
        raise argparse.ArgumentTypeError(f"a comma separates the values of a list, so {_NO_COMMAS.format(text)}")
    return [float(item) for item in text.split(",")]


def by_treatment(text: str) -> float | dict[str, float]:
    return {name: number(value) for name, value in named_items("effect", text).items()} if "=" in text else number(text)


def names(text: str) -> list[str]:
    """A name that has a comma in it goes in double quotes."""
    return [item.strip() for item in next(csv.reader([text], skipinitialspace=True)) if item.strip()]


def named_range(text: str) -> tuple[str, list[float]]:
    try:
        name, ends = text.split("=")
        return as_name(name), numbers(ends)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write a range as 'rho=0,0.8', not {text!r}") from None


def _explained(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """argparse hides the message of any other exception."""

    def parsed(text: str) -> Any:
        try:
            return parse(text)
        except SwjaxError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    parsed.__name__ = "number"  # argparse names it where a number cannot be read.

    return parsed


class OneSpelling(argparse.Action):
    """Stores a value, but refuses another one under a second name of the same flag."""

    spelling: str | None = None

    def __call__(self, parser: Any, given: argparse.Namespace, value: Any, spelling: str | None = None) -> None:
        if self.spelling not in (None, spelling) and getattr(given, self.dest, value) != value:
            parser.error(f"{self.spelling} and {spelling} are two names for the same input. Give only one of them")
        self.spelling = spelling
        setattr(given, self.dest, value)
        given.spellings = {self.dest: as_name(str(spelling))} | getattr(given, "spellings", {})


def field_options(field: Field) -> dict[str, Any]:
    """The arguments of `add_argument` for a field of the table."""
    text = field.help.replace("%", "%%")
    if field.kind == "switch":
        return {"action": "store_true", "help": text}
    parse, metavar = {
        "number": (number, "X"),
        "numbers": (numbers, "X[,X...]"),
        "by treatment": (_explained(by_treatment), "X"),
        "word": (as_name, "NAME"),
        "file": (str, "FILE"),
        "text": (_explained(field.parse or str), "VALUE"),
    }[field.kind]
    return {"action": OneSpelling, "type": parse, "metavar": metavar, "help": text}


def picked(given: Given, *names: str) -> Given:
    return {name: given[name] for name in names if name in given}


def refuse(given: Given, names: tuple[str, ...], reason: str) -> None:
    for name in picked(given, *names):
        raise SwjaxError(f"{flag('no_progress' if name == 'progress' else name)} {reason}.")


def check_files(given: Given) -> None:
    """Fail before a long run rather than after it."""
    for name, path in picked(given, *_WRITTEN).items():
        check_destination(path, _WRITTEN[name])
    written = {flag(name): path for name, path in picked(given, *_WRITTEN, "checkpoint").items()}
    read = {flag(name): path for name, path in picked(given, "schedule", "sizes", "randomisation").items()}
    read |= {f"the schedule of {name}": path for name, path in schedule_files(given.get("schedule", "")).items()}
    check_distinct(written, read | {"the input file": given.get("file")})
    if picked(given, "plot", "report"):
        import_extra("matplotlib", "plot", "Drawing a figure")


def trial_values(given: Given) -> Given:
    """Under the names that the user wrote."""
    return {given.get("spellings", {}).get(name, name): value for name, value in picked(given, *ALL_FIELDS).items()}


def read_trial(given: Given, build: Callable[[Given], Any] = trial_from_values) -> tuple[Any, Lines]:
    """The trial, and a description of any schedule that was read from a file."""
    values = trial_values(given)
    if not picked(given, "schedule", "sizes", "strata", "randomisation"):
        return build(values), []
    from ..files.schedules import read_design_files

    files = read_design_files(values, Path())
    return build(values | files.arrays), list(files.overview)


def read_ranges(given: Given, trial: Trial) -> Given:
    ranges: Given = {}
    for spelling, ends in given.get("range", []):
        name = ALIASES.get(spelling, spelling)
        input_range(trial, name)
        if name in ranges:
            raise SwjaxError(f"--range gives {name} twice. Give one range that covers both.")
        ranges[name] = ends
    if "control_mean" in ranges:  # The effect was found from both means, and would stay while the range moves.
        refuse(given, ("treated_mean",), "cannot be held fixed over a range of the control mean. Use --effect")
    return ranges
