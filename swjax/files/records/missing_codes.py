"""Numbers such as 999 and -99 that stand for a missing value."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from ...messages.errors import SwjaxError
from ..tables.cells import as_text, parse_number, parse_numbers
from ..tables.reading import doubt
from ..tables.table import Levels, Table
from ..tables.vocabulary import MISSING_CODES
from .columns import as_list

MissingCodes = float | str | Iterable[float | str] | Mapping[Hashable, Any] | None

_UNKNOWN = re.compile(r"unknown|unk|missing|none|not (known|recorded)|[-?]+", re.IGNORECASE)


def check_codes(table: Table, column: Hashable, values: np.ndarray, rows: np.ndarray, is_size: bool = False) -> None:
    """`values` are those of `rows`. A size of 9 or 88 is ordinary, and so is one that is smaller than the others."""
    codes = _likely_codes(values)
    others = values[~np.isin(values, codes)]
    if codes := [code for code in codes if not is_size or code >= max(99, others.min())]:
        rest = f"while its other values run from {others.min():g} to {others.max():g}"
        _doubt(table, column, list(map(as_text, codes)), rows[np.isin(values, codes)], rest)


def check_coded_labels(
    table: Table, column: Hashable, levels: Levels, rows: np.ndarray, noun: str, real: Collection[Any] = ()
) -> bool:
    """The labels may be an array of numbers. The `real` numbers are above suspicion."""
    rows, labels = rows[levels.codes[rows] >= 0], levels.labels
    codes, is_text = levels.codes[rows], isinstance(labels, list)
    numbers = parse_numbers(labels, ".") if is_text else np.asarray(labels, float)
    used = np.bincount(codes, minlength=len(labels)) > 0
    known = numbers[codes] if noun == "category" else numbers[used]  # few values, so their counts tell
    suspect = np.isin(numbers, _likely_codes(known[~np.isnan(known)]))
    if 2 * np.isnan(numbers).sum() > len(numbers):  # among names, a number stands out whatever its size
        suspect |= np.isin(numbers, MISSING_CODES)
    suspect &= ~np.isin(numbers, list(real)) | (numbers < 0)
    if noun in ("cluster", "person"):
        suspect |= [bool(_UNKNOWN.fullmatch(label)) for label in labels] if is_text else False
        suspect |= (numbers < 0) & (2 * (numbers < 0).sum() < len(numbers) - 1)
    found = np.flatnonzero(suspect & used)
    if shown := [repr(labels[i]) if np.isnan(numbers[i]) else as_text(numbers[i]) for i in found]:
        _doubt(table, column, shown, rows[suspect[codes]], f"which would count as a {noun} of its own")
    return bool(shown)


def _doubt(table: Table, column: Hashable, codes: list[str], rows: np.ndarray, finding: str) -> None:
    where = table.row_name(rows[0]) + (f" and {len(rows) - 1:,} more" if len(rows) > 1 else "")
    remedy = f"If it stands for a missing value, give missing=[{', '.join(codes)}] to read_data."
    doubt(column, f"Column {column!r} has {' and '.join(codes)} in {where}, {finding}.", remedy)


def _likely_codes(values: np.ndarray) -> list[float]:
    """The usual codes that stand apart from the other values, or are far more common than any of them."""
    usual = np.isin(values, MISSING_CODES)
    if not usual.any() or usual.all():
        return []
    others, repeats = np.unique(values[~usual], return_counts=True)
    low, high, codes = others[0], others[-1], []
    for code, count in zip(*np.unique(values[usual], return_counts=True), strict=True):
        gap, striking = max(code - high, low - code), code >= 99 or code <= -9
        far = gap > (high - low) / 2 and (striking or count > 1)
        piled_up = gap > (high - low) / 10 and count > 2
        only_negative = code <= -9 and low >= 0
        spike = striking and len(others) > 20 and count > 3 * repeats[others != 0].max() + 2
        if (gap > 2 and (far or piled_up or only_negative)) or spike:
            codes.append(float(code))
    return codes


def without_codes(table: Table, missing: MissingCodes, numbered: list[Hashable]) -> Table:
    """The table with these codes blank. In the `numbered` columns, 99 beside 98 or 100 is a label like the others."""
    if isinstance(missing, Mapping):
        by_column, numbered = {table.require(name, "missing"): codes for name, codes in missing.items()}, []
    else:
        by_column = dict.fromkeys(table.frame.columns[~table.frame.columns.duplicated(False)], as_list(missing))
    texts = {column: list(map(as_text, as_list(codes))) for column, codes in by_column.items()}
    coded = {column: _coded_rows(table, column, codes, column in numbered) for column, codes in texts.items() if codes}
    return table.blanked({column: rows for column, rows in coded.items() if rows.any()})


def _coded_rows(table: Table, column: Hashable, codes: list[str], numbered: bool) -> np.ndarray:
    series, coded = table.series(column), np.zeros(len(table.frame), bool)
    if series.dtype.kind in "iuf":
        values = series.to_numpy(float, na_value=np.nan)
    else:
        try:
            levels = table.levels(column)
        except SwjaxError:  # a column of lists holds no codes
            return coded
        words = {code.casefold() for code in codes if np.isnan(parse_number(code, "."))}
        coded = levels.spread([label.casefold() in words for label in levels.labels], False).astype(bool)
        mark = table.decimal or ("," if table.separator != "," and "," in "".join(levels.labels) else ".")
        values = table.stored_numbers.get(column, levels.spread(parse_numbers(levels.labels, mark), np.nan))
    numbers = parse_numbers(codes, ".")
    for number in numbers:
        if not (numbered and np.isin(np.setdiff1d([number - 1, number + 1], numbers), values).any()):
            coded |= (values == number) | (values == np.float32(number))
    return coded
