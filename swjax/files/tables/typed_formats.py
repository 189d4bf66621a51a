"""Parquet, Stata, SAS and SPSS files, whose columns have names and types."""

import codecs
import io
import re
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...support.errors import SwjaxError, import_extra
from .cells import as_text
from .decoding import unknown_encoding
from .table import Table

# Formats of dates that pyreadstat would leave as counts of days or seconds.
_OTHER_DATES = re.compile(
    r"(MONYY|YYMON|YYMM|MMYY|YYQR?|DDMMYY|MMDDYY|YYMMDD|WORDDAT[EX]|WEEKDAT[EX]|NLDATE|MOYR|QYR|WKYR)[BCDNPS]?[\d.]*"
)


def read_parquet(content: bytes) -> Table:
    import_extra("pyarrow", "files", "Reading a Parquet file")
    # Nullable types keep long identifiers exact when some are missing.
    return numbered(with_index_columns(pd.read_parquet(io.BytesIO(content), dtype_backend="numpy_nullable")))


def read_stata(content: bytes) -> Table:
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    try:
        labelled = dict(pd.read_stata(io.BytesIO(content)).items())
    except ValueError:
        labelled = {name: _labelled_if_possible(content, frame[name]) for name in frame.columns}
    return numbered(frame, labelled)


def _labelled_if_possible(content: bytes, column: pd.Series) -> pd.Series:
    """pandas refuses a column in which two values share a label."""
    try:
        return pd.read_stata(io.BytesIO(content), columns=[str(column.name)]).iloc[:, 0]
    except ValueError:
        return column


def read_sas(content: bytes, encoding: str | None) -> Table:
    import pyreadstat

    if content.startswith(b"**COMPRESSED**"):
        raise SwjaxError("The file was written by PROC CPORT, which only SAS can read. Save it as sas7bdat.")
    if not content.startswith(b"HEADER RECORD"):
        return _read_with(pyreadstat.read_sas7bdat, content, encoding)
    if len(content) % 80 or content.count(b"HEADER RECORD*******MEMB") > 1:
        raise SwjaxError("The SAS transport file is cut short or holds several data sets. Export just one.")
    return _read_with(pyreadstat.read_xport, content, encoding)


def read_spss(content: bytes, encoding: str | None) -> Table:
    import pyreadstat

    if content.startswith(b"$FL"):
        return _read_with(pyreadstat.read_sav, content, encoding)
    return _read_with(lambda file, encoding, **options: pyreadstat.read_por(file, **options), content, None)


def _read_with(reader: Callable[..., Any], content: bytes, encoding: str | None) -> Table:
    def read(**options: Any) -> Any:
        return reader(io.BytesIO(content), encoding=encoding, dates_as_pandas_datetime=True, **options)

    try:
        encoding, guessed = encoding and codecs.lookup(encoding).name, None
    except LookupError as error:
        raise unknown_encoding(encoding) from error
    try:
        frame, about = read()
    except Exception as error:
        # A transport file declares no encoding, and others may declare the wrong one.
        if encoding or not (isinstance(error, UnicodeError) or "encoding" in str(error)):
            raise
        encoding = guessed = "Windows-1252"
        frame, about = read()
    formats = [about.original_variable_types.get(name) or "" for name in frame.select_dtypes("number")]
    if dates := [name for name in formats if _OTHER_DATES.fullmatch(name)]:
        frame, about = read(extra_date_formats=dates)
    labels = about.variable_value_labels
    table = numbered(frame, {name: with_value_labels(frame[name], labels[name]) for name in labels})
    table.guessed_encoding = guessed
    return table


def with_value_labels(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Categories in the order of the values beneath them. Labels that do not tell the values apart are not used."""
    codes, values = pd.factorize(column, sort=True)
    names = pd.Index([labels.get(value, as_text(value)) for value in values])
    if not names.is_unique or labels.keys().isdisjoint(values):
        return column
    return pd.Series(pd.Categorical.from_codes(codes, names, ordered=True), column.index)


def with_index_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Named index levels, as a groupby leaves them, become columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels, allow_duplicates=True) if levels else frame


def numbered(frame: pd.DataFrame, labelled: Mapping[Any, pd.Series] | None = None) -> Table:
    """A table with rows from 1, whose numbers stay beneath any value labels."""
    stored: dict[Hashable, np.ndarray] = {}
    for name, column in (labelled or {}).items():
        if isinstance(column.dtype, pd.CategoricalDtype) and frame[name].dtype.kind in "iuf":
            stored[name] = frame[name].to_numpy(float, na_value=np.nan)
            frame[name] = column
    return Table(frame, pd.RangeIndex(1, len(frame) + 1), stored_numbers=stored)
