"""Many scenarios, one table."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.fitting.sandwich import VARIANCES
from ..files.scenarios import Scenario, read_scenarios
from ..files.writing import FilePath, check_destination, write_table
from ..planning.planned_trial import plan_trial
from ..support.checks import PROBABILITY, check_number, check_whole
from ..support.errors import SwjaxError, check_choice
from ..trial.correlations import StructureLike
from ..trial.design import mean_size
from ..trial.inference import METHODS, Dof
from ..trial.trial import Trial
from .result import SimulatedPower
from .running.replicate_chunks import check_seed
from .running.runner import run_tasks
from .simulated_power import Prepared, prepare

_ERRORS_SHOWN = 5


def _inputs(trial: Trial) -> dict[str, Any]:
    design, correlation, outcome = trial.design, trial.correlation.to_dict(), trial.outcome.to_dict()
    return {
        "clusters": design.clusters,
        "periods": design.periods,
        "size": mean_size(design),
        "dropout": design.dropout,
        "correlation": correlation.pop("structure"),
        **correlation,
        **outcome,
        "control_mean": float(np.mean(outcome["control_mean"])),
    }


def _findings(result: SimulatedPower) -> dict[str, Any]:
    names = ("working", "method", "replicates", "variance", "test", "dof", "alpha", "predicted", "power", "mc_error")
    report, planned = result.to_dict(), result._task.tests[0]
    row = {name: report[name] for name in (*names, "failures", "on_boundary")}
    if not result._piece.tally.usable:
        return row
    row["coverage"] = result.coverage(result.variance, planned.name, planned.dof)
    for test, dof in {"z": None, **({} if planned.dof is None else {"t": planned.dof})}.items():
        row |= {f"power_{test}_{variance}": result.rejection_rate(variance, test, dof) for variance in VARIANCES}
    for statistic in ("mean", "bias", "sd"):
        row |= {f"{statistic}_{name}": value for name, value in report[statistic].items()}
    return row


def _row(number: int, scenario: Scenario, result: SimulatedPower) -> dict[str, Any]:
    own = _inputs(result.trial) | _findings(result)
    labels = {f"input_{name}" if name in own or name == "scenario" else name: value for name, value in scenario.labels}
    return {"scenario": number, **labels, **own}


def _prepare_all(
    scenarios: list[Scenario], methods: list[str], analysis: dict[str, Any], settings: dict[str, Any]
) -> list[tuple[int, Scenario, Prepared]]:
    prepared, problems = [], []
    for number, scenario in enumerate(scenarios, 1):
        try:
            if isinstance(scenario.trial, SwjaxError):
                raise scenario.trial
            question = plan_trial(scenario.trial, None, **analysis | dict(scenario.analysis))
            prepared += [(number, scenario, prepare(question, method=method, **settings)) for method in methods]
        except SwjaxError as error:
            problems.append(f"{scenario.where.capitalize()}: {error}")
    if problems:
        more = f" (and {len(problems) - _ERRORS_SHOWN} more)" if len(problems) > _ERRORS_SHOWN else ""
        lead = f"Nothing was run: {len(problems)} of {len(scenarios)} scenarios cannot be simulated."
        raise SwjaxError("\n".join([lead, *problems[:_ERRORS_SHOWN]]) + more)
    return prepared


def _check_files(scenarios: Any, *destinations: FilePath | None) -> None:
    paths = [check_destination(path).resolve() for path in destinations if path is not None]
    if isinstance(scenarios, str | Path):
        paths.append(Path(scenarios).expanduser().resolve())
    if len(set(paths)) < len(paths):
        raise SwjaxError("The scenarios, output= and estimates= must be different files, or one would be lost.")


def sweep(
    scenarios: Any,
    *,
    replicates: int,
    seed: int,
    methods: Sequence[str] = ("maqls",),
    client: Any = None,
    checkpoint: FilePath | None = None,
    working: StructureLike | None = None,
    variance: str = "bc1",
    test: str = "t",
    dof: Dof = None,
    alpha: float = 0.05,
    dtype: Any = "float64",
    output: FilePath | None = None,
    estimates: FilePath | None = None,
    progress: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Predicted and simulated results, one row for each scenario and method.

    Each row is what `simulate_power` gives with the same seed, and the options are the same. Every scenario is
    checked before the first one runs.

    Args:
        scenarios: Trials, a table, or a path to one.
        output: A .csv or .parquet file for the table.
        estimates: A .csv or .parquet file for every replicate's estimates.
        encoding, decimal, sheet: For files that leave these in doubt.
    """
    methods = list(dict.fromkeys(methods)) if np.iterable(methods) and not isinstance(methods, str) else [str(methods)]
    for method in methods or [""]:
        check_choice("Each of methods", method, METHODS)
    _check_files(scenarios, output, estimates)
    analysis = {
        "alpha": check_number("alpha", alpha, PROBABILITY),
        "test": test,
        "dof": dof,
        "working": working,
    }
    settings = {
        "replicates": check_whole("replicates", replicates, 1),
        "seed": check_seed(seed),
        "dtype": dtype,
    }
    settings |= {"variance": variance, "keep_estimates": estimates is not None}
    read = read_scenarios(scenarios, encoding=encoding, decimal=decimal, sheet=sheet)
    prepared = _prepare_all(read, methods, analysis, settings)

    pieces = run_tasks([each.task for *_, each in prepared], client=client, checkpoint=checkpoint, progress=progress)
    results = [
        (number, scenario, each.result(piece, f"Scenario {number}: "))
        for (number, scenario, each), piece in zip(prepared, pieces, strict=True)
    ]
    table = pd.DataFrame([_row(*result) for result in results])
    if output is not None:
        write_table(table, output)
    if estimates is not None:
        frames = {(number, result._task.job.method): result.estimates() for number, _, result in results}
        write_table(pd.concat(frames, names=["scenario", "method"]).reset_index([0, 1]), estimates)
    return table
