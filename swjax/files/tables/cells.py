"""What the content of one cell means: missing, a label, or a name."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from .decoding import decode
from .numerals import parse_number

# "None" is absent on purpose: it is a real level of many covariates.
MISSING = frozenset(
    ["", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "\\n"]
    + [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_"]  # Stata's and SAS's special missing values
)

# What stands in a cell whose value is not to be had, and the remedy. It is an error only where it is used.
UNCALCULATED, UNREADABLE = "#UNCALCULATED!", "#UNREADABLE!"
NO_VALUE = {
    UNCALCULATED: "which is a formula with no stored value. Open the workbook in a spreadsheet program, and save it.",
    UNREADABLE: "which stands for a value that cannot be read. Save this column as plain numbers, dates or text.",
}

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))


def tidy(text: str) -> str:
    """Text without the differences that nobody can see."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text).translate(_INVISIBLE).replace("\u00a0", " ").strip()


def as_text(value: Any) -> str:
    """One spelling for a value, whichever format stored it: 3, 3.0 and " 3" are all "3"."""
    if isinstance(value, str):
        return tidy(value)
    if isinstance(value, bytes):
        return tidy(decode(value, None, "replace")[0])
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    return str(value)


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def name_key(name: object) -> str:
    """A column name without its letter case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", as_text(name)).casefold()


def loose_key(label: str) -> float | str:
    """What a label typed by the user has in common with the file's: 2 is 2.0, and 'q 1' is 'Q1'."""
    number = parse_number(label, ".")
    return "".join(label.casefold().split()) if np.isnan(number) else number


def natural_key(label: str) -> tuple[list[Any], str]:
    """Sorts site 2 before site 10."""
    parts = re.split(r"([0-9]{1,100})", label.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], label


def plain_labels(labels: Sequence[str]) -> list[Any]:
    """The labels as numbers where that loses nothing (007 and 1.10 stay text)."""
    for kind in (int, float):
        try:
            numbers = [kind(label) for label in labels]
        except ValueError:
            continue
        if all(as_text(number) == label for number, label in zip(numbers, labels, strict=True)):
            return numbers
    return list(labels)


def listing(values: Sequence[Any], most: int = 12) -> str:
    shown = ", ".join(repr(value) for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"
