"""The same data under several working correlations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ..core.covariance.structures import STRUCTURES, Structure
from ..files.records.columns import as_list
from ..messages.errors import NoEstimateError, SwjaxError, noting, warn
from ..messages.report import Block, as_text, assignments, keeping_warnings, table
from ..runtime.batches import with_progress
from ..trial.analysis import TEST_TITLES, Analysis, named_test, overridden, resolve
from ..trial.correlations import StructureLike, fitted_structure
from ..trial.lowering import with_test
from .estimates import contrast_row, p_number
from .fit import fit
from .result import Fit


@keeping_warnings
def compare_structures(
    data: Any, structures: Sequence[StructureLike] | None = None, *, analysis: Analysis | None = None, **options: Any
) -> pd.DataFrame:
    """Fit several working correlations, and rank them by the correlation information criterion (CIC).

    Args:
        data: A DataFrame or a file, as for `fit`.
        structures: The structures to fit. The default is every one that the data allow.
        analysis: The rest of the analysis. A fixed parameter is held in each structure that has it.
        **options: The other keywords of `fit`.

    Returns:
        One row a structure, with the smallest CIC first. It gives the effect, its interval and p-value, and the
        estimated correlation. `attrs["not_fitted"]` says why any structure is missing. All rows have one test,
        which `attrs["named_test"]` names.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.1, 0.8), sw.Continuous(0.325))
        >>> found = sw.compare_structures(sw.simulate(trial, seed=1), ["independence", "proportional_decay"])
        >>> list(found.index)
        ['proportional_decay', 'independence']
    """
    analysis = overridden(analysis, method=options.pop("method", None))
    if options.get("correlation") is not None or analysis.random:
        raise SwjaxError("A comparison fits several structures, so leave out correlation= and random=.")
    estimator = resolve(analysis).estimator
    given = as_list(
        structures or [name for name, each in STRUCTURES.items() if estimator.nearest_structure(each) == name]
    )
    chosen = [fitted_structure("Each of structures", each) for each in given]
    if unused := set(analysis.fixed or ()).difference(*(estimator.structure_for(each).parameters for each in chosen)):
        raise SwjaxError(f"fixed= gives {min(unused)}, which none of these structures has.")
    fits, failures, messages = {}, {}, []
    for working, structure in with_progress(zip(given, chosen, strict=True), len(chosen), "structures"):
        try:
            found = _fit_quietly(data, structure, replace(analysis, working=working), options)
        except SwjaxError as error:
            failures[structure.name] = error
            # Unless they were asked for, it is no surprise that cohort structures do not suit cross-sectional data.
            if structures or "individual" in options or not structure.cohort or isinstance(error, NoEstimateError):
                messages.append(f"The comparison leaves out {structure}. {error}")
            continue
        fits[structure] = found
    if not fits:
        raise list(failures.values())[-1]
    if len({found.analysis.variance for found in fits.values()}) > 1:  # The default differs, and one test serves all.
        careful = with_test(analysis, "small_sample")
        for working, structure in zip(given, chosen, strict=True):
            if structure in fits and named_test(fits[structure].analysis) == "paper":
                fits[structure] = _fit_quietly(data, structure, replace(careful, working=working), options)
    shared = set.intersection(*(set(found.warnings) for found in fits.values())) if len(fits) > 1 else set()
    for structure, found in fits.items():
        warn(*(caution if caution in shared else f"Under {structure}: {caution}" for caution in found.warnings))
    warn(*messages)
    rows = {structure.name: _row(found) for structure, found in fits.items()}
    frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("structure")
    # Two structures can give the same fit. They then keep their order, whatever the rounding error.
    frame = frame.sort_values(["converged", "cic"], ascending=[False, True], key=lambda column: column.round(7))
    frame.attrs["named_test"] = named_test(next(iter(fits.values())).analysis)
    frame.attrs["not_fitted"] = {name: str(error) for name, error in failures.items()}
    return frame


def _fit_quietly(data: Any, structure: Structure, analysis: Analysis, options: dict[str, Any]) -> Fit:
    structure = resolve(analysis).estimator.structure_for(structure)
    fixed = {name: value for name, value in (analysis.fixed or {}).items() if name in structure.parameters}
    with noting(quiet=True):
        found = fit(data, analysis=replace(analysis, fixed=fixed), **options)
    if found._estimates.structure != structure:
        raise SwjaxError("Means without their SDs allow only independence.")
    return found


def _row(found: Fit) -> dict[str, Any]:
    return {
        "cic": found.cic,
        **contrast_row(found._inference.effect),
        "correlation": assignments(found.correlation.parameters),
        **(
            {"log_likelihood": found._estimates.mixed_model["log_likelihood"]}
            if found._estimates.estimator.mixed
            else {}
        ),
        "converged": found.converged,
        "on_boundary": found.on_boundary,
        "warnings": len(found.warnings),
    }


def comparison_report(frame: pd.DataFrame) -> str:
    """The table of `compare_structures` as text."""
    rows = [
        [
            str(name).replace("_", " ") + ("" if row["converged"] else " (DID NOT CONVERGE)"),
            *(f"{row[column]:.4g}" for column in ("cic", "effect", "standard_error", "lower", "upper")),
            p_number(row["p_value"]),
            row["correlation"],
        ]
        for name, row in frame.iterrows()
    ]
    heading = ["", "CIC", "effect", "SE", "lower", "upper", "p", "correlation"]
    missing = [f"Not fitted: {name.replace('_', ' ')}. {reason}" for name, reason in frame.attrs["not_fitted"].items()]
    title, cautions = (
        "Working correlations, with the smallest CIC first"
        + (f", by {TEST_TITLES[test]}" if (test := frame.attrs["named_test"]) else ""),
        map("Warning: {}".format, frame.attrs["warnings"]),
    )
    return as_text([table(title, [heading, *rows]), *map(Block, [*missing, *cautions])])
