"""From the text after a flag to its value."""

import argparse
import csv
import re
from collections.abc import Callable
from typing import Any

from ..support.errors import SwjaxError
from ..trial.fields import Field, as_name

_NO_COMMAS = "write a number without a thousands separator, and with a point as its decimal mark, not {}"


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
        "word": (as_name, "NAME"),
        "file": (str, "FILE"),
        "text": (_explained(field.parse or str), "VALUE"),
    }[field.kind]
    return {"action": OneSpelling, "type": parse, "metavar": metavar, "help": text}
