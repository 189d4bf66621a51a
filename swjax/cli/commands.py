"""What each command calls and prints. `given` holds only the flags that the user wrote."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import swjax as sw

from ..files.writing import csv_text, write_table
from ..messages.errors import SwjaxError, import_extra, noting, warn
from ..messages.report import Lines, Reported, labelled
from ..trial.analysis import PAPER
from ..trial.design import treatments_of
from ..trial.from_fields import analysis_from_values, design_from_values, implies_a_cohort
from ..trial.planned_trial import PlannedTrial
from ..trial.trial import partial_cells
from .console import Console
from .figures import check_figure, draw
from .given import Given, check_files, names, picked, read_ranges, read_trial, refuse, trial_values

_FILE = ("encoding", "decimal", "sheet")
_MAY_BE_WIDE = ("outcome", "treatment", "trials", "person_time", "people", "outcome_sd")
_SPENT_BY_READING = ("outcome", "cluster", "individual", "period", "treatment", "period_order", "period_times", *_FILE)
_FOR_READING_ALONE = ("missing", "crossover", "arm", "baseline", "treated", "control", "period_bins")
_FOR_BOTH = ("treatments", "covariates", "categorical", "trials", "as_written")
_FOR_FITTING = (
    *("modifiers", "person_time", "people", "outcome_sd", "strata", "subcluster"),
    *("family", "link", "seed", "zeta", "estimate_dispersion", "max_iterations", "randomisation"),
)
_SIMULATION = ("replicates", "seed", "dtype", "progress")
_MOST_NULL_REPLICATES = 100_000
"""The run at the margin, for a protocol page, has no checkpoint. This many give its level to 0.07%."""


def _one_or_wide(given: Given, text: str) -> str | list[str]:
    """Commas separate the columns of a wide file, unless they are part of one column's name."""
    from ..files.tables.sources import read_table

    if "," not in text:
        return text
    table = read_table(given["file"], expected=[text, *names(text)], **picked(given, *_FILE))
    return names(text) if table.find(text) is None else text


def _lists(given: Given, *names: str) -> Given:
    return {name: [column for columns in value for column in columns] for name, value in picked(given, *names).items()}


def _data_and_options(given: Given) -> tuple[Any, Given]:
    if "arm" not in given:
        refuse(given, ("baseline",), "counts the untreated periods of a parallel trial. Name its arms with --arm")
    given = given | _lists(given, "treatments", "covariates", "categorical", "modifiers", "as_written")
    columns = {name: _one_or_wide(given, text) for name, text in picked(given, *_MAY_BE_WIDE).items()}
    given |= columns
    options = picked(given, *_FOR_BOTH, *_FOR_FITTING) | {"analysis": analysis_from_values(given)}
    wide = [name for name, value in columns.items() if isinstance(value, list)]
    if not (wide or picked(given, *_FOR_READING_ALONE)):
        return given["file"], options | picked(given, *_SPENT_BY_READING)
    data = sw.read_data(given["file"], **picked(given, *_SPENT_BY_READING, *_FOR_READING_ALONE, *_FOR_BOTH))
    return data, options | ({"trials": "trials"} if "trials" in wide else {})


def _compare(given: Given, console: Console) -> None:
    from ..fitting.comparison import comparison_report

    refuse(given, ("plot", "report", "subgroups"), "is for one fit, and cannot be used with --compare")
    if "working" in given or "random" in given:
        raise SwjaxError("--compare fits every correlation structure. Leave out --correlation, --working and --random.")
    data, options = _data_and_options(given)
    table = sw.compare_structures(data, **options)
    if "json" in given:
        console.records(table.reset_index(), "cautions")
    else:
        console.report(comparison_report(table))


def _intervals(result: "sw.Fit") -> Any:
    try:
        return result.correlation_intervals().to_dict("index") if result.converged else None
    except SwjaxError as error:
        warn(str(error))
        return None


def fit(given: Given, console: Console) -> None:
    from ..fitting.result import report_parts

    if "compare" in given:
        return _compare(given, console)
    data, options = _data_and_options(given)
    result, jackknife = console.with_cautions(sw.fit(data, **options)), given.get("jackknife", True)
    subgroups = [*map(result.subgroups, _lists(given, "subgroups").get("subgroups", ()))]
    if "json" in given:
        more = {"correlation_intervals": _intervals(result) if jackknife else None}
        console.json(result.to_dict() | more | {"subgroups": [each.to_dict() for each in subgroups]})
    else:  # The effect is printed while the jackknife has yet to run.
        for index, part in enumerate(chain(report_parts(result, jackknife), subgroups)):
            console.report(f"\n{part}" if index else str(part))
    if "report" in given:
        from ..pages.page import shell_command
        from ..pages.results import ResultsPage

        cautions = console.spelt(console.cautions)
        ResultsPage(given.get("title"), shell_command(given["arguments"]), result, subgroups, cautions).save(
            given["report"]
        )
    draw(given, subgroups if given.get("figure") == "forest" else result)


def randomise(given: Given, console: Console) -> None:
    from ..files.randomisation import check_new_record

    if "seed" not in given:
        raise SwjaxError("swjax randomise needs --seed. Choose a whole number that nobody at the clusters can foresee.")
    if "save" in given:
        check_new_record(given["save"])
    lists = _lists(given, "strata", "balance", "categorical", "as_written")
    of_design = {name: value for name, value in given.items() if name not in lists}
    planned, _ = read_trial(of_design if "sizes" in given else {"size": [1.0]} | of_design, design_from_values)
    drawn = sw.randomise(planned, given["file"], **lists, **picked(given, "seed", "keep", "alpha", "cluster", *_FILE))
    if "save" in given:
        drawn.save(given["save"])
    if "output" in given:
        write_table(drawn.to_frame(), given["output"], keep_old=True)
    if "json" in given:
        console.json(drawn.to_dict())
    else:
        console.report(
            drawn.summary() + "\n\nNo record was saved. To keep one, add --save FILE." * ("save" not in given)
        )


def _options(given: Given, *names: str) -> Given:
    return {"analysis": analysis_from_values(given)} | picked(given, *names)


def _cohort_note(given: Given) -> str:
    return " [for a cohort: the same people in each period]" * implies_a_cohort(trial_values(given))


def _show(given: Given, console: Console, result: Reported, schedule: Lines) -> None:
    result = console.with_cautions(result)
    if "json" in given:
        console.json(result.to_dict())
        return
    first, _, rest = result.summary().partition("\n")
    console.report(f"{first}{_cohort_note(given)}\n{rest}")
    if schedule:
        console.report(
            "\n" + str(labelled(f"Read from {given.get('schedule') or given.get('sizes', '--strata')}", schedule))
        )


def _write_page(given: Given, console: Console, result: Any, schedule: Lines, null: Any = None) -> None:
    if "report" not in given:
        return
    from ..pages.contents import contents_of
    from ..pages.page import shell_command
    from ..pages.protocol import Protocol

    solved_for = given.get("solve_for", "size") if given["command"] == "size" else None
    contents = contents_of(result, solved_for=solved_for, null=null)
    contents = contents._replace(cautions=console.spelt(console.cautions), schedule=schedule)
    Protocol(given.get("title"), shell_command(given["arguments"]), contents).save(given["report"])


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
    (trial, schedule), options = read_trial(given), _options(given, "both_tails", "simulate")
    if "sensitivity" not in given:
        refuse(given, ("replicates", "seed"), "needs --sensitivity. For the simulated power alone, use swjax simulate")
    if "range" in given:
        refuse(given, ("sensitivity",), "is for one trial, and cannot be used with --range")
        result: sw.Power = sw.worst_case(trial, **read_ranges(given, trial), **options)
    else:
        result = sw.power(trial, **options)
    simulating = picked(given, "replicates", "seed")
    _show(
        given, console, sw.sensitivity(trial, **options, **simulating) if "sensitivity" in given else result, schedule
    )
    _write_page(given, console, result, schedule)
    draw(given, trial)


def _searches_by_simulation(given: Given) -> bool:
    """Whether `simulate_sample_size` serves, which also gives the type I error and takes a simulation's settings."""
    beyond = given.keys() & {"attrition", "range", "both_tails"} or given.get("solve_for") == "effect"
    return bool(given.get("simulate") and not beyond)


def _sized(given: Given, trial: sw.Trial) -> Any:
    search, formula = picked(given, "power", "solve_for", "proportions"), _options(given, "both_tails", "simulate")
    if given.get("solve_for") == "effect":
        refuse(given, ("attrition", "range", "proportions"), "cannot be used when solving for the effect")
        effect = sw.detectable_effect(trial, **picked(given, "power"), **formula)
        return sw.power(PlannedTrial(trial, formula["analysis"]).trial_at(effect=effect), **formula)
    if not _searches_by_simulation(given):
        return sw.sample_size(trial, **search, **picked(given, "attrition"), **formula, **read_ranges(given, trial))
    with _client(given) as client:
        return sw.simulate_sample_size(trial, client=client, **search, **_options(given, *_SIMULATION))


def size(given: Given, console: Console) -> None:
    if not _searches_by_simulation(given):
        reason = "cannot be used with --attrition, --range, --both-tails or --solve-for effect"
        refuse(given, (*_SIMULATION, "scheduler"), reason if given.get("simulate") else "needs --simulate")
    solve_for = given.get("solve_for", "size")
    unknown: Given = {}  # What is solved for need not be given.
    if solve_for == "size" and "sizes" not in given:
        unknown = {"size": [1.0]}
    elif solve_for == "subclusters":
        unknown = {"subclusters": 2}
    elif solve_for == "effect" and "treated_mean" not in given:
        unknown = {"effect": 0.0}
    trial, schedule = read_trial(unknown | given)
    result = _sized(given, trial)
    if solve_for == "effect" and "json" not in given:
        console.report(f"Detectable effect {result._planned.target.effect:.4g}{_cohort_note(given)}")
    _show(given, console, result, schedule)
    _write_page(given, console, result, schedule)
    chosen = {name: value for name in PAPER if (value := getattr(result.analysis, name))}
    draw(given | chosen if analysis_from_values(given).test is None else given, result.trial)


def design(given: Given, console: Console) -> None:
    import pandas as pd

    if "budget" not in given:
        raise SwjaxError("swjax design needs --budget, the most that the design may cost.")
    trial, schedule = read_trial(given if "sizes" in given else {"size": [2.0]} | given)
    if treatments_of(trial.design).several and partial_cells(trial.design):
        refuse(given, ("save_schedule",), "cannot write parts of several treatments. Use --json, which has the trial")
    options = _options(given, "budget", "cost_per_measurement", "cost_per_cell", "most", "both_tails", "simulate")
    result = sw.optimal_design(trial, **options, **read_ranges(given, trial))
    _show(given, console, result, schedule)
    chosen = treatments_of(result.trial.design)
    for name, cells in {
        "save_schedule": chosen.cells if chosen.several else chosen.any,
        "save_sizes": result.trial.design.size,
    }.items():
        if name in given:
            columns = [f"period {t + 1}" for t in range(cells.shape[1])] if cells.ndim > 1 else ["size"]
            frame = pd.DataFrame(cells, pd.RangeIndex(1, len(cells) + 1, name="cluster"), columns)
            write_table(frame.reset_index(), given[name], keep_old=True)
    _write_page(given, console, result, schedule)
    draw(given, result if given.get("figure", "design") == "design" else result.trial)


def simulate(given: Given, console: Console) -> None:
    (trial, schedule), options, null = read_trial(given), _options(given, "smooth", *_SIMULATION), None
    if "save_data" in given:
        write_table(sw.simulate(trial, seed=given.get("seed", 0)), given["save_data"], keep_old=True)
    with _client(given) as client:
        result = sw.simulate_power(trial, client=client, **options, **picked(given, "checkpoint", "estimates"))
        _show(given, console, result, schedule)
        if "report" in given and not result._is_null:
            options |= {"analysis": result.analysis, "replicates": min(result.replicates, _MOST_NULL_REPLICATES)}
            null = sw.simulate_power(result._predicted.planned.null_trial, client=client, **options)
    _write_page(given, console, result, schedule, null)
    draw(given, result)


def sweep(given: Given, console: Console) -> None:
    if "method" in given:
        refuse(given, ("methods",), "cannot be used with --method. Give one of them")
    files = ("output", "estimates", "checkpoint", "encoding", "decimal", "sheet")
    options: Given = {"replicates": 10_000, "seed": 0} | _options(given, "methods", "smooth", *files, *_SIMULATION)
    with _client(given) as client:
        table = sw.sweep(given["file"], client=client, **options)
    if "json" in given:
        console.records(table, "warnings")
    elif "output" in given and not given["unwritten"]:
        console.write(f"Wrote {len(table):,} rows to {given['output']}\n")
    else:
        console.write(csv_text(table))
    draw(given, table)


def run(given: Given, console: Console) -> None:
    if "report" not in given:
        refuse(given, ("title",), "is the heading of a page, and needs --report FILE")
    check_figure(given)
    check_files(given)
    commands = {
        "power": power,
        "size": size,
        "design": design,
        "simulate": simulate,
        "sweep": sweep,
        "fit": fit,
        "randomise": randomise,
    }
    with noting() as console.cautions:
        commands[given["command"]](given, console)
