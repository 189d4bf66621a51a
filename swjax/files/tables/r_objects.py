"""The data frames, matrices and vectors that R saves in .rds and .rda files."""

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...support.errors import SwjaxError, import_extra
from .choosing import choose
from .grid import names_found
from .table import Table
from .typed_formats import numbered, with_value_labels


def read_r(content: bytes, expected: Sequence[Any], encoding: str | None, sheet: str | None) -> Table:
    rdata = import_extra("rdata", "files", "Reading an R file")
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _dates, "POSIXct": _times, "haven_labelled": _Labelled}
    classes["data.frame"] = _frame
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor")  # a tibble is read as the data frame that it is
        warnings.filterwarnings("ignore", "Unknown (file type|encoding)|Wrong extension")
        read = rdata.read_rda if content.startswith(b"RD") else rdata.read_rds
        saved = read(io.BytesIO(content), constructor_dict=classes, default_encoding=encoding)
    objects = saved if isinstance(saved, dict) else {"": saved}
    tables = {str(name): table for name, value in objects.items() if (table := _as_table(value)) is not None}
    if not tables:
        raise SwjaxError('The R file holds no data frame. In R, save one with: saveRDS(data, "data.rds")')
    return tables[choose("object", list(tables), lambda n: names_found(tables[n].frame, expected), expected, sheet)]


class _Labelled:
    """A column that haven brought from Stata or SPSS."""

    def __init__(self, values: Any, attributes: Mapping[str, Any]) -> None:
        self.values, self.labels = _column(values), {}
        if hasattr(labels := attributes.get("labels", ()), "coords"):
            self.labels = {value: str(name) for name, value in labels.to_pandas().items()}
        self.values = self.values.mask(self.values.isin(attributes.get("na_values", [])))
        if "na_range" in attributes:
            self.values = self.values.mask(self.values.between(*attributes["na_range"]))


def _column(values: Any) -> pd.Series:
    if isinstance(values, np.ma.MaskedArray):  # integers or logicals with NA
        return pd.Series(np.ma.filled(values.astype(float), np.nan))
    if isinstance(values, pd.Series | pd.Categorical):
        return pd.Series(values)
    # R's NA is a NaN whose bits make NumPy warn at each use.
    return (column := pd.Series(np.asarray(values).tolist())).where(column.notna())


def _dates(days: Any, attributes: Mapping[str, Any]) -> pd.Series:
    return pd.to_datetime(_column(days), unit="D")


def _times(seconds: Any, attributes: Mapping[str, Any]) -> pd.Series:
    times = pd.to_datetime(_column(seconds), unit="s", utc=True)
    zone = str(attributes.get("tzone", [""])[0])
    if not zone:  # R would show these in the computer's own zone
        return pd.Series([pd.NaT if pd.isna(t) else t.to_pydatetime().astimezone().replace(tzinfo=None) for t in times])
    return times.dt.tz_convert(zone).dt.tz_localize(None)


def _frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> Table:
    plain, labelled = {}, {}
    for name, values in columns.items():
        if isinstance(values, _Labelled):
            plain[str(name)], labelled[str(name)] = values.values, with_value_labels(values.values, values.labels)
        elif not isinstance(values, list | dict | Table) and np.ndim(values) == 1:
            plain[str(name)] = _column(values)
        elif np.shape(values if hasattr(values, "shape") else ())[1:] == (1,):  # as scale() leaves a column
            plain[str(name)] = _column(np.asarray(values)[:, 0])
    frame = pd.DataFrame(plain)
    if np.asarray(attributes["row.names"]).dtype.kind == "U":
        frame.insert(0, "", list(map(str, attributes["row.names"])))
    return numbered(frame, labelled)


def _as_table(value: Any) -> Table | None:
    if isinstance(value, Table):
        return value
    if getattr(value, "ndim", 0) not in (1, 2) or value.size < 2:
        return None
    if not hasattr(value, "coords"):
        return numbered(pd.DataFrame(dict(enumerate(map(_column, value.reshape(len(value), -1).T)))))
    frame = pd.DataFrame(value.to_pandas())
    return numbered(frame.reset_index(names="") if value.dims[0] in value.coords else frame)
