"""Parquet, Stata, SAS, SPSS and R files, whose columns have names and types."""

import io
import re
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...messages.errors import SwjaxError, import_extra
from .cells import UNREADABLE, as_text, decode
from .reading import Request, choose
from .table import Table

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
_Convert = Callable[[Any], Any]  # from a node of the parsed file to its value


class Stored(NamedTuple):
    values: pd.Series
    labels: Mapping[Any, str] | None = None


def typed_table(names: Sequence[Hashable], read: Callable[[int], Stored], rows: int) -> Table:
    """`read` takes a column's position. A column that it cannot read is an error only once it is used."""
    columns, beneath = {}, {}
    for position, name in enumerate(names):
        try:
            values, labels = read(position)
        except Exception:  # each library has its own exceptions
            values, labels = pd.Series([UNREADABLE] * rows), None
        columns[position] = _with_labels(values, labels) if labels else values
        if columns[position] is not values and values.dtype.kind in "iuf":
            beneath[name] = values.to_numpy(float, na_value=np.nan)
    frame = pd.DataFrame(columns).set_axis(pd.Index(names), axis=1)
    return Table(frame, pd.RangeIndex(1, len(frame) + 1), stored_numbers=beneath)


def _with_labels(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Categories in the order of the values beneath them. Labels that do not tell the values apart are not used."""
    codes, values = pd.factorize(column, sort=True)
    names = pd.Index([labels.get(value, as_text(value)) for value in values])
    if not names.is_unique or labels.keys().isdisjoint(values):
        return column
    return pd.Series(pd.Categorical.from_codes(codes, names, ordered=True))


def as_dates(counts: pd.Series, origin: str, unit: Any, step: float = 1) -> pd.Series:
    """The dates that lie `counts` steps after the origin. A count beyond the calendar, such as Inf, stays a number."""
    start, offsets = np.datetime64(origin, unit), counts.to_numpy(float, na_value=np.nan) * step
    low, high = (np.array(["0001-01-01", "9999-12-31"], f"M8[{unit}]") - start).astype(float)
    inside = (offsets >= low) & (offsets <= high)
    dates = start + np.floor(np.where(inside, offsets, 0)).astype(np.int64).astype(f"m8[{unit}]")
    column = pd.Series(dates.astype("M8[ms]")).where(inside)
    return column if (inside | np.isnan(offsets)).all() else column.astype(object).where(inside, counts)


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


def read_r(content: bytes, request: Request) -> Table:
    """Each object and each column is converted on its own, so that one which fails does not stop the others."""
    rdata = import_extra("rdata", "files", "Reading an R file")
    tables = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor|Unknown (file type|encoding)|Wrong extension|Exception")
        saved = rdata.parser.parse_data(content)
        convert = rdata.conversion.SimpleConverter(default_encoding=request.encoding or saved.extra.encoding).convert
        for name, node in _objects(saved.object, convert):
            with suppress(Exception):  # such as a model or a function
                if table := _as_table(node, convert):
                    tables[name] = table
    if not tables:
        raise SwjaxError('The R file holds no data frame. In R, save one with: saveRDS(data, "data.rds")')
    return tables[
        choose("object", list(tables), lambda x: [tables[x].frame.columns if request.expected else ()], request)
    ]


def _pairs(node: Any, convert: _Convert) -> Iterator[tuple[str, Any]]:
    """The named entries of a workspace, or an object's attributes."""
    while node is not None and node.info.type.name == "LIST":
        yield str(convert(node.tag)), node.value[0]
        node = node.value[1]


def _attribute(node: Any, name: str, convert: _Convert, default: Any = ()) -> Any:
    return next((convert(value) for key, value in _pairs(node.attributes, convert) if key == name), default)


def _objects(node: Any, convert: _Convert) -> list[tuple[str, Any]]:
    if node.info.type.name == "VEC" and "data.frame" not in _attribute(node, "class", convert):
        return list(zip(map(str, _attribute(node, "names", convert)), node.value, strict=False))
    return list(_pairs(node, convert)) or [("", node)]


def _series(values: Any) -> pd.Series:
    if isinstance(values, np.ma.MaskedArray):  # integers or logicals with NA
        values = np.ma.filled(values.astype(float), np.nan)
    # R's NA is a NaN whose bits make NumPy warn at each use.
    return (column := pd.Series(np.ravel(values).tolist())).where(column.notna())


def _column(node: Any, convert: _Convert, rows: int) -> Stored:
    def attribute(name: str, default: Any = ()) -> Any:
        return _attribute(node, name, convert, default)

    if node.info.type.name not in ("LGL", "INT", "REAL", "STR") or len(node.value) != rows:
        raise TypeError("A list or a matrix has several values in a cell.")
    classes = attribute("class")
    if "factor" in classes:
        codes = np.ma.filled(node.value, 0) - 1
        levels = pd.Categorical(names := attribute("levels"), [n for n in names if n is not None], "ordered" in classes)
        return Stored(pd.Series(levels.take(codes, allow_fill=True)))
    if "integer64" in classes:  # whole numbers in the bits of doubles, with the lowest for NA
        whole = np.asarray(node.value, float).view(np.int64)
        return Stored(pd.Series(whole, dtype="Int64").mask(whole == np.iinfo(np.int64).min))
    values = _series(convert(node) if node.info.type.name == "STR" else node.value)
    if "Date" in classes:
        return Stored(as_dates(values, "1970", "D"))
    if "POSIXct" in classes:  # without a zone, R shows the computer's own
        zone, times = str(attribute("tzone", [""])[0]) or "tzlocal()", as_dates(values, "1970", "ms", 1000)
        return Stored(times.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None))
    # The rest is what haven brings from Stata or SPSS.
    values = values.mask(values.isin(attribute("na_values")))
    if len(declared := attribute("na_range")):
        values = values.mask(values.between(*declared))
    labels = dict(_pairs(node.attributes, convert)).get("labels")
    return Stored(
        values,
        labels and dict(zip(_series(convert(labels)), map(str, _attribute(labels, "names", convert)), strict=True)),
    )


def _as_table(node: Any, convert: _Convert) -> Table | None:
    if "data.frame" in _attribute(node, "class", convert):
        names, row_names = list(map(str, _attribute(node, "names", convert))), _attribute(node, "row.names", convert)
        rows = abs(row_names[1]) if np.ma.is_masked(row_names) else len(row_names)  # R abbreviates 1 to n as NA, -n
        table = typed_table(names, lambda i: _column(node.value[i], convert, rows), rows)
        if row_names.dtype.kind == "U":
            table.frame.insert(0, "", list(map(str, row_names)), allow_duplicates=True)
        return table
    if node.info.type.name not in ("LGL", "INT", "REAL", "STR") or (value := convert(node)).ndim > 2 or value.size < 2:
        return None
    if hasattr(value, "coords"):
        frame = pd.DataFrame(value.to_pandas())
        frame = frame.reset_index(names="") if value.dims[0] in value.coords else frame
    else:
        frame = pd.DataFrame(dict(enumerate(map(_series, value.reshape(len(value), -1).T))))
    return Table(frame, pd.RangeIndex(1, len(frame) + 1))
