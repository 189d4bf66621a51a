"""How far an input is moved: to rank it, or for a slope between two simulations that share their random numbers."""

from typing import Any

import jax.numpy as jnp

from ..runtime.bridge import is_traced

_IN_THE_EFFECTS_UNITS = ("effect", "effect_sd")


def difference_step(name: str, value: Any, outcome_step: float, continuous: bool) -> Any:
    """Long enough to keep the noise down, and short enough to leave a bias of about 1% of the slope.

    `outcome_step` is a fifth of the effect's standard error.
    """
    if name == "size":
        return jnp.maximum(jnp.round(value / 10), 1)
    if name in _IN_THE_EFFECTS_UNITS or (name == "control_mean" and continuous):
        return jnp.full_like(value, outcome_step)
    return jnp.full_like(value, 0.05) if name == "ramp" else plausible_change(name, value) / 2 + jnp.zeros_like(value)


NEIGHBOURS = ((-1, 1), (1, 2), (-1, -2))
"""In steps. The first pair of values that is possible is used."""


def slope(offsets: Any, centre: Any, first: Any, second: Any) -> Any:
    """That of the parabola through the three results, which is of the second order at an edge too."""
    a, b = offsets
    return (b**2 * (first - centre) - a**2 * (second - centre)) / (a * b * (b - a))


def plausible_change(name: str, value: Any) -> Any:
    """The value may be traced."""
    if name in ("tau", "between_period", "overdispersion"):
        return (jnp.maximum if is_traced(value) else max)(abs(value) / 2, 0.01)
    if name.endswith("_sd") and name != "effect_sd":  # As much as half of its variance.
        return (jnp.maximum if is_traced(value) else max)(value / 4, 0.01)
    if name in ("rho", "individual_rho", "within_individual", "cac", "iac", "churn", "size_cv", "effect_correlation"):
        return 0.1
    return 0.05 if name == "dropout" else abs(value) / 10
