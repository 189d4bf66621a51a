"""A table whose columns are found by name and read as numbers or text, with errors that point at a row."""

import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ...messages.errors import SwjaxError, nearest
from .cells import (
    NO_VALUE,
    as_text,
    first_ambiguous,
    is_missing,
    is_number,
    listing,
    name_key,
    parse_number,
    parse_numbers,
    proven_marks,
    tidy,
)
from .reading import doubt, note
from .vocabulary import MISSING_CODES

_ROWS_SEARCHED_FOR_A_MARK = 200


class Levels(NamedTuple):
    """A column as its distinct values. Code -1 is a missing value."""

    codes: np.ndarray
    labels: list[str]

    def spread(self, values: Any, missing: Any) -> np.ndarray:
        """One value a label becomes one value a row."""
        return np.append(values, [missing])[self.codes]

    def among(self, rows: np.ndarray) -> "Levels":
        """These rows, none of them missing, with only the labels that they use."""
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self.labels)) > 0
        return Levels((np.cumsum(used) - 1)[codes], [self.labels[i] for i in np.flatnonzero(used).tolist()])

    def merged(self, keys: Sequence[Any]) -> "Levels":
        """The labels that share a key become one, which is named by it."""
        distinct, codes = np.unique(keys, return_inverse=True)
        return Levels(self.spread(codes, -1), list(map(as_text, distinct.tolist())))

    def reordered(self, order: Sequence[int] | np.ndarray) -> "Levels":
        """The same rows, with the labels in this order."""
        return Levels(self.spread(np.argsort(order), -1), [self.labels[i] for i in order])


@dataclass(eq=False)
class Table:
    """The cells of a text file stay text in `frame`; `numbers` and `text` interpret them."""

    frame: pd.DataFrame
    row_labels: pd.Index
    row_word: str = "row"
    decimal: str | None = None
    separator: str | None = None
    guessed_encoding: str | None = None
    # The numbers beneath value labels.
    stored_numbers: Mapping[Hashable, np.ndarray] = field(default_factory=dict)
    subject: str = ""  # what messages call the cells, if they are not a column of the user's

    def row_name(self, position: int | np.integer) -> str:
        label = self.row_labels[int(position) : int(position) + 1].tolist()[0]
        return f"{self.row_word} {repr(label) if isinstance(label, str) and not self.subject else label}"

    def find(self, name: Hashable) -> Hashable | None:
        """The column of exactly this name, else the one that differs in case, spaces or underscores."""
        columns = list(self.frame.columns)
        key = name_key(name)
        matches = [c for c in columns if c == name] or [c for c in columns if key and name_key(c) == key]
        if len(matches) > 1:
            raise SwjaxError(f"{len(matches)} columns match {name!r}: {listing(matches)}. Give each its own name.")
        return matches[0] if matches else None

    def require(self, name: Hashable, option: str, advice: str = "") -> Hashable:
        column = self.find(name)
        if column is not None:
            return column
        names = [str(column) for column in self.frame.columns if column != ""]
        message = (
            f"There is no column {name!r}.{nearest(name, names)} The columns are {listing(names, 30)}. "
            f"Name the right one with {option.rstrip('=')}=."
        )
        if self.guessed_encoding and not "".join(names).isascii():
            message += " If those names look garbled, give the file's code page with encoding=."
        raise SwjaxError(message + advice)

    def series(self, column: Hashable) -> pd.Series:
        return self.frame[cast(Any, self.require(column, "column"))]

    def blanked(self, cells: Mapping[Hashable, np.ndarray]) -> "Table":
        """A copy in which the marked rows of these columns are missing."""
        frame, stored = self.frame.copy(deep=False), dict(self.stored_numbers)
        for column, rows in cells.items():
            series = self.series(column)
            # Floats would round long identifiers.
            frame[column] = (series.convert_dtypes() if series.dtype.kind in "biu" else series).mask(rows)
            if column in stored:
                stored[column] = np.where(rows, np.nan, stored[column])
        return replace(self, frame=frame, stored_numbers=stored)

    def cell_error(self, column: Hashable, position: int | np.integer, problem: str) -> SwjaxError:
        value = as_text(self.series(column).iloc[int(position)])[:80]
        if (code := parse_number(value, ".")) in MISSING_CODES and not (-9 < code < 99 or self.subject):
            problem += f" If it stands for a missing value, give missing=[{value}] to read_data."
        return SwjaxError(
            f"{self.subject or f'Column {column!r}'} has {value!r} in {self.row_name(position)}, {problem}"
        )

    def reject(self, column: Hashable, bad: np.ndarray, problem: str) -> None:
        """Raise for the first row where `bad` holds."""
        if bad.any():
            raise self.cell_error(column, bad.argmax(), problem)

    def levels(self, column: Hashable) -> Levels:
        codes, values = self._distinct(column)
        merged, labels = pd.factorize(_as_texts(values))
        if self.guessed_encoding and not "".join(labels).isascii():
            _check_one_spelling(column, labels)
            example = next(label for label in labels if not label.isascii())
            note(
                f"The file is not UTF-8 and was read as {self.guessed_encoding}, which gives {example!r} in "
                f"column {column!r}. If that is garbled, give the code page with encoding=."
            )
            self.guessed_encoding = None
        return Levels(np.append(merged, -1)[codes], labels.tolist())

    def text(self, column: Hashable) -> list[str | None]:
        """Trimmed strings, with None for missing."""
        levels = self.levels(column)
        return levels.spread(np.array(levels.labels, dtype=object), None).tolist()

    def beneath(self, column: Hashable) -> dict[Any, float]:
        """The number beneath each value label, if the column has them."""
        stored = self.stored_numbers.get(column)
        return {} if stored is None else dict(zip(self.text(column), stored, strict=True))

    def numbers(self, column: Hashable) -> np.ndarray:
        """Floats, with NaN for missing. Text is an error."""
        values, is_text = self.numbers_and_text(column)
        self.reject(column, is_text, "which is not a number. Correct it, or write NA if it is missing.")
        return values

    def numbers_and_text(self, column: Hashable) -> tuple[np.ndarray, np.ndarray]:
        """Floats, and which of the NaNs among them stand for text rather than a missing value."""
        series = self.series(column)
        if series.name in self.stored_numbers:
            self._check_labelled_codes(column)
            return self.stored_numbers[series.name].copy(), np.zeros(len(series), bool)
        if series.dtype.kind in "biuf":
            return series.to_numpy(float, copy=True, na_value=np.nan), np.zeros(len(series), bool)

        codes, distinct = self._distinct(column)
        texts, values = _as_texts(distinct), np.full(len(distinct), np.nan)
        if not _all_text(distinct):  # a spreadsheet's numbers have no decimal mark
            stored = np.array([isinstance(value, numbers.Real | Decimal | np.bool_) for value in distinct], bool)
            values[stored], texts[stored] = distinct[stored].astype(float), None
        written = pd.notna(texts)
        values[written] = parse_numbers(cells := texts[written].tolist(), self._decimal_mark(column, cells))
        return np.append(values, np.nan)[codes], np.append(written & np.isnan(values), False)[codes]

    def _distinct(self, column: Hashable) -> tuple[np.ndarray, np.ndarray]:
        series = self.series(column)
        try:
            codes, found = pd.factorize(series.to_numpy() if series.dtype == object else series)
        except (TypeError, NotImplementedError) as error:
            raise SwjaxError(f"Column {column!r} must hold one value a cell, not lists or tables.") from error
        values = np.asarray(found.astype(object))
        for mark, problem in NO_VALUE.items():
            self.reject(column, np.append(values == mark, False)[codes], problem)
        return codes, values

    def _check_labelled_codes(self, column: Hashable) -> None:
        labels = self.levels(column).labels
        words = [label for label in labels if not is_number(label)]
        if 0 < len(words) < len(labels):
            doubt(
                column,
                f"In column {column!r}, the values labelled {listing(words)} would count as the numbers beneath.",
                f"If they stand for missing values, give missing={words[:30]} to read_data.",
            )

    def _decimal_mark(self, column: Hashable, texts: list[str]) -> str:
        def error(text: str, problem: str) -> SwjaxError:
            return self.cell_error(column, self.text(column).index(text), problem)

        if self.decimal is not None:
            return self.decimal
        remedy = "Write it without separators." if self.subject else "Give the mark with decimal='.' or decimal=','."
        proofs = proven_marks(texts)
        if len(proofs) == 2:
            raise error(proofs[","], f"but also {proofs['.']!r}. Use one decimal mark throughout.")
        if "," in proofs and self.separator == "," and "." in self._marks_in_use():
            raise error(proofs[","], f"but other columns have decimal points. {remedy}")
        if proofs:
            return next(iter(proofs))

        ambiguous = first_ambiguous(texts)
        if ambiguous is None:
            return "."
        # Other columns may show that a mark is decimal. They never make a value 1,000 times as large.
        marks = self._marks_in_use() or ({"."} if self.separator in (",", None) else set())
        used = {mark for mark in ".," if any(mark in text for text in texts)}
        if len(used) == 1 and (used == marks or (used == {"."} and self.separator == ",")):
            return used.pop()
        raise error(ambiguous, f"where the mark could separate either decimals or thousands. {remedy}")

    def _marks_in_use(self) -> set[str]:
        cells = self.frame.head(_ROWS_SEARCHED_FOR_A_MARK).to_numpy(object).ravel()
        return set(proven_marks([cell.strip() for cell in cells if isinstance(cell, str)]))


def _as_texts(values: np.ndarray) -> np.ndarray:
    """Tidy texts, with None for missing."""
    if _all_text(values):  # a million bare numbers need no Python step each
        filled = (values != "") & (values != "NA") & (values != ".") & (values != ".e")
        if not "".join(values[filled]).encode(errors="replace").translate(None, b"0123456789+-.,e"):
            return np.where(filled, values, np.array(None))
    return np.array([None if is_missing(text) else text for text in map(as_text, values)], dtype=object)


def _all_text(values: np.ndarray) -> bool:
    return pd.api.types.infer_dtype(values, skipna=False) == "string"


def _check_one_spelling(column: Hashable, labels: Iterable[str]) -> None:
    """In a file that was joined from two sources, one cluster would otherwise count as two."""
    accented = {label for label in labels if not label.isascii()}
    for label in sorted(accented):
        if (garbled := tidy(label.encode().decode("cp1252", "replace"))) in accented:
            raise SwjaxError(
                f"Column {column!r} has both {label!r} and {garbled!r}, so the file mixes two encodings. "
                "Give them one spelling, and save the file as UTF-8."
            )
