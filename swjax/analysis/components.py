"""Which variance components and decay rates of an estimate are at 0, or below it."""

import numpy as np

from ..core.fitting.problem import Equations
from ..core.model.components import variance_components
from ..core.model.structures import Structure
from ..support.bridge import numpy_kernel

_components = numpy_kernel(variance_components, static=1, work="small")

_NEARLY_ZERO = 2e-6  # With true times, the core keeps a decay rate just above 0.


def has_negative_variance(structure: Structure, values: np.ndarray) -> bool:
    levels = values[: len(values) - structure.decay_rates]
    return bool((levels < 0).any()) or any(values[lower] > values[higher] for lower, higher in structure.ordered)


def is_nonnegative(estimator: Equations, parameter: str) -> bool:
    """A mixed model has no negative variance, but it may have a negative decay rate."""
    return bool(estimator.nonnegative) or (estimator.method.likelihood is not None and parameter != "rho")


def components_at_zero(estimator: Equations, values: np.ndarray) -> list[str]:
    """The names of those that the estimator holds at 0. One that the fixed parameters settle does not count."""

    def named(parameters: np.ndarray) -> dict[str, float]:
        shares = _components(structure, parameters, 1.0) if is_nonnegative(estimator, "tau") else {}
        found = {f"{name.replace('_', '-')} variance": share for name, share in shares.items()}
        return found | ({"decay rate": parameters[-1]} if structure.decay_rates and estimator.nonnegative else {})

    structure = estimator.structure
    settled = named(np.full(len(values), np.nan) if estimator.fixed is None else estimator.fixed)
    return [name for name, share in named(values).items() if share < _NEARLY_ZERO and np.isnan(settled[name])]
