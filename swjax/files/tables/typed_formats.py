"""Parquet, Stata, SAS and SPSS files, whose columns have names and types."""

import io
import re
from typing import Any

import pandas as pd

from ...support.errors import SwjaxError, import_extra
from .choosing import Request
from .decoding import decode
from .table import Table
from .typed_columns import Stored, as_dates, typed_table

# For each program, the formats that show a number as a date, with the origin, the unit and the units in one step.
_Clocks = dict[str, tuple[str, str, int]]
_STATA: _Clocks = {
    "%-?t?d.*": ("1960", "D", 1),
    "%-?t[cC].*": ("1960", "ms", 1),
    "%-?tm.*": ("1960", "M", 1),
    "%-?tq.*": ("1960", "M", 3),
    "%-?th.*": ("1960", "M", 6),
    "%-?ty.*": ("0000", "Y", 1),
}
_SAS: _Clocks = {
    r"(DATETIME|DATEAMPM|MDYAMPM|DTDATE|NLDATM|([BE]|IS)8601D[TN])[\d.]*": ("1960", "ms", 1000),
    r"(DATE|MONYY|YYMON|YYMM|MMYY|YYQR?|DDMMYY|MMDDYY|YYMMDD|(WORD|WEEK)DAT[EX]|NLDATE|([BE]|IS)8601DA)[BCDNPS]?"
    r"[\d.]*": ("1960", "D", 1),
}
_SPSS: _Clocks = {r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*": ("1582-10-14", "ms", 1000)}


def read_parquet(content: bytes, _: Request) -> Table:
    import_extra("pyarrow", "files", "Reading a Parquet file")
    try:
        # Nullable types keep long identifiers exact when some are missing.
        frame = with_index_columns(pd.read_parquet(io.BytesIO(content), dtype_backend="numpy_nullable"))
    except Exception:  # one column may be at fault
        from pyarrow.parquet import ParquetFile

        file = ParquetFile(io.BytesIO(content)).read()
        return typed_table(file.column_names, lambda i: Stored(file[i].to_pandas(integer_object_nulls=True)), len(file))
    return Table(frame, pd.RangeIndex(1, len(frame) + 1))


def read_stata(content: bytes, request: Request) -> Table:
    is_unicode = re.match(rb"<stata_dta><header><release>(?!117)", content) is not None
    return _read_with("read_dta", content, request.encoding, _STATA, declared=is_unicode)


def read_sas(content: bytes, request: Request) -> Table:
    if content.startswith(b"**COMPRESSED**"):
        raise SwjaxError("The file was written by PROC CPORT, which only SAS can read. Save it as sas7bdat.")
    if not content.startswith(b"HEADER RECORD"):
        return _read_with("read_sas7bdat", content, request.encoding, _SAS, declared=not request.encoding)
    if len(content) % 80 or content.count(b"HEADER RECORD*******MEMB") > 1:
        raise SwjaxError("The SAS transport file is cut short or holds several data sets. Export just one.")
    return _read_with("read_xport", content, request.encoding, _SAS, declared=False)


def read_spss(content: bytes, request: Request) -> Table:
    if content.startswith(b"$FL"):
        return _read_with("read_sav", content, request.encoding, _SPSS, declared=not request.encoding)
    return _read_with("read_por", content, None, _SPSS, declared=True)


def _read_with(reader: str, content: bytes, encoding: str | None, clocks: _Clocks, declared: bool) -> Table:
    """Unless the file has rightly `declared` its encoding, its text is decoded like that of a text file."""
    import pyreadstat

    # Latin-1 hands over the bytes as they are, so that every format knows the same names of encodings.
    options = {} if declared else {"encoding": "ISO-8859-1"}
    try:
        frame, about = getattr(pyreadstat, reader)(io.BytesIO(content), disable_datetime_conversion=True, **options)
    except Exception as error:
        if not declared or not (isinstance(error, UnicodeError) or "encoding" in str(error)):
            raise
        return _read_with(reader, content, encoding, clocks, declared=False)
    guesses: set[str | None] = set()

    def text(value: Any) -> Any:
        if declared or not isinstance(value, str) or value.isascii():
            return value
        decoded, guess = decode(value.encode("latin-1"), encoding, "backslashreplace")
        guesses.add(guess)
        return decoded

    def column(position: int) -> Stored:
        name, values = frame.columns[position], frame.iloc[:, position]
        shown = about.original_variable_types.get(name) or ""
        if about.readstat_variable_types[name] == "string":
            values = values.map(text)
        elif clock := next((clock for form, clock in clocks.items() if re.fullmatch(form, shown)), None):
            return Stored(as_dates(values, *clock))
        elif re.match("%-?tw", shown):  # Stata's year has exactly 52 weeks
            weeks = values.astype(float)
            return Stored(as_dates(weeks // 52, "1960", "Y") + pd.to_timedelta(weeks % 52 * 7, unit="D"))
        else:
            values = pd.to_numeric(values)
        return Stored(values, {text(k): text(label) for k, label in about.variable_value_labels.get(name, {}).items()})

    table = typed_table(list(map(text, frame.columns)), column, len(frame))
    table.guessed_encoding = next(filter(None, guesses), None)
    return table


def with_index_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Named index levels, as a groupby leaves them, become columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels, allow_duplicates=True) if levels else frame
