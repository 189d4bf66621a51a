"""Saying what went wrong with a fit, and what to try."""

import numpy as np

from ..core.fitting.solution import Solution
from ..core.fitting.status import Status
from ..core.model.families import Family
from ..files.records.rows import Records
from ..support.errors import SwjaxError
from ..support.report import assignments
from ..trial.correlations import structure_title
from .engine import Model

_SIMPLER = {
    "proportional_decay": "block_exchangeable or exchangeable",
    "block_exchangeable": "proportional_decay or exchangeable",
    "exponential_decay": "nested_exchangeable or exchangeable",
    "nested_exchangeable": "exchangeable",
}
_SOME_RELIANCE = 1e-6


def _alternatives(model: Model) -> str:
    return _SIMPLER.get(model.structure.name, "independence")


def _separating_sets(records: Records, family: Family) -> list[str]:
    """The obvious causes: sets of rows in which the outcome never varies."""
    sets = {f"period {label!r}": records.period == t for t, label in enumerate(records.period_labels)}
    sets |= {"the treated rows": records.treatment > 0, "the control rows": records.treatment < 1}
    for name, column in zip(records.covariate_names, records.covariates.T, strict=True):
        sets |= {
            f"the rows with {name} = {value:g}": column == value for value in (0, 1) if np.isin(column, (0, 1)).all()
        }
    most = 1 if records.trials is None else records.trials
    extremes = {"no events": records.outcome == 0}
    if family.name == "binomial":
        extremes["only events"] = records.outcome == most
    return [f"{what} in {where}" for where, rows in sets.items() for what, hit in extremes.items() if hit[rows].all()]


def separation_error(records: Records, family: Family, *, under_any_link: bool = False) -> SwjaxError:
    advice = "Some mix of periods, treatment and covariates predicts outcomes exactly: merge levels, or drop covariates"
    if causes := _separating_sets(records, family):
        advice = f"There are {'; '.join(causes[:3])}. Merge or drop such periods or covariate levels"
    elif np.isfinite(family.predictor_range).any() and not under_any_link:
        advice = f"The {family.link_name} link cannot keep every mean in range. Try the default link"
    limit = "0 or 1" if family.name == "binomial" else "0"
    return SwjaxError(f"Separation: a fitted mean runs to {limit}, so there is no valid estimate. {advice}.")


def check_usable(records: Records, model: Model, solution: Solution) -> None:
    if solution.status == Status.SEPARATION:
        raise separation_error(records, model.family)
    variances = np.diagonal(solution.covariances, axis1=1, axis2=2)
    if solution.status == Status.SINGULAR or not (np.isfinite(variances).all() and solution.dispersion > 0):
        raise SwjaxError(
            f"The fit did not converge: its equations became singular after {solution.iterations} iterations. Try "
            f"method='qls', fewer covariates, or correlation= {_alternatives(model)}."
        )


def cautions(records: Records, model: Model, solution: Solution, names: list[str]) -> list[str]:
    notes = []
    if solution.status == Status.NOT_CONVERGED:
        notes.append(
            f"The fit did not converge in {solution.iterations} iterations, so do not rely on these estimates. Try a "
            f"larger max_iterations=, method='qls', or correlation= {_alternatives(model)}."
        )
    if solution.status == Status.BOUNDARY:
        correlation = dict(zip(model.structure.parameters, solution.correlation.tolist(), strict=True))
        notes.append(
            f"The {structure_title(model.structure)} estimate stopped at the boundary of its valid region "
            f"({assignments(correlation)}), as is common when the ICC is small. The effect is still consistent, but "
            f"do not plan a trial on these correlations. Compare with correlation= {_alternatives(model)}."
        )
    reliance = np.asarray(solution.reliance) > _SOME_RELIANCE
    if reliance.any():
        clusters = [repr(records.cluster_labels[i]) for i in np.flatnonzero(reliance.any(axis=1))]
        affected = [names[k] for k in np.flatnonzero(reliance.any(axis=0))]
        effect = "That includes the effect: use variance='mb'" if "treatment" in affected else "The effect's are sound"
        notes.append(
            f"Cluster {', '.join(clusters[:5])} has leverage 1: it alone informs {', '.join(affected[:5])}. The "
            "matrix adjustment, BC1 and BC2 skip that direction (a generalised inverse), and the sandwich standard "
            f"errors of those coefficients are too small. {effect}. To avoid this, merge or drop the periods or "
            "covariate levels that only one cluster has."
        )
    return notes
