"""The rows of a sweep's table."""

from typing import Any

import numpy as np

from ..core.fitting.sandwich import VARIANCES
from ..trial.analysis import ESTIMATED_DOF, Analysis, changed_fields
from ..trial.design import mean_size
from ..trial.outcomes import effect_variation
from ..trial.trial import Trial
from .result import SimulatedPower

_PLAN = ("working", "method", "replicates", "variance", "test", "dof", "alpha")
_FOUND = ("predicted", "power", "mc_error", "failures", "on_boundary")


def _as_cell(value: Any) -> Any:
    """As a file of scenarios would hold it."""
    if isinstance(value, dict):
        return " ".join(f"{name}={number:.12g}" for name, number in value.items())
    return " ".join(f"{number:.12g}" for number in value) if isinstance(value, list | tuple) else value


def _inputs(trial: Trial) -> dict[str, Any]:
    """An input that few trials have gets a column only where it is used."""
    design, correlation, outcome = trial.design, trial.correlation.to_dict(), trial.outcome.to_dict()
    rare = {"churn": design.churn, "size_cv": design.size_cv, "ramp": _as_cell(trial.outcome.ramp)}
    rare |= dict(zip(("effect_sd", "effect_correlation"), effect_variation(trial.outcome), strict=True))
    return {
        "clusters": design.clusters,
        "periods": design.periods,
        "size": mean_size(design),
        "dropout": design.dropout,
        "correlation": correlation.pop("structure"),
        **correlation,
        **{name: value for name, value in outcome.items() if name not in rare},
        "control_mean": float(np.mean(outcome["control_mean"])),
        **{name: value for name, value in rare.items() if value},
    }


def _other_fields(analysis: Analysis) -> dict[str, Any]:
    """As text where the field may be a word or a number, since a column of Parquet has one type."""
    fields = {name: _as_cell(analysis.to_dict()[name]) for name in changed_fields(analysis) if name not in _PLAN}
    texts = {name: str(fields[name]) for name in ("estimand", "trend") if name in fields}
    return fields | texts | ({"dof_rule": analysis.dof} if analysis.dof in ESTIMATED_DOF else {})


def _findings(result: SimulatedPower, with_true_effect: bool) -> dict[str, Any]:
    headline, counts, tests = result._headline(), result._findings.counts, result._simulation.tests
    effects = ("true_effect", "expected_effect") if with_true_effect else ()
    row = {name: headline[name] for name in _PLAN} | _other_fields(result._analysis)
    row |= {name: headline[name] for name in (*effects, *_FOUND)}
    if not counts.usable:
        return row
    row["coverage"] = result.coverage()
    wald = next(test for test in tests if test.variances)
    for test in dict.fromkeys([next(test for test in tests if test.name == "z"), wald]):
        for variance in (name for name in VARIANCES if name in test.variances):
            row[f"power_{test.name}_{variance}"] = counts.rejections[test.key(variance)] / result.replicates
    for statistic in ("mean", "bias", "sd"):
        row |= {f"{statistic}_{name}": value for name, value in getattr(result, statistic).items()}
    return row


def has_another_target(result: SimulatedPower) -> bool:
    """Whether the estimand, or what the estimate tends to, is other than the outcome's effect."""
    analysis = result._analysis
    return bool(result.trial.outcome.ramp) or analysis.estimand != "constant" or analysis.trend != "period"


def table_row(
    place: dict[str, Any], labels: tuple[tuple[str, Any], ...], result: SimulatedPower, with_true_effect: bool
) -> dict[str, Any]:
    """`place` is the scenario's number, and the name of its analysis if it has one."""
    own = _inputs(result.trial) | _findings(result, with_true_effect)
    return place | {f"input_{name}" if name in own | place else name: value for name, value in labels} | own
