"""Reading the checkpoints of swjax 0.1.0. Everything here describes files that exist, and must not change.

Format 1 has one archive for each chunk of a fixed size. Its counts are arrays in a fixed order.
"""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from ..core.solvers.sandwich import VARIANCES, by_name, with_average
from ..runtime.padding import power_of_two, rounded_up
from ..studies.counts import STATUS_NAMES, Counts, needed_errors, status_given_errors
from .batches import Findings, Span
from .simulation import Simulation, described, digest

WRITER = "0.1.0 (checkpoint format 1)"

_FIELDS = {
    "design": {"schedule", "size", "dropout", "churn", "size_cv"},
    "correlation": {"structure", "tau", "rho", "between_period", "within_individual"},
    "outcome": {"family", "link", "effect", "control_mean", "sd", "dispersion"},
    "analysis": {"working", "method", "variance", "test", "dof", "alpha"},
}


def _chunk_size(simulation: Simulation) -> int:
    design = simulation.trial.design
    if simulation.tuned:
        periods = design.periods + (1 - design.periods) % 3
        return power_of_two(2**22 // ((max(24, rounded_up(design.clusters, 3)) + periods) * periods), 64, 16384)
    numbers = design.clusters * (design.periods + 2) ** 2 * (design.periods if design.dropout else 1)
    return power_of_two(2**20 // numbers, 2, 1024)


def fingerprint(simulation: Simulation) -> str:
    """It is empty for a simulation that swjax 0.1.0 could not run."""
    analysis, description = simulation.analysis, described(simulation)
    unknown = any(description[part].keys() - known for part, known in _FIELDS.items())
    if (
        unknown
        or simulation.smooth
        or simulation.generate
        or simulation.draws_people
        or simulation.test.resamples
        or simulation.test.estimates_dof
    ):
        return ""
    trial = {
        part: {name: value for name, value in getattr(simulation.trial, part).to_dict().items() if name in known}
        for part, known in _FIELDS.items()
        if part != "analysis"
    }
    settings = analysis.working, analysis.method, simulation.replicates, simulation.seed, simulation.dtype
    return digest([trial, *settings, _chunk_size(simulation), [[analysis.alpha, t.test.dof] for t in simulation.tests]])


def read_chunk(simulation: Simulation, index: int, stored: Mapping[str, Any]) -> tuple[Span, Findings]:
    errors, parameters = [f"se_{name}" for name in VARIANCES], simulation.structure.parameters
    keys = [test.key(variance) for test in simulation.tests for variance in VARIANCES]
    counts = Counts._make(
        [
            dict(zip(STATUS_NAMES, stored["statuses"].tolist(), strict=False)),
            *(dict(zip(keys, stored[name].ravel().tolist(), strict=True)) for name in ("rejections", "coverings")),
            *(
                dict(zip(["effect", *errors, *parameters], map(Fraction, stored[name].tolist()), strict=True))
                for name in ("sums", "squares")
            ),
            frozenset([WRITER]),
        ]
    )
    size = _chunk_size(simulation)
    span = Span(simulation, index * size, min((index + 1) * size, simulation.replicates))
    if "effect" not in stored:
        return span, Findings(counts, None)
    estimates: dict[str, Any] = (
        {name: stored[name] for name in ("status", "effect")}
        | {f"se_{name}": row for name, row in with_average(by_name(stored["effect_errors"])).items()}
        | dict(zip(parameters, stored["correlation"], strict=True))
    )
    return span, Findings(counts, estimates | {"status": status_given_errors(estimates, needed_errors(simulation))})
