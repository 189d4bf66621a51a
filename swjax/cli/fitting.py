"""`swjax fit`."""

from typing import Any

import swjax as sw

from ..support.errors import SwjaxError, warn
from ..trial.from_fields import analysis_from_values
from .console import Console
from .figures import draw
from .given import Given, picked, refuse
from .values import names

_FILE = ("encoding", "decimal", "sheet")
_MAY_BE_WIDE = ("outcome", "treatment", "trials", "person_time", "people", "outcome_sd")
_SPENT_BY_READING = ("outcome", "cluster", "individual", "period", "treatment", "period_order", "period_times", *_FILE)
_FOR_READING_ALONE = ("missing", "crossover", "arm", "baseline", "treated", "control", "period_bins")
_FOR_BOTH = ("covariates", "categorical", "trials", "as_written")
_FOR_FITTING = (
    *("modifiers", "person_time", "people", "outcome_sd", "strata", "subcluster"),
    *("family", "link", "seed", "zeta", "estimate_dispersion", "max_iterations"),
)


def _one_or_wide(given: Given, text: str) -> str | list[str]:
    """Commas separate the columns of a wide file, unless they are part of one column's name."""
    from ..files.tables.sources import read_table

    if "," not in text:
        return text
    table = read_table(given["file"], expected=[text, *names(text)], **picked(given, *_FILE))
    return names(text) if table.find(text) is None else text


def _data_and_options(given: Given) -> tuple[Any, Given]:
    if "arm" not in given:
        refuse(given, ("baseline",), "counts the untreated periods of a parallel trial. Name its arms with --arm")
    lists = picked(given, "covariates", "categorical", "modifiers", "as_written")
    given = given | {name: [column for columns in value for column in columns] for name, value in lists.items()}
    columns = {name: _one_or_wide(given, text) for name, text in picked(given, *_MAY_BE_WIDE).items()}
    given |= columns
    options = picked(given, *_FOR_BOTH, *_FOR_FITTING) | {"analysis": analysis_from_values(given)}
    wide = [name for name, value in columns.items() if isinstance(value, list)]
    if not (wide or picked(given, *_FOR_READING_ALONE)):
        return given["file"], options | picked(given, *_SPENT_BY_READING)
    data = sw.read_data(given["file"], **picked(given, *_SPENT_BY_READING, *_FOR_READING_ALONE, *_FOR_BOTH))
    return data, options | ({"trials": "trials"} if "trials" in wide else {})


def _compare(given: Given, console: Console) -> None:
    from ..analysis.comparison import comparison_report

    refuse(given, ("plot",), "draws one fit, and cannot be used with --compare")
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
    from ..analysis.result import report_parts

    if "compare" in given:
        return _compare(given, console)
    data, options = _data_and_options(given)
    result, jackknife = console.with_cautions(sw.fit(data, **options)), given.get("jackknife", True)
    if "json" in given:
        console.json(result.to_dict() | {"correlation_intervals": _intervals(result) if jackknife else None})
    else:  # The effect is printed while the jackknife has yet to run.
        for index, part in enumerate(report_parts(result, jackknife)):
            console.report(f"\n{part}" if index else str(part))
    draw(given, result)
