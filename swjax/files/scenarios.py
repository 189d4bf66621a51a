"""A table of scenarios, read into trials."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import replace
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.covariance.structures import STRUCTURES
from ..messages.errors import SwjaxError, check_choice, warn
from ..trial.fields import ALIASES, ALL_FIELDS, ANALYSIS_FIELDS, as_name, named_items
from ..trial.from_fields import trial_from_values
from ..trial.trial import Trial, check_trial
from .schedules import read_design_files
from .tables.cells import listing
from .tables.reading import reading
from .tables.sources import read_table
from .tables.table import Table
from .tables.vocabulary import ROW_NAMES

_LABELS = ("label", "name", "scenario", "id", "note", "notes", "description", "comment")
_FIELDS = ALL_FIELDS | ANALYSIS_FIELDS
_NAMES = {name: name for name in _FIELDS} | ALIASES
_WHOLE_SWEEP = ("methods", "analyses", "replicates", "seed", "dtype")
_NEARLY_THE_SAME = 0.8
_SWITCHES = dict.fromkeys(("true", "yes", "1", "1.0"), True) | dict.fromkeys(("false", "no", "0", "0.0"), False)


class Scenario(NamedTuple):
    where: str
    """Its place in the input, for messages."""
    trial: Trial | SwjaxError
    analysis: tuple[tuple[str, Any], ...] = ()
    """The fields of its analysis that the row gives."""
    labels: tuple[tuple[str, Any], ...] = ()
    """The row's other columns, which are carried into the results."""
    files: tuple[Path, ...] = ()
    """Those that the row names."""
    from_table: bool = True
    numbers: tuple[tuple[str, float], ...] = ()
    """Those of its other columns that hold only numbers, for a user's functions."""
    unknown: tuple[tuple[str, str], ...] = ()
    """The columns that are neither inputs nor labels, each with any input whose name it nearly has."""


def _number_lists(table: Table, column: Hashable) -> list[list[float] | None]:
    """Cells such as "5 5 5", "5;5;5" or "5,5,5". Where a comma could be a decimal mark, it is one."""
    steps, ramp, lists = table.find("steps") == column, table.find("ramp") == column, []
    for row, text in enumerate(table.text(column)):
        text = (text or "").strip("[]() ")
        if ramp and table.decimal != "," and re.fullmatch(r"\d+,\d+", text):
            remedy = f"For two, write {text.replace(',', ' ')!r}. For one, give decimal=','."
            raise table.cell_error(column, row, f"which could be two shares or one. {remedy}")
        items = re.split(r",\s+|[\s;|]+", text)
        if len(items) == 1 and (steps or text.count(",") > 1 or re.search(r"\.\d*,", text)):
            items = text.split(",")
        lists.append([item for item in items if item])
    return [numbers or None for numbers in _as_numbers(table, column, lists)]


def _as_numbers(table: Table, column: Hashable, lists: list[list[str]]) -> list[list[float]]:
    """Each row's items go through the table's own reading of numbers, with its decimal mark and its messages."""
    frame = pd.DataFrame({column: [item for items in lists for item in items]}, dtype=object)
    labels = table.row_labels[[row for row, items in enumerate(lists) for _ in items]]
    numbers = iter(replace(table, frame=frame, row_labels=labels, stored_numbers={}).numbers(column).tolist())
    return [[next(numbers) for _ in items] for items in lists]


def _by_treatment(table: Table, name: str, column: Hashable) -> list[Any]:
    """Cells such as "a=0.2 b=0.3", and others with one number."""
    cells = [
        named_items(name, text) if text and "=" in text else {"": text} if text else {} for text in table.text(column)
    ]
    numbers = _as_numbers(table, column, [[*cell.values()] for cell in cells])
    return [
        own[0] if "" in cell else dict(zip(cell, own, strict=True)) or None
        for cell, own in zip(cells, numbers, strict=True)
    ]


def _cells(table: Table, name: str, column: Hashable) -> list[Any]:
    kind = _FIELDS[name].kind
    if kind == "numbers" and table.series(column).dtype.kind not in "iuf":
        return _number_lists(table, column)
    if kind == "by treatment" and any("=" in (text or "") for text in table.text(column)):
        return _by_treatment(table, name, column)
    if kind in ("number", "numbers", "by treatment"):
        numbers = table.numbers(column).tolist()
        return [None if np.isnan(number) else [number] if kind == "numbers" else number for number in numbers]
    return list(table.text(column))


def _analysis_value(name: str, cell: Any) -> Any:
    field = ANALYSIS_FIELDS[name]
    if field.kind == "switch":
        check_choice(f"The column {name}", cell.lower(), _SWITCHES)
        return _SWITCHES[cell.lower()]
    return field.parse(cell) if field.parse else as_name(cell) if field.kind == "word" else cell


def _as_text(cell: Any) -> Any:
    """A list or a mapping in a DataFrame, as a file would hold it."""
    if isinstance(cell, Mapping):
        return " ".join(f"{name}={value}" for name, value in cell.items())
    return " ".join(map(str, cell)) if isinstance(cell, list | tuple | np.ndarray) else cell


def _known_columns(table: Table) -> dict[str, Hashable]:
    columns: dict[str, Hashable] = {}
    for spelling, name in _NAMES.items():
        if (column := table.find(spelling)) is not None:
            if name in columns:
                raise SwjaxError(f"The columns {columns[name]!r} and {column!r} both give {name}. Keep one.")
            columns[name] = column
    for name in _WHOLE_SWEEP:
        if table.find(name) is not None:
            raise SwjaxError(f"{name} is an option of the whole sweep, and cannot be a column. Remove that column.")
    if not columns:
        found = ", ".join(map(str, table.frame.columns))
        raise SwjaxError(
            f"The scenarios need columns such as tau, rho, effect, clusters, size and periods, not {found}."
        )
    return columns


def _meant(table: Table, column: Hashable, columns: dict[str, Hashable]) -> str:
    absent = [spelling for spelling, name in _NAMES.items() if name not in columns]
    if "correlation" in absent and all(as_name(str(cell)) in STRUCTURES for cell in _carried(table, column)):
        return "correlation"
    return "".join(get_close_matches(as_name(str(column)), absent, 1, _NEARLY_THE_SAME))


def _check_not_inputs(unknown: Iterable[tuple[str, str]]) -> None:
    """An input under a wrong name would be left at its default."""
    for column, meant in unknown:
        if meant:
            raise SwjaxError(
                f"Column {column!r} is not an input. If it stands for {meant}, give it that name. If it is only a "
                "label, give it a name such as note."
            )


def check_other_columns(scenario: Scenario, used: Collection[str]) -> None:
    """Of the columns that are no inputs, and that no function of the user's has `used`."""
    if unknown := {column: meant for column, meant in scenario.unknown if column not in used}:
        _check_not_inputs(unknown.items())
        warn(f"These columns are copied to the results, but are not part of the scenarios: {listing([*unknown], 30)}")


def _own_numbers(table: Table, others: list[Hashable]) -> dict[str, list[float]]:
    found = {str(column): table.numbers_and_text(column) for column in others}
    return {name: values.tolist() for name, (values, is_text) in found.items() if not is_text.any()}


def _from_table(source: Any, for_functions: bool, options: dict[str, Any], has_blanks: bool) -> list[Scenario]:
    table = read_table(source, expected=list(_NAMES), **options)
    columns = _known_columns(table)
    others = [column for column in table.frame.columns if column not in columns.values()]
    quiet = [x for x in others if as_name(str(x)) in _LABELS + ROW_NAMES * (x == table.frame.columns[0])]
    unknown = tuple((str(column), _meant(table, column, columns)) for column in others if column not in quiet)
    numbers = _own_numbers(table, others) if for_functions else {}
    _check_not_inputs(each for each in unknown if each[0] not in numbers)
    cells = {name: _cells(table, name, column) for name, column in columns.items()}
    carried = {str(column): _carried(table, column) for column in others}
    folder = Path() if isinstance(source, pd.DataFrame) else Path(source).parent
    spellings = {name: alias for alias, name in ALIASES.items() if table.find(alias) is not None}

    def scenario(row: int) -> Scenario:
        values = {name: column[row] for name, column in cells.items()}
        given = {name: cell for name in ANALYSIS_FIELDS if (cell := values.pop(name, None)) is not None}
        own: tuple[tuple[str, Any], ...] = ()
        trial: Trial | SwjaxError
        paths: list[Path] = []
        try:
            own = tuple((name, _analysis_value(name, cell)) for name, cell in given.items())
            arrays, _, paths = read_design_files(values, folder)
            values |= arrays
            trial = trial_from_values({spellings.get(name, name): value for name, value in values.items()})
            for name, column in cells.items():
                if has_blanks and _blank_matters(name, column, row, values, trial):
                    raise SwjaxError(
                        f"Column {columns[name]!r} is blank, which could mean the default or the value of another "
                        "row. Fill in the value that you mean."
                    )
        except SwjaxError as error:
            trial = error
        labels = tuple((name, column[row]) for name, column in carried.items())
        scenario = Scenario(table.row_name(row), trial, own, labels, tuple(paths), unknown=unknown)
        return scenario._replace(numbers=tuple((name, column[row]) for name, column in numbers.items()))

    scenarios = [scenario(row) for row in range(len(table.frame))]
    if all(isinstance(each.trial, SwjaxError) for each in scenarios):  # A wrong name may be why.
        _check_not_inputs(unknown)
    return scenarios


def _blank_matters(name: str, cells: list[Any], row: int, values: dict[str, Any], trial: Any) -> bool:
    """Whether the value above a blank would suit its row too, and give another result. For an SD, any value counts."""
    if cells[row] is not None or _FIELDS[name].kind == "file" or name in ("as_written", "treatments"):
        return False
    other = next((cell for cell in cells[:row][::-1] + cells * (name == "sd") if cell is not None), None)
    if other is None or name in ANALYSIS_FIELDS:
        return name == "alpha" and other not in (None, 0.05)
    try:
        return trial_from_values(values | {name: other}) != trial
    except SwjaxError:
        return False


def _carried(table: Table, column: Hashable) -> list[Any]:
    series = table.series(column)
    return series.tolist() if series.dtype.kind in "biuf" else table.text(column)


def read_scenarios(source: Any, for_functions: bool = False, **options: Any) -> list[Scenario]:
    """From a path, a DataFrame, Trials, or dicts. A bad row holds its error, so that all can be reported at once."""
    if isinstance(source, Trial | dict):
        source = [source]
    has_blanks = isinstance(source, str | PathLike | pd.DataFrame)  # a dict leaves out a field on purpose
    if isinstance(source, Iterable) and not isinstance(source, str | pd.DataFrame):
        source = list(source)
        if not source:
            raise SwjaxError("There are no scenarios.")
        if all(isinstance(row, dict) for row in source):
            source = pd.DataFrame(source)
    if isinstance(source, list):
        for trial in source:
            check_trial(trial)
        return [Scenario(f"scenario {number}", trial, from_table=False) for number, trial in enumerate(source, 1)]
    if isinstance(source, pd.DataFrame):
        source = source.map(_as_text)
    with reading() as notes:
        scenarios = _from_table(source, for_functions, options, has_blanks)
    warn(*notes)  # A sweep has no summary.
    return scenarios
