"""Many scenarios, one table."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ..estimators.estimator import ESTIMATORS
from ..files.scenarios import Scenario, check_other_columns, read_scenarios
from ..files.writing import FilePath, check_destination, check_distinct, write_finished_table
from ..hypothesis_tests.wald import OWN
from ..messages.errors import SwjaxError, check_choice, warn
from ..messages.report import keeping_warnings
from ..studies.steps import check_runnable
from ..studies.users_steps import outcomes_in
from ..trial.analysis import PAPER, Analysis, Dof, MethodName, TestName, VarianceName, overridden, resolve, variance_of
from ..trial.correlations import StructureLike
from ..trial.fields import ALL_FIELDS
from ..trial.from_fields import analysis_from_values
from ..trial.lowering import structure_of, with_structure, with_test
from ..trial.trial import Trial
from .batches import Findings
from .checkpoint import Choose, choice_for
from .prediction import Predicted, predict, unpredictable
from .result import SimulatedPower
from .runner import run_simulations
from .simulated_power import cautions
from .simulation import Precision, Simulation, checked_settings, smoothed
from .sweep_table import Labels, sweep_table
from .users_functions import FUNCTION_FIELDS, Scene, UsersFunctions

Found = TypeVar("Found")

_MESSAGES_SHOWN = 5
_FIELD_AS_KEYWORD = re.compile(rf"\b({'|'.join(ALL_FIELDS)})=(?![\w'\"])")


class _Named(NamedTuple):
    name: str | None
    analysis: Analysis
    function: Callable[..., Any] | None = None
    result: str | None = None


class _Row(NamedTuple):
    """One analysis of one scenario."""

    place: dict[str, Any]
    labels: Labels
    analysis: Analysis
    simulation: Simulation
    run: Simulation
    """What is run for it. The named results of one estimator share that."""

    def part_of(self, found: Findings) -> Findings:
        return found.of_result(self.run.results.index(self.simulation)) if self.run.results else found


def _of_outcomes(fit: Callable[..., Any], cells: Any, *, data: Any) -> Any:
    return fit(outcomes_in(data))


def _as_estimator(name: str | None, function: Any, alpha: float | None) -> _Named:
    """The `fit` of a pure model is given what its analysis needs."""
    model: Any = getattr(function, "__self__", None)
    if type(model).__module__.startswith("swjax.") and hasattr(model, "trial"):
        own = with_structure(model.analysis, model.trial)
        if resolve(own).test.resamples:  # Only swjax's own steps can deal the clusters anew, and invert that test.
            return _Named(name, overridden(own, alpha=alpha))
        if structure_of(own).cohort or structure_of(own).has_subclusters:
            function = partial(_of_outcomes, function)
    return _Named(name, overridden(None, alpha=alpha), function)


def _named_analyses(analysis: Any, analyses: Any, methods: Any, keywords: dict[str, Any]) -> list[_Named]:
    if analyses is not None and analysis is not None:
        raise SwjaxError("Give either analysis= or analyses=, but not both.")
    if analyses is not None and not (isinstance(analyses, Mapping) and analyses):
        raise SwjaxError(
            f"analyses must map names to analyses, as in {{'paper': Analysis.paper()}}, not {analyses!r:.60}."
        )
    if callable(analysis):
        raise SwjaxError("A function needs a name. Give it in analyses=, as in analyses={'mine': function}.")
    if methods is not None:
        methods = list(methods) if np.iterable(methods) and not isinstance(methods, str) else [str(methods)]
        for method in methods or [""]:
            check_choice("Each of methods", method, ESTIMATORS)
    named: list[_Named] = []
    for name, each in [(str(name), each) for name, each in analyses.items()] if analyses else [(None, analysis)]:
        if callable(each):
            named.append(_as_estimator(name, each, keywords["alpha"]))
        else:
            named += [_Named(name, overridden(each, method=m, **keywords)) for m in dict.fromkeys(methods or [None])]
    unused = [name for name, value in (keywords | {"methods": methods, "alpha": None}).items() if value is not None]
    if unused and all(map(callable, (analyses or {"": None}).values())):
        raise SwjaxError(f"{unused[0]}= is for swjax's own analyses, and these are all functions. Leave it out.")
    return named


def _by_result(named: _Named, functions: UsersFunctions, scene: Scene, alpha: float | None) -> list[_Named]:
    """A result of `model.fit` has that model's analysis."""
    within = functions.analyses_within(named.name, scene) if named.function else {None: None}
    return [
        named._replace(result=result, analysis=overridden(own, alpha=alpha) if own else named.analysis)
        for result, own in within.items()
    ]


def _rows_of(
    number: int, scenario: Scenario, analyses: list[_Named], simulation_for: Any, choose: Choose
) -> list[_Row]:
    assert isinstance(scenario.trial, Trial)
    own, rows = dict(scenario.analysis), []
    for field in [*own, *(PAPER if own.keys() & {"paper", "small_sample"} else ())]:
        concerned = [each for each in analyses if field in FUNCTION_FIELDS or not each.function]
        if not concerned:
            raise SwjaxError(f"The row sets {field}, which is for swjax's own analyses. Remove that column.")
        if len({getattr(each.analysis, field, None) for each in concerned}) > 1:
            raise SwjaxError(f"The row sets {field}, in which the sweep's analyses differ. Remove that column.")
    for name, analysis, function, result in analyses:
        values = {field: value for field, value in own.items() if field in FUNCTION_FIELDS or not function}
        analysis = analysis_from_values(values, analysis)
        analysis = with_test(analysis, "paper") if function else choose(scenario.trial, analysis)
        place = {"scenario": number, "analysis": name, "result": result}
        simulation = simulation_for(analysis, name, result)
        rows.append(_Row(place, scenario.labels, analysis, simulation, simulation))
    runs: dict[Any, Simulation] = {}
    for row in (row for row in rows if row.place["result"] is not None):
        run = runs.get(row.place["analysis"], row.run)
        runs[row.place["analysis"]] = replace(run, results=(*run.results, row.simulation))
    return [row._replace(run=runs.get(row.place["analysis"], row.run)) for row in rows]


def _for_every(scenarios: list[Scenario], find: Callable[[int], Found]) -> list[Found]:
    """`find` takes a scenario's index. The errors of all scenarios are reported together."""
    found, problems = [], []
    for index, scenario in enumerate(scenarios):
        try:
            found.append(find(index))
        except SwjaxError as error:
            # In a table, a trial's inputs are columns and not keywords.
            message = _FIELD_AS_KEYWORD.sub(r"a column \1", str(error)) if scenario.from_table else error
            problems.append(f"{scenario.where.capitalize()}: {message}")
    if problems:
        more = f" (and {len(problems) - _MESSAGES_SHOWN} more)" if len(problems) > _MESSAGES_SHOWN else ""
        lead = f"Nothing was run: {len(problems)} of {len(scenarios)} scenarios cannot be simulated."
        raise SwjaxError("\n".join([lead, *problems[:_MESSAGES_SHOWN]]) + more)
    return found


def _warn_of(rows: Sequence[_Row], results: Sequence[SimulatedPower]) -> None:
    places = (", ".join(f"{part} {name}" for part, name in row.place.items() if name is not None) for row in rows)
    names = [place.removeprefix("scenario ") for place in places]
    found = [(name, caution) for name, result in zip(names, results, strict=True) for caution in result.warnings]
    for name, caution in found[:_MESSAGES_SHOWN]:
        warn(f"Scenario {name}: {caution}")
    if others := list(dict.fromkeys(name for name, _ in found[_MESSAGES_SHOWN:])):
        warn(f"These scenarios need a second look too: {'; '.join(others)}. See the column warnings.")


def _all_estimates(rows: Sequence[_Row], results: Sequence[SimulatedPower]) -> pd.DataFrame:
    frames = [
        each.estimates().assign(**row.place, method=OWN if row.simulation.function else row.analysis.method)
        for row, each in zip(rows, results, strict=True)
    ]
    return pd.concat(frames).set_index([*rows[0].place, "method"]).reset_index()


@keeping_warnings
def sweep(
    scenarios: Any,
    *,
    replicates: int,
    seed: int,
    analysis: Analysis | None = None,
    analyses: Mapping[str, Analysis | Callable[..., Any]] | None = None,
    generate: Callable[..., Any] | None = None,
    smooth: bool = False,
    methods: Sequence[MethodName] | None = None,
    client: Any = None,
    checkpoint: FilePath | None = None,
    working: StructureLike | None = None,
    variance: VarianceName | None = None,
    test: TestName | None = None,
    dof: Dof = None,
    alpha: float | None = None,
    dtype: Precision | type = "float64",
    output: FilePath | None = None,
    estimates: FilePath | None = None,
    progress: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Simulate many scenarios, under one analysis or several.

    Each row is what `simulate_power` gives with the same seed. Every scenario is checked before any result is kept.

    Args:
        scenarios: Trials, a table, or a path to one. A table's columns may also set fields of the analysis.
        replicates: How many trials to simulate for each scenario.
        seed: The same seed gives the same trials, within one version of swjax.
        analysis: The analysis of every scenario.
        analyses: In place of `analysis`, several analyses by name. They are fitted to the same trials. An
            analysis may be your own JAX function, from one trial's `core.CellTable` to a `Result`, a dict of
            them, or the effect, standard error and degrees of freedom. It may name the keywords `data`, `key` and
            `parameters`.
        generate: Your own JAX function, from a key and the trial's parameters to one trial's outcomes (I, N, T),
            its `core.CellTable`, or a dict of any arrays. The `Trial` still gives the design and the true effect.
        smooth: As in `simulate_power`.
        methods: Fits each analysis by each of these methods.
        client: A Dask client. Without one, all local devices are used.
        checkpoint: A directory in which finished replicates are saved, and from which they are resumed.
        working, variance, test, dof, alpha: These override the fields of each analysis.
        dtype: "float32" draws the same trials, and can be about twice as fast.
        output: A .csv or .parquet file for the table.
        estimates: A .csv or .parquet file for every replicate's estimates.
        progress: Whether to show a progress bar. By default a terminal shows one after two seconds.
        encoding: The text encoding of a file of scenarios, if it is in doubt.
        decimal: Its decimal mark, if it is in doubt.
        sheet: Its sheet, if it is a workbook with several.

    Returns:
        The predicted and simulated results, with one row for each scenario, analysis, method and named result.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> analyses = {"paper": sw.Analysis.paper(), "cautious": sw.Analysis(variance="bc2")}
        >>> table = sw.sweep([trial, trial.replace(effect=0)], analyses=analyses, replicates=10_000, seed=1)
        >>> table[["scenario", "analysis", "power"]].round(2)
           scenario  analysis  power
        0         1     paper   0.80
        1         1  cautious   0.76
        2         2     paper   0.05
        3         2  cautious   0.04
    """
    keywords = {"working": working, "variance": variance, "test": test, "dof": dof, "alpha": alpha}
    named = _named_analyses(analysis, analyses, methods, keywords)
    written = {"output=": output, "estimates=": estimates}
    for path in (path for path in written.values() if path is not None):
        check_destination(path)
    settings = checked_settings(replicates, seed, dtype)
    estimators = {each.name: each.function for each in named if each.function}
    read = read_scenarios(scenarios, bool(generate or estimators), encoding=encoding, decimal=decimal, sheet=sheet)
    sources = {f"the file {path}": path for scenario in read for path in scenario.files}
    check_distinct(
        written | {"checkpoint=": checkpoint},
        sources | {"the scenarios": scenarios if isinstance(scenarios, str | Path) else None},
    )
    functions = UsersFunctions(generate, estimators, settings)

    def simulation_for(scene: Scene, analysis: Analysis, name: str | None, result: str | None) -> Simulation:
        simulation = smoothed(functions.simulation(scene, analysis, name, result), analysis, smooth)
        check_runnable(simulation)
        return simulation

    def rows_by_scenario(choose: Choose) -> list[list[_Row]]:
        def rows_of(index: int) -> list[_Row]:
            if isinstance(trial := read[index].trial, SwjaxError):
                raise trial
            scene = Scene(trial, dict(read[index].numbers))
            own = [one for each in named for one in _by_result(each, functions, scene, alpha)]
            return _rows_of(index + 1, read[index], own, partial(simulation_for, scene), choose)

        return _for_every(read, rows_of)

    choose = choice_for(checkpoint, lambda choose: [row.run for own in rows_by_scenario(choose) for row in own])
    by_scenario = rows_by_scenario(choose)
    check_other_columns(read[0], functions.used_columns)
    rows = [row for own in by_scenario for row in own]
    parts = [part for part in rows[0].place if any(row.place[part] is not None for row in rows)]
    rows = [row._replace(place={part: row.place[part] for part in parts}) for row in rows]
    predictions: list[Predicted] = []

    def predict_scenario(index: int) -> None:
        for _, _, analysis, simulation, _ in by_scenario[index]:
            known = not (simulation.function or simulation.generate)
            predictions.append((predict if known else unpredictable)(simulation.trial, analysis))

    findings = run_simulations(
        [row.run for row in rows],
        keep_estimates=estimates is not None,
        variances={OWN, *(variance_of(row.analysis) for row in rows)},
        client=client,
        checkpoint=checkpoint,
        progress=progress,
        meanwhile=lambda: _for_every(read, predict_scenario),
    )
    results = [
        SimulatedPower(row.analysis, row.simulation, row.part_of(found), predicted)
        for row, found, predicted in zip(rows, findings, predictions, strict=True)
    ]
    results = [replace(result, warnings=tuple(cautions(result))) for result in results]
    table = sweep_table([(row.place, row.labels, result) for row, result in zip(rows, results, strict=True)])
    if output is not None:
        write_finished_table(table, output)
    if estimates is not None:
        write_finished_table(_all_estimates(rows, results), estimates)
    _warn_of(rows, results)
    return table
