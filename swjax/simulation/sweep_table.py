"""The table of a sweep's results."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.solvers.sandwich import VARIANCES
from ..hypothesis_tests.wald import OWN, NormalTest
from ..trial.analysis import Analysis, changed_fields, named_test, resolve
from ..trial.design import mean_size
from ..trial.trial import Trial
from .result import SimulatedPower
from .users_functions import has_own_test

Labels = tuple[tuple[str, Any], ...]

_PLAN = ("working", "method", "replicates", "variance", "test", "dof", "alpha")
_TARGETS = ("true_effect", "expected_effect")
_FOUND = ("predicted", "power", "mc_error", "failures", "on_boundary")


def _as_cell(value: Any) -> Any:
    """As a file of scenarios would hold it."""
    if isinstance(value, dict):
        return " ".join(f"{name}={number:.12g}" for name, number in value.items())
    return (
        " ".join(item if isinstance(item, str) else f"{item:.12g}" for item in value)
        if isinstance(value, list | tuple)
        else value
    )


def _rare_inputs(trial: Trial) -> dict[str, Any]:
    variation = {name: getattr(trial.outcome, name) for name in ("effect_sd", "effect_correlation")}
    sampling = {name: getattr(trial.design, name) for name in ("churn", "size_cv", "subclusters")}
    sampling["strata"] = trial.design.strata and " ".join(map(str, trial.design.strata))
    effects = _as_cell(trial.outcome.to_dict()["effect"]) if isinstance(trial.outcome.effect, Mapping) else None
    return {**sampling, "effects": effects, "ramp": _as_cell(trial.outcome.ramp), **variation}


def _inputs(trial: Trial) -> dict[str, Any]:
    design, correlation, outcome = trial.design, trial.correlation.to_dict(), trial.outcome.to_dict()
    return {
        "clusters": design.clusters,
        "periods": design.periods,
        "size": mean_size(design),
        "dropout": design.dropout,
        "correlation": correlation.pop("structure"),
        **correlation,
        **outcome,
        "control_mean": float(np.mean(outcome["control_mean"])),
        **_rare_inputs(trial),
    }


def _rare_fields(analysis: Analysis) -> dict[str, Any]:
    """As text where the field may be a word or a number, since a column of Parquet has one type."""
    fields = {name: _as_cell(value) for name, value in analysis.to_dict().items() if name not in _PLAN}
    texts = {name: str(fields[name]) for name in ("estimand", "trend")}
    return fields | texts | {"dof_rule": resolve(analysis).estimator.dof_rule}


def _unused_columns(result: SimulatedPower) -> set[str]:
    trial, analysis = result.trial, result._analysis
    unused = {name for name, value in _rare_inputs(trial).items() if not value}
    used = {"dof_rule": resolve(analysis).estimator.dof_rule, "warnings": result.warnings}
    unused |= {*_rare_fields(analysis), *used} - {*changed_fields(analysis), *filter(used.get, used)}
    plain = unused >= {"ramp", "estimand", "trend"} and not result._predicted.planned.target.is_rescaled
    plain &= "truth" not in result._findings.counts.sums
    return unused | set(_TARGETS) if plain else unused


def _accuracy(result: SimulatedPower) -> dict[str, float]:
    """Of the effect. Where a checkpoint lacks the higher powers of its errors, they are taken to be normal."""
    counts, bias, sd, coverage = result._findings.counts, result.bias["effect"], result.sd["effect"], result.coverage()
    mse = float(counts.squares["effect"] / counts.usable)
    variance = mse - bias**2
    third, central_fourth = bias**3 + 3 * bias * variance, 3 * variance**2
    if "effect^4" in counts.sums:
        third = result._mean_of("effect^3")
        central_fourth = result._mean_of("effect^4") - 4 * bias * third + 6 * bias**2 * mse - 3 * bias**4
    fourth = central_fourth + 4 * bias * third - 6 * bias**2 * mse + 3 * bias**4
    variances = {
        "bias": sd**2,
        "sd": (central_fourth - variance**2) / (4 * variance) if variance > 0 else 0,
        "mse": fourth - mse**2,
        "coverage": coverage * (1 - coverage),
    }
    errors = {f"{name}_mc_error": (max(value, 0) / counts.usable) ** 0.5 for name, value in variances.items()}
    return {"mse_effect": mse, "mean_standard_error": result.mean_standard_error[result.variance], **errors}


def _findings(result: SimulatedPower) -> dict[str, Any]:
    headline, counts, simulation = result._headline(), result._findings.counts, result._simulation
    row = {name: headline[name] for name in _PLAN} | _rare_fields(result._analysis)
    row |= {name: headline[name] for name in (*_TARGETS, *_FOUND)}
    row |= result._predicted.planned.target.by_scale
    if simulation.function:
        row |= {"working": None, "method": OWN, "nonnegative": None, "trend": None}
        if "p_value" in simulation.function.brings:
            row["test"] = result._analysis.test if has_own_test(result._analysis) else OWN
    if not counts.usable:
        return row
    row["coverage"] = result.coverage()
    with_variances = [each for each in simulation.tests if each.variances]
    for each in dict.fromkeys([*(t for t in with_variances if type(t.test) is NormalTest), with_variances[0]]):
        row |= {f"power_{each.test.name}_{v}": rates[0] for v, rates in result._rates(each).items() if v in VARIANCES}
    for statistic in ("mean", "bias", "sd"):
        row |= {f"{statistic}_{name}": value for name, value in getattr(result, statistic).items()}
    return row | _accuracy(result)


def sweep_table(rows: Sequence[tuple[dict[str, Any], Labels, SimulatedPower]]) -> pd.DataFrame:
    """A row is its place (the scenario's number and any name of its analysis), its labels and its result.

    An option that few sweeps use has a column only if some row uses it.
    """
    unused = set.intersection(*(_unused_columns(result) for *_, result in rows))
    records = []
    for place, labels, result in rows:
        name = None if result._simulation.function else named_test(result._analysis)
        found = (
            _inputs(result.trial)
            | {"effect": result._predicted.planned.target.effect}
            | _findings(result)
            | {"named_test": name, "warnings": " ".join(result.warnings)}
        )
        own = {name: value for name, value in found.items() if name not in unused}
        records.append(place | {f"input_{name}" if name in own | place else name: cell for name, cell in labels} | own)
    return pd.DataFrame(records)
