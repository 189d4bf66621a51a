"""Numbers written as text, with either decimal mark."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

OTHER_MARK = {".": ",", ",": "."}

_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2019\u202f\u2009", "--'  ")
_TYPOGRAPHY |= {0xFEE0 + code: code for code in b"0123456789+-.,"}  # full-width forms


def _pattern(mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{OTHER_MARK[mark]}' ]\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_NUMBER = {mark: _pattern(mark) for mark in OTHER_MARK}


def parse_number(text: str, mark: str) -> float:
    """The value of the text under this decimal mark, or NaN if it is not a number."""
    text = text.translate(_TYPOGRAPHY)
    if not _NUMBER[mark].fullmatch(text):
        return float(text) if text.lower() in ("inf", "+inf", "-inf", "infinity", "-infinity") else np.nan
    return float(re.sub(f"[{OTHER_MARK[mark]}' ]", "", text).replace(mark, "."))


def parse_plain(texts: Sequence[str] | np.ndarray, mark: str) -> np.ndarray | None:
    """The fast path: values, provided that every text is a bare number with this mark."""
    # Python's float() also takes "1_0" and "nan", so it sees plain characters only.
    if "".join(texts).encode(errors="replace").translate(None, f"0123456789eE+-{mark}".encode()):
        return None
    try:
        pointed = texts if mark == "." else (text.replace(",", ".") for text in texts)
        return np.fromiter(map(float, pointed), float, len(texts))
    except ValueError:
        return None


def parse_numbers(texts: Sequence[str], mark: str) -> np.ndarray:
    values = parse_plain(texts, mark)
    return np.array([parse_number(text, mark) for text in texts], dtype=float) if values is None else values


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
    for text in texts:
        if ("." in text or "," in text) and abs(parse_number(text, ".") - parse_number(text, ",")) > 0:
            return text
    return None
