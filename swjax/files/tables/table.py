"""A table whose columns are found by name and read as numbers or text, with errors that point at a row."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...support.errors import SwjaxError, nearest, warn
from . import numerals
from .cells import MISSING, NO_VALUE, as_text, listing, name_key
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

    def row_name(self, position: int | np.integer) -> str:
        label = self.row_labels[int(position) : int(position) + 1].tolist()[0]
        return f"{self.row_word} {label!r}" if isinstance(label, str) else f"{self.row_word} {label}"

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
        found: Any = self.require(column, "column")
        return self.frame[found]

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
        if (number := numerals.parse_number(value, ".")) in MISSING_CODES and not -9 < number < 99:
            problem += f" If it stands for a missing value, give missing=[{value}] to read_data."
        return SwjaxError(f"Column {column!r} has {value!r} in {self.row_name(position)}, {problem}")

    def reject(self, column: Hashable, bad: np.ndarray, problem: str) -> None:
        """Raise for the first row where `bad` holds."""
        if bad.any():
            raise self.cell_error(column, bad.argmax(), problem)

    def levels(self, column: Hashable) -> Levels:
        codes, values = self._distinct(column)
        if _all_text(values) and "".join(values).encode(errors="replace").isdigit():
            # Identifiers, possibly a million of them, that need no tidying.
            filled = values != ""
            merged, labels = np.where(filled, np.cumsum(filled) - 1, -1), values[filled]
        else:
            texts = np.array([as_text(value) for value in values], dtype=object)
            texts[[text.lower() in MISSING for text in texts]] = None
            merged, labels = pd.factorize(texts)
        if self.guessed_encoding and not "".join(labels).isascii():
            example = next(label for label in labels if not label.isascii())
            warn(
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
            self._warn_of_labelled_codes(column)
            return self.stored_numbers[series.name].copy(), np.zeros(len(series), bool)
        if series.dtype.kind in "biuf":
            return series.to_numpy(float, copy=True, na_value=np.nan), np.zeros(len(series), bool)

        codes, distinct = self._distinct(column)
        # The spare last entry serves code -1.
        values, is_text = np.full(len(distinct) + 1, np.nan), np.zeros(len(distinct) + 1, bool)
        if (plain := self._plain_numbers(column, distinct)) is not None:
            values[:-1] = plain
            return values[codes], is_text[codes]
        written, texts = [], []
        for index, value in enumerate(distinct):
            if not isinstance(value, str) and isinstance(value, numbers.Real | Decimal | np.bool_):
                values[index] = float(value)
            elif (text := as_text(value)).lower() not in MISSING:
                written.append(index)
                texts.append(text)
        values[written] = numerals.parse_numbers(texts, self._decimal_mark(column, texts))
        is_text[written] = np.isnan(values[written])
        return values[codes], is_text[codes]

    def _plain_numbers(self, column: Hashable, distinct: np.ndarray) -> np.ndarray | None:
        """The usual column of a text file, without a Python step for each cell."""
        if not _all_text(distinct):
            return None
        filled = (distinct != "") & (distinct != "NA") & (distinct != ".")
        texts = distinct[filled].tolist()
        for mark in [self.decimal] if self.decimal else [".", ","]:
            parsed = numerals.parse_plain(texts, mark)
            if parsed is not None and self._decimal_mark(column, texts) == mark:
                values = np.full(len(distinct), np.nan)
                values[filled] = parsed
                return values
        return None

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

    def _warn_of_labelled_codes(self, column: Hashable) -> None:
        labels = self.levels(column).labels
        words = [label for label in labels if not numerals.is_number(label)]
        if 0 < len(words) < len(labels):
            warn(
                f"In column {column!r}, the values labelled {listing(words)} count as the numbers beneath "
                "the labels. If they stand for missing values, set them to missing."
            )

    def _decimal_mark(self, column: Hashable, texts: list[str]) -> str:
        def error(text: str, problem: str) -> SwjaxError:
            return self.cell_error(column, self.text(column).index(text), problem)

        if self.decimal is not None:
            return self.decimal
        remedy = "Give the decimal mark with decimal='.' or decimal=','."
        proofs = numerals.proven_marks(texts)
        if len(proofs) == 2:
            raise error(proofs[","], f"but also {proofs['.']!r}. Use one decimal mark throughout.")
        if "," in proofs and self.separator == "," and "." in self._marks_in_use():
            raise error(proofs[","], f"but other columns have decimal points. {remedy}")
        if proofs:
            return next(iter(proofs))

        ambiguous = numerals.first_ambiguous(texts)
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
        return set(numerals.proven_marks([cell.strip() for cell in cells if isinstance(cell, str)]))


def _all_text(values: np.ndarray) -> bool:
    return pd.api.types.infer_dtype(values, skipna=False) == "string"
