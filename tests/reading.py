"""What the tests of reading share."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from swjax import SwjaxError
from swjax.files.records.rows import read_records
from swjax.files.schedules import read_design_files

INPUTS = Path(__file__).parent / "reference" / "inputs"
SHARED = Path(__file__).parents[2] / "shared" / "reference"
ROLES = {"outcome": "y", "cluster": "cluster", "individual": "individual", "period": "period"}
ROLES |= {"treatment": "treatment", "covariates": (), "trials": None, "family": "gaussian"}
PERIOD = np.tile([0, 1, 2], 4)
TREATMENT = np.array([0, 1, 1, 0, 1, 1, 0, 0, 1, 0, 0, 1])


def trial(periods=(1, 2, 3), **columns):
    """Two clusters of two people, in three periods."""
    return pd.DataFrame(
        {
            "cluster": np.repeat([1, 2], 6),
            "individual": np.repeat([1, 2, 1, 2], 3),
            "period": list(periods) * 4,
            "treatment": TREATMENT,
            "y": np.arange(12.0),
        }
        | columns
    )


def read(data, **options):
    return read_records(data, **ROLES | options)


def first(value, rest=0):
    return [value] + [rest] * 11


def assert_same_trial(records, expected):
    for name in ("cluster", "person", "period", "treatment", "outcome", "covariates"):
        assert_array_equal(getattr(records, name), getattr(expected, name), name)


def least_squares_effect(records):
    columns = np.column_stack([records.treatment, np.eye(len(records.period_labels))[records.period]])
    return np.linalg.lstsq(columns, records.outcome)[0][0]


def confirmed(message, function, *arguments, **options):
    """It must stop with this doubt. Then the option that the error names must give a result."""
    with pytest.raises(SwjaxError, match=message) as stopped:
        function(*arguments, **options)
    return function(*arguments, as_written=re.search(r"as_written='(.*)'\.$", str(stopped.value))[1], **options)


def design_files(schedule, sizes, **fields):
    paths = {"schedule": schedule, "sizes": sizes}
    return read_design_files({name: str(path) for name, path in paths.items() if path} | fields, Path())
