"""Numbers written as text, with either decimal mark."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

OTHER_MARK = {".": ",", ",": "."}

_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2019\u202f\u2009", "--'  ")
_TYPOGRAPHY |= {0xFEE0 + code: code for code in b"0123456789+-.,"}  # full-width forms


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
