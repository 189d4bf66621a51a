"""The data frames, matrices and vectors that R saves in .rds and .rda files."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ...support.errors import SwjaxError, import_extra
from .choosing import Request, choose
from .table import Table
from .typed_columns import Stored, as_dates, typed_table

_Convert = Callable[[Any], Any]  # from a node of the parsed file to its value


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
