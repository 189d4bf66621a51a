"""What the content of one cell means: missing, a label, a name, or a number with either decimal mark."""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from charset_normalizer import from_bytes

from ...messages.errors import SwjaxError

# Latin-1 takes the five bytes that Windows-1252 lacks.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
# A table is not prose, and its look misleads the library. With these, only the mark and validity decide.
_NO_LOOK = {"steps": 1, "chunk_size": 1, "threshold": 10, "preemptive_behaviour": False}
OTHER_MARK = {".": ",", ",": "."}

_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2019\u202f\u2009", "--'  ")
_TYPOGRAPHY |= {0xFEE0 + code: code for code in b"0123456789+-.,"}  # full-width forms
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


def decode(content: bytes, encoding: str | None, errors: str = "strict") -> tuple[str, str | None]:
    """The text, and the name of the code page if it had to be guessed."""
    if encoding:
        try:
            return content.decode(encoding, errors), None
        except UnicodeError as error:
            raise SwjaxError(
                f"The file is not valid {encoding} ({error}). It is damaged, or needs another encoding=."
            ) from error
    match = from_bytes(content, cp_isolation=_ENCODINGS, **_NO_LOOK)[0]  # type: ignore[arg-type]
    return str(match), None if match.encoding.startswith("utf") else "Windows-1252"


def _pattern(mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{OTHER_MARK[mark]}' ]\d{{3}})+"
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{plain}|{grouped}(?:[{mark}]\d*)?)", re.ASCII)


_NUMBER = {mark: _pattern(mark) for mark in OTHER_MARK}


def parse_number(text: str, mark: str) -> float:
    """The value of the text under this decimal mark, or NaN if it is not a number."""
    text = text.translate(_TYPOGRAPHY)
    if not _NUMBER[mark].fullmatch(text):
        return float(text) if text.lower() in ("inf", "+inf", "-inf", "infinity", "-infinity") else np.nan
    return float(re.sub(f"[{OTHER_MARK[mark]}' ]", "", text).replace(mark, "."))


def parse_numbers(texts: Sequence[str], mark: str) -> np.ndarray:
    # Python's float() is much faster, but also takes "1_0" and "nan", so it sees plain characters only.
    if not "".join(texts).encode(errors="replace").translate(None, f"0123456789eE+-{mark}".encode()):
        with suppress(ValueError):
            return np.fromiter(map(float, texts if mark == "." else (x.replace(",", ".") for x in texts)), float)
    return np.array([parse_number(text, mark) for text in texts], dtype=float)


def is_number(text: str) -> bool:
    return any(not np.isnan(parse_number(text, mark)) for mark in OTHER_MARK)


def proven_marks(texts: Sequence[str]) -> dict[str, str]:
    """Each decimal mark that a text proves, with that text: 0,5 proves the comma, and 1,234 nothing."""
    joined, proofs = "\n".join(texts), {}
    for mark, other in OTHER_MARK.items():
        # Without the mark itself, only a number with two group separators could prove it.
        if mark in joined or re.search(rf"\{other}\d\d\d\{other}", joined):
            for text in (text for text in texts if "." in text or "," in text):
                if not np.isnan(parse_number(text, mark)) and np.isnan(parse_number(text, other)):
                    proofs[mark] = text
                    break
    return proofs


def first_ambiguous(texts: Iterable[str]) -> str | None:
    """The first text, such as 1,234, whose value depends on the decimal mark."""
    marked = (text for text in texts if "." in text or "," in text)
    return next((text for text in marked if abs(parse_number(text, ".") - parse_number(text, ",")) > 0), None)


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
