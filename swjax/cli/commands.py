"""What each command calls and prints. `given` holds only the flags that the user wrote."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import swjax as sw

from ..files.writing import csv_text, write_table
from ..support.errors import SwjaxError, import_extra
from ..support.report import Result, labelled
from ..trial.flat import analysis_from_values
from .console import Console
from .figures import check_figure, draw
from .fitting import fit
from .given import Given, Rows, check_files, picked, read_ranges, read_trial, refuse

_SIMULATION = ("replicates", "seed", "dtype", "progress")
_MOST_NULL_REPLICATES = 100_000
"""The run without an effect, for a protocol page, has no checkpoint. This many give its level to 0.07%."""


def _options(given: Given, *names: str) -> Given:
    return {"analysis": analysis_from_values(given)} | picked(given, *names)


def _show(given: Given, console: Console, result: Result, schedule: Rows) -> None:
    if "json" in given:
        console.json(result.to_dict())
        return
    console.report(result.summary())
    if schedule:
        console.report("\n" + labelled(f"Read from {given['schedule']}", schedule))


def _write_page(given: Given, console: Console, result: Any, schedule: Rows, null: Any = None) -> None:
    if "report" not in given:
        return
    from ..plots.protocol.findings import findings_of
    from ..plots.protocol.page import Protocol
    from ..plots.protocol.script import shell_command

    solved_for = given.get("solve_for", "size") if given["command"] == "size" else None
    findings = findings_of(result, analysis_from_values(given), solved_for=solved_for, null=null)
    command = shell_command(given["arguments"])
    Protocol(findings._replace(cautions=tuple(console.warnings), schedule=schedule), command).save(given["report"])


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


def power(given: Given, console: Console) -> None:
    (trial, schedule), options = read_trial(given), _options(given, "both_tails")
    if "range" in given:
        refuse(given, ("sensitivity",), "is for one trial, and cannot be used with --range")
        result: Any = sw.worst_case(trial, **read_ranges(given, trial), **options)
    else:
        result = (sw.sensitivity if "sensitivity" in given else sw.power)(trial, **options)
    _show(given, console, result, schedule)
    draw(given, trial)
    _write_page(given, console, result, schedule)


def size(given: Given, console: Console) -> None:
    solve_for, search = given.get("solve_for", "size"), picked(given, "power", "solve_for", "proportions")
    if "simulate" not in given:
        refuse(given, (*_SIMULATION, "scheduler"), "needs --simulate")
    unknown: Given = {}
    if solve_for == "size" and "sizes" not in given:
        unknown = {"size": [1.0]}
    elif solve_for == "effect":
        refuse(given, ("simulate", "attrition", "range", "proportions"), "cannot be used when solving for the effect")
        unknown = {} if "treated_mean" in given else {"effect": 0.0}
    (trial, schedule), formula = read_trial(unknown | given), _options(given, "both_tails")
    if solve_for == "effect":
        effect = sw.detectable_effect(trial, **picked(given, "power"), **formula)
        result: Any = sw.power(trial.replace(effect=effect), **formula)
        if "json" not in given:
            console.report(f"Detectable effect {effect:.4g}")
    elif "simulate" in given:
        refuse(given, ("attrition", "range", "both_tails"), "cannot be used with --simulate")
        with _client(given) as client:
            result = sw.simulate_sample_size(trial, client=client, **search, **_options(given, *_SIMULATION))
    else:
        result = sw.sample_size(trial, **search, **picked(given, "attrition"), **formula, **read_ranges(given, trial))
    _show(given, console, result, schedule)
    draw(given, result.trial)
    _write_page(given, console, result, schedule)


def simulate(given: Given, console: Console) -> None:
    (trial, schedule), options, null = read_trial(given), _options(given, *_SIMULATION), None
    if "save_data" in given:
        write_table(sw.simulate(trial, seed=given.get("seed", 0)), given["save_data"], keep_old=True)
    with _client(given) as client:
        result = sw.simulate_power(trial, client=client, **options, **picked(given, "checkpoint", "estimates"))
        _show(given, console, result, schedule)
        if "report" in given and trial.outcome.effect:
            options["replicates"] = min(result.replicates, _MOST_NULL_REPLICATES)
            null = sw.simulate_power(trial.replace(effect=0.0), client=client, **options)
    draw(given, result)
    _write_page(given, console, result, schedule, null)


def sweep(given: Given, console: Console) -> None:
    if "method" in given:
        refuse(given, ("methods",), "cannot be used with --method. Give one of them")
    files = ("output", "estimates", "checkpoint", "encoding", "decimal", "sheet")
    options: Given = {"replicates": 10_000, "seed": 0} | _options(given, "methods", *files, *_SIMULATION)
    with _client(given) as client:
        table = sw.sweep(given["file"], client=client, **options)
    if "json" in given:
        console.json(table.to_dict("records"))
    elif "output" in given:
        console.write(f"Wrote {len(table):,} rows to {given['output']}\n")
    else:
        console.write(csv_text(table))
    draw(given, table)


def run(given: Given, console: Console) -> None:
    check_figure(given)
    check_files(given)
    commands = {"power": power, "size": size, "simulate": simulate, "sweep": sweep, "fit": fit}
    commands[given["command"]](given, console)
