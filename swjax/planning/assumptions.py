"""What an analysis assumes about a trial's mean and correlation, as the core takes it."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.fitting.problem import region_of
from ..core.model.random_terms import random_terms
from ..core.model.structures import SEPARATE_DECAY, STRUCTURES, Structure
from ..core.planning.plan import expected_groups
from ..estimators.mean_terms import MeanTerms
from ..estimators.mixed_model import terms_of
from ..support.bridge import numpy_kernel
from ..support.checks import Floats
from ..support.errors import SwjaxError
from ..support.report import assignments
from ..trial.analysis import Analysis, resolve
from ..trial.arrays import cluster_kinds
from ..trial.consistency import assessment, check_working
from ..trial.correlations import KNOWN, Correlation, fitted_structure, input_ranges, parameters_at
from ..trial.outcomes import effect_variation, variance_scale
from ..trial.parameters import parameters_of
from ..trial.trial import Trial, trial_arrays
from ..trial.working import true_terms

Ranges = dict[str, tuple[float, float]]
"""For each input that varies, its lowest and highest value."""

_starting_values = numpy_kernel(
    lambda structure, plan, fixed: region_of(structure, expected_groups(plan), fixed=fixed).start(plan.weight[0]),
    static=1,
    work="small",
)


def plan_schedule(trial: Trial) -> Floats:
    return trial.design.schedule[cluster_kinds(trial.design).first]


def estimated_share(trial: Trial, analysis: Analysis, terms: MeanTerms, varied: Ranges) -> float | None:
    """The share of the full effect that the analysis estimates, if the true means are sure to fit its model."""
    schedule, outcome = plan_schedule(trial), trial.outcome
    if terms.time_basis is not None and (np.ptp(outcome.control_mean) or "control_mean" in varied):
        return None
    if outcome.ramp is None:
        return resolve(analysis).estimator.mean.true_share(schedule, None)
    if "ramp" in varied:
        return None
    measured = ~np.isnan(schedule)
    design, shares = terms.design()[measured], np.asarray(trial_arrays(trial).shares)[measured]
    coefficients = np.linalg.lstsq(design, shares, rcond=None)[0]
    fits = np.abs(design @ coefficients - shares).max() < 1e-10
    return round(float(terms.contrast() @ coefficients), 12) if fits else None


def has_same_effect_throughout(trial: Trial, varied: Ranges) -> bool:
    """Whether all treated cells have one mean, and all others another. Then they do on any scale."""
    schedule, outcome = trial.design.schedule, trial.outcome
    return not (outcome.ramp or np.ptp(outcome.control_mean) or "control_mean" in varied or np.any(schedule % 1 > 0))


def unfitted_terms(trial: Trial, structure: Structure) -> set[str]:
    """The parameters of a trial's `RandomEffects`, and of its varying effect, that a structure lacks."""
    if not trial.correlation.structure.in_sds:
        return set()
    variation = parameters_of(trial).keys() & {"effect_sd", "effect_correlation"}
    return {*trial.correlation.parameters, *variation} - set((terms_of(structure) or random_terms(())).parameters)


def holds_the_truth(trial: Trial, analysis: Analysis, structure: Structure, varied: Ranges) -> bool:
    """Whether a fit of this structure ends at the trial's `RandomEffects`."""
    estimator, outcome, fitted = resolve(analysis).estimator, trial.outcome, terms_of(structure)
    if not trial.correlation.structure.in_sds or fitted is None:
        return False
    if not outcome.family.continuous and (
        estimator.has_dispersion or variance_scale(outcome) != 1 or "dispersion" in varied
    ):
        return False
    values = vars(outcome) | trial.correlation.parameters
    present = {name for name in true_terms(trial, varied).parameters if values[name] or name in {"rho", *varied}}
    untrue = {name: held for name, held in estimator.fixed.items() if name in varied or held != values.get(name)}
    return present <= set(fitted.parameters) and not _is_constrained(trial, replace(analysis, fixed=untrue), varied)


def unfitted_input(trial: Trial, varied: Ranges) -> str | None:
    """The name of a part of the true covariance that no structure of correlations estimates."""
    if effect_variation(trial.outcome)[0] or "effect_sd" in varied:
        return "effect_sd"
    return "individual_rho" if trial.correlation.structure is SEPARATE_DECAY else None


def _is_constrained(trial: Trial, analysis: Analysis, varied: Ranges) -> bool:
    """Whether the analysis may keep its estimates from reaching the true correlation."""
    truth, estimator = trial.correlation, resolve(analysis).estimator
    names = [name for name in varied if name in input_ranges(truth)]
    corners = (
        parameters_at(truth, dict(zip(names, at, strict=True)))
        for at in itertools.product(*(varied[name] for name in names))
    )
    return bool(analysis.fixed) or any(estimator.forbids(truth.structure, list(at.values())) for at in corners)


def working_structure(trial: Trial, analysis: Analysis, varied: Ranges, *, mean_fits: bool) -> Structure | None:
    """None where the analysis ends at the true covariance, so that its variance is that of least squares."""
    truth, working, unfitted = trial.correlation.structure, analysis.working, unfitted_input(trial, varied)
    constrained, estimator = _is_constrained(trial, analysis, varied), resolve(analysis).estimator
    if working == KNOWN:
        if constrained or (unfitted and estimator.trusts_model and estimator.dof_rule):
            raise SwjaxError(
                f"This analysis holds or estimates its correlation, so it cannot have working={KNOWN!r}. Leave that "
                "out, or use Analysis.paper() without fixed=."
            )
        return None
    if isinstance(working, Correlation):
        structure = working.structure
    else:
        structure = fitted_structure("working", working) if working else STRUCTURES[truth.name]
        if structure is truth and mean_fits and not (constrained or unfitted):
            return None
    check_working(truth, structure, trial.design)
    return structure


def working_values(trial: Trial, analysis: Analysis, structure: Structure | None, fitted: Structure) -> tuple[Any, Any]:
    """The working correlation if it is given whole, and otherwise the parameters that are held. Either may be None."""
    fixed = resolve(analysis).estimator.equations(structure or fitted, trial.outcome.family).fixed
    if fitted.in_sds:
        return None, fixed
    given = analysis.working.parameters if isinstance(analysis.working, Correlation) else None
    if structure is None or (given is None and fixed is None):
        return None, None
    arrays, held = trial_arrays(trial), {**(given or {}), **(analysis.fixed or {})}
    values = _starting_values(structure, arrays.plan, fixed) if given is None else np.array([*held.values()])
    _check_values(trial, analysis, structure, values, held)
    return (None, fixed) if given is None else (values, None)


def _check_values(
    trial: Trial, analysis: Analysis, structure: Structure, values: Any, held: Mapping[str, float]
) -> None:
    described = f"The working correlation ({structure}, {assignments(held)})"
    if not assessment(structure, trial.outcome.family, trial_arrays(trial)._replace(correlation=values)).margin > 0:
        raise SwjaxError(
            f"{described} is not positive definite for clusters of this size. Change its values, or give only the "
            "structure's name."
        )
    if isinstance(analysis.working, Correlation) and resolve(analysis).estimator.forbids(structure, values):
        raise SwjaxError(
            f"{described} has a negative variance component or decay rate, and this analysis allows none. Change "
            "its values, or give only the structure's name."
        )
