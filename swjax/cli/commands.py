"""What each command calls and prints. `given` holds only the flags that the user wrote."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import swjax as sw

from ..support.errors import SwjaxError, import_extra, warn
from ..trial.fields import ALIASES, ALL_FIELDS
from ..trial.flat import trial_from_values
from ..trial.trial import Trial, input_range
from .figures import check_plot, draw

Given = dict[str, Any]

_TEST = ("alpha", "test", "dof", "working")
_FORMULA = (*_TEST, "both_tails")
_SIMULATION = ("replicates", "seed", "dtype", "progress", "variance", "method")


def _picked(given: Given, *names: str) -> Given:
    return {name: given[name] for name in names if name in given}


def _refuse(given: Given, names: tuple[str, ...], reason: str) -> None:
    for name in _picked(given, *names):
        raise SwjaxError(f"{name}= {reason}.")


def _trial(given: Given) -> Trial:
    values = _picked(given, *ALL_FIELDS)
    if "schedule" in values or "sizes" in values:
        from ..files.schedules import read_design_files

        values |= read_design_files(values.get("schedule"), values.get("sizes")).arrays
    return trial_from_values(values)


def _ranges(given: Given, trial: Trial) -> Given:
    ranges: Given = {}
    for spelling, ends in given.get("range", []):
        name = ALIASES.get(spelling, spelling)
        input_range(trial, name)
        if name in ranges:
            raise SwjaxError(f"range= gives {name} twice. Give one range that covers both.")
        ranges[name] = ends
    # These flags were turned into other inputs, which would stay as they are while the range moves.
    if "tau" in ranges and "between_period" in trial.correlation.parameters:
        _refuse(
            given, ("cac",), "cannot be held fixed over a range of tau. Use between_period=, with a range of its own"
        )
    if "control_mean" in ranges:
        _refuse(given, ("treated_mean",), "cannot be held fixed over a range of the control mean. Use effect=")
    return ranges


def _finite(value: Any) -> Any:
    """JSON has no NaN: a value that does not apply is null."""
    if isinstance(value, dict):
        return {name: _finite(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return [_finite(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _print_json(value: Any) -> None:
    print(json.dumps(_finite(value), indent=2, default=str))


def _show(given: Given, result: Any) -> None:
    if "json" in given:
        _print_json(result.to_dict())
    else:
        print(result.summary())


@contextmanager
def _client(given: Given) -> Iterator[Any]:
    if "scheduler" not in given:
        yield None
        return
    distributed = import_extra("distributed", "dask", "Running on Dask")
    try:
        client = distributed.Client(given["scheduler"])
    except (OSError, ValueError) as error:
        raise SwjaxError(f"Cannot reach a Dask scheduler at {given['scheduler']}: {error}") from None
    with client:
        yield client


def power(given: Given) -> None:
    trial, options = _trial(given), _picked(given, *_FORMULA)
    if "range" in given:
        _refuse(given, ("sensitivity",), "is for one trial, and cannot be used with range=")
        result: Any = sw.worst_case(trial, **_ranges(given, trial), **options)
    else:
        result = (sw.sensitivity if "sensitivity" in given else sw.power)(trial, **options)
    _show(given, result)
    draw(given, trial, options)


def _detectable(given: Given) -> Any:
    _refuse(given, ("simulate", "attrition", "range", "proportions"), "cannot be used when solving for the effect")
    trial = _trial(given if "treated_mean" in given else {"effect": 0.0} | given)
    options = _picked(given, *_FORMULA)
    return sw.power(trial.replace(effect=sw.detectable_effect(trial, **_picked(given, "power"), **options)), **options)


def size(given: Given) -> None:
    solve_for, search = given.get("solve_for", "size"), _picked(given, "power", "solve_for", "proportions")
    if solve_for == "size" and "sizes" not in given:
        given = {"size": [1.0]} | given
    if "simulate" not in given:
        _refuse(given, (*_SIMULATION, "scheduler"), "needs simulate=")
    if solve_for == "effect":
        result = _detectable(given)
        if "json" not in given:
            print(f"Detectable effect {result.trial.outcome.effect:.4g}")
    elif "simulate" in given:
        _refuse(given, ("attrition", "range", "both_tails"), "cannot be used with simulate=")
        trial = _trial(given)
        with _client(given) as client:
            result = sw.simulate_sample_size(trial, client=client, **search, **_picked(given, *_TEST, *_SIMULATION))
    else:
        trial = _trial(given)
        result = sw.sample_size(trial, **search, **_picked(given, "attrition", *_FORMULA), **_ranges(given, trial))
    _show(given, result)
    draw(given, result.trial, _picked(given, *_FORMULA))


def simulate(given: Given) -> None:
    from ..files.writing import check_destination, write_table

    trial = _trial(given)
    for path in _picked(given, "data", "estimates").values():
        check_destination(path)
    if "data" in given:
        write_table(sw.simulate(trial, seed=given.get("seed", 0)), given["data"])
    with _client(given) as client:
        result = sw.simulate_power(trial, client=client, **_picked(given, "checkpoint", *_TEST, *_SIMULATION))
    _show(given, result)
    if "estimates" in given:
        write_table(result.estimates(), given["estimates"])
    draw(given, result, {})


def sweep(given: Given) -> None:
    from ..files.writing import csv_text

    files = ("output", "estimates", "checkpoint", "encoding", "decimal", "sheet")
    options: Given = {"replicates": 10_000, "seed": 0} | _picked(given, "methods", *files, *_TEST, *_SIMULATION)
    with _client(given) as client:
        table = sw.sweep(given["file"], client=client, **options)
    if "json" in given:
        _print_json(table.to_dict("records"))
    elif "output" in given:
        print(f"Wrote {len(table):,} rows to {given['output']}")
    else:
        print(csv_text(table), end="")
    draw(given, table, {})


def fit(given: Given) -> None:
    options = {name: value for name, value in given.items() if name not in ("command", "file", "json", "jackknife")}
    for name in _picked(options, "covariates", "categorical"):
        options[name] = [column for columns in options[name] for column in columns]
    result, jackknife = sw.fit(given["file"], **options), given.get("jackknife", True)
    if "json" not in given:
        print(result.summary(jackknife=jackknife))
        return
    intervals = None
    if jackknife and result.converged:
        try:
            intervals = result.correlation_intervals().to_dict("index")
        except SwjaxError as error:
            warn(str(error))
    _print_json(result.to_dict() | {"correlation_intervals": intervals})


def run(given: Given) -> None:
    check_plot(given)
    {"power": power, "size": size, "simulate": simulate, "sweep": sweep, "fit": fit}[given["command"]](given)
