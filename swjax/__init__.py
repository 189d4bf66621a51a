"""Plan, simulate and analyse stepped wedge cluster randomized trials."""

from importlib import import_module as _import_module
from typing import Any as _Any

__version__ = "0.1.0"

# Each name loads on first use, so that predicting power does not wait for pandas or optax.
_HOMES = {
    "trial.analysis": ["Analysis"],
    "trial.builders": ["crossover", "parallel", "staircase", "stepped_wedge"],
    "trial.correlations": [
        "BlockExchangeable",
        "Exchangeable",
        "ExponentialDecay",
        "Independence",
        "NestedExchangeable",
        "ProportionalDecay",
    ],
    "trial.design": ["Design"],
    "support.errors": ["SwjaxError", "SwjaxWarning"],
    "trial.outcomes": ["Binary", "Continuous", "Count"],
    "trial.trial": ["Trial"],
    "planning.allocation": ["optimal_allocation"],
    "planning.assurance": ["assurance"],
    "planning.detectable": ["detectable_effect"],
    "planning.grid": ["power_grid"],
    "planning.information": ["information_content"],
    "planning.power": ["design_effect", "power", "relative_efficiency", "variance_limit"],
    "planning.sample_size": ["cheapest_design", "sample_size"],
    "planning.sensitivity": ["sensitivity"],
    "planning.worst_case": ["worst_case"],
    "analysis.fit": ["fit"],
    "simulation.simulated_data": ["simulate"],
    "simulation.simulated_power": ["simulate_power"],
    "simulation.simulated_size": ["simulate_sample_size"],
    "simulation.sweep": ["sweep"],
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> _Any:
    if name in ("core", "plots"):
        return _import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(_import_module(f"{__name__}.{home}"), name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "core", "plots"]
