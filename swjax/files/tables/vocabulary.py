"""The words that people write for conditions, clusters, periods and totals, and their codes for a missing value."""

import re
from collections.abc import Iterable, Mapping, Sequence

from .cells import parse_number

_NO = ("0", "no", "n", "false", "f", "off", "control", "ctrl", "usual care", "untreated", "unexposed")
_YES = ("1", "yes", "y", "true", "t", "on", "intervention", "treatment", "treated", "exposed")
YES_OR_NO = dict.fromkeys(_NO, 0.0) | dict.fromkeys(_YES, 1.0)
CONDITIONS = YES_OR_NO | {"c": 0.0, "i": 1.0}  # in an outcome, C and I could be correct and incorrect

_LETTER_CODES = (
    {"n", "no", "y", "yes"},
    {"f", "false", "t", "true"},
    {"c", "control", "i", "intervention"},
    {"c", "control", "t"},
)
MIXED_LETTER = (
    "but other cells use another coding, so this letter could mean something else, such as a transition or not "
    "measured. Use one coding throughout, and write NA in a cell that should be left out."
)

_NINES = [
    float(code)
    for digits in range(2, 10)
    for code in ("9" * digits, "8" * digits, "7" * digits, *("9" * (digits - 1) + end for end in ("8", "7", "9.9")))
]
MISSING_CODES = [9, -1, -7, -8, -9, *_NINES, *(-code for code in _NINES)]

_CLUSTER = "cluster|site|centre|center|clinic|hospital|practice|school|ward|unit|village|community|facility"
_ID = r"[ _.]?(id|no\.?|name|number|label|code)?"
CLUSTER_NAME = re.compile(rf"({_CLUSTER})(\d|[ _.]).*", re.IGNORECASE)
LABEL_HEADER = re.compile(
    rf"({_CLUSTER}|sequence|seq|step|wave|group|arm|row){_ID}|id|name|label|index|unnamed: 0", re.IGNORECASE
)
_UNIT = "period|time|day|date|week|month|quarter|year|visit"
PERIOD_HEADER = re.compile(rf"({_UNIT})s?{_ID}", re.IGNORECASE)
_TIME_WORDS = re.compile(
    rf"({_UNIT}|step|wave|phase|round|term)s?|base(line)?|pre|post|before|after|start|mid(line)?|end(line)?|final|last|early|later?"
    r"|follow(up)?|run|first|second|third|fourth|spring|summer|autumn|fall|winter|transition|washout"
    r"|jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|(nov|dec)(ember)?"
)
_SUMMARY = re.compile(
    r"^(?:(?:.+ )?(?:sub-?)?totals?|totals? (?:for|of) .+|(?:grand |overall |column )?(?:sum|mean|average|avg|median)"
    rf"|overall|all(?: (?:{_CLUSTER}|period)s)?|(?:proportion|share|percent|%)(?: treated)?)(?: ?\(.*\))?[:.]?$",
    re.IGNORECASE | re.MULTILINE,
)


def condition(cell: str, words: Mapping[str, float] = CONDITIONS) -> float:
    """The share of treatment that a word, a number or a percentage stands for, or else NaN."""
    # No share reaches 1,000, so a mark can only be decimal.
    number = parse_number(cell.removesuffix("%").rstrip(), "," if "," in cell else ".")
    return words.get(cell.lower(), number / 100 if cell.endswith("%") else number)


def mixed_letter(labels: Iterable[str]) -> str | None:
    """T beside F is true, but T beside 0 and 1, or beside C and I, may be a transition."""
    words = {label.lower(): label for label in labels if condition(label) in (0, 1)}
    letters = [word for word in words if len(word) == 1 and word.isalpha()]
    if not letters:
        return None
    closest = max(_LETTER_CODES, key=lambda code: len(code & words.keys()))
    if words.keys() <= closest:
        return None
    return words[next((letter for letter in letters if letter not in closest), letters[0])]


def names_a_time(label: str) -> bool:
    """Whether a label is like P1, baseline, Jan or 2024-01. A bare number could count anything."""
    label = label.lower()
    if re.fullmatch(r"[ptqmwy][ _.]?\d+|\d+[-/]\d+([-/]\d+)?", label):
        return True
    return any(_TIME_WORDS.fullmatch(word) for word in re.findall(r"[^\W\d_]+", label))


def summary_labels(labels: Sequence[str]) -> list[str]:
    """The labels such as Total and Mean. Among the site codes BOS and NYC, ALL is one more."""
    found = _SUMMARY.findall("\n".join(labels))
    if found and sum(len(label) == 3 and label.isupper() for label in labels) > 1:
        found = [label for label in found if len(label) != 3]
    return found


ROW_NAMES = ("", "x", "...1", "unnamed:_0")
"""The heading of the rows' numbers, as R and pandas write it, and then read it."""
