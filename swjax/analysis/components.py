"""A correlation, read as the variance components of a mixed model."""

from collections.abc import Mapping

import numpy as np

from ..core.model.structures import Structure
from ..trial.analysis import Analysis

_NEARLY_ZERO = 2e-6  # With true times, the core keeps a decay rate just above 0.


def variance_components(parameters: Mapping[str, float], dispersion: float, *, cohort: bool) -> dict[str, float]:
    """The variances, which sum to the dispersion, and then any decay rate."""
    shares = {}
    if "tau" in parameters:
        shares["cluster"] = parameters.get("between_period", parameters["tau"])
    if "between_period" in parameters:
        shares["cluster_period"] = parameters["tau"] - parameters["between_period"]
    if "within_individual" in parameters:
        shares["individual"] = parameters["within_individual"] - parameters["between_period"]
    shares["residual"] = 1 - sum(shares.values())
    rate = {"decay" if cohort else "cluster_decay": parameters["rho"]} if "rho" in parameters else {}
    return {name: share * dispersion for name, share in shares.items()} | rate


def allows_no_negatives(analysis: Analysis) -> bool:
    return analysis.nonnegative or analysis.method == "reml"


def _shares(structure: Structure, values: np.ndarray) -> dict[str, float]:
    return variance_components(dict(zip(structure.parameters, values, strict=True)), 1, cohort=structure.cohort)


def has_negative_component(structure: Structure, values: np.ndarray) -> bool:
    return min(_shares(structure, values).values()) < 0


def components_at_zero(structure: Structure, values: np.ndarray, fixed: np.ndarray | None) -> list[str]:
    """Their names. `fixed` has NaN for the free parameters, and a component that it settles does not count."""
    settled = _shares(structure, np.full(len(values), np.nan) if fixed is None else fixed)
    return [
        name for name, share in _shares(structure, values).items() if share < _NEARLY_ZERO and np.isnan(settled[name])
    ]
