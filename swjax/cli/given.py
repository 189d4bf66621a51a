"""From the flags that the user wrote to what the verbs take."""

from typing import Any

from ..files.writing import check_destination, check_distinct
from ..support.errors import SwjaxError, import_extra
from ..support.report import Lines
from ..trial.fields import ALIASES, ALL_FIELDS
from ..trial.from_fields import trial_from_values
from ..trial.trial import Trial, input_range
from .messages import flag

Given = dict[str, Any]

_TABLES = (".csv", ".parquet")
_WRITTEN = {
    "save_data": _TABLES,
    "estimates": _TABLES,
    "output": _TABLES,
    "plot": (".png", ".pdf", ".svg"),
    "report": (".html", ".htm"),
}


def picked(given: Given, *names: str) -> Given:
    return {name: given[name] for name in names if name in given}


def refuse(given: Given, names: tuple[str, ...], reason: str) -> None:
    for name in picked(given, *names):
        raise SwjaxError(f"{flag('no_progress' if name == 'progress' else name)} {reason}.")


def check_files(given: Given) -> None:
    """Fail before a long run rather than after it."""
    for name, path in picked(given, *_WRITTEN).items():
        check_destination(path, _WRITTEN[name])
    written = {flag(name): path for name, path in picked(given, *_WRITTEN, "checkpoint").items()}
    read = {flag(name): path for name, path in picked(given, "schedule", "sizes").items()}
    check_distinct(written, read | {"the input file": given.get("file")})
    if picked(given, "plot", "report"):
        import_extra("matplotlib", "plot", "Drawing a figure")


def trial_values(given: Given) -> Given:
    """Under the names that the user wrote."""
    return {given.get("spellings", {}).get(name, name): value for name, value in picked(given, *ALL_FIELDS).items()}


def read_trial(given: Given) -> tuple[Trial, Lines]:
    """The trial, and a description of any schedule that was read from a file."""
    values = trial_values(given)
    if not picked(given, "schedule", "sizes", "strata"):
        return trial_from_values(values), []
    from ..files.schedules import read_design_files

    files = read_design_files(
        given.get("schedule"), given.get("sizes"), given.get("strata"), values.pop("as_written", None)
    )
    return trial_from_values(values | files.arrays), list(files.overview)


def read_ranges(given: Given, trial: Trial) -> Given:
    ranges: Given = {}
    for spelling, ends in given.get("range", []):
        name = ALIASES.get(spelling, spelling)
        input_range(trial, name)
        if name in ranges:
            raise SwjaxError(f"--range gives {name} twice. Give one range that covers both.")
        ranges[name] = ends
    if "control_mean" in ranges:  # The effect was found from both means, and would stay while the range moves.
        refuse(given, ("treated_mean",), "cannot be held fixed over a range of the control mean. Use --effect")
    return ranges
