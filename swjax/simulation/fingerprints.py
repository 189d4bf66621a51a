"""Short names for simulations. They are part of the checkpoint format: a change here orphans users' checkpoints."""

import dataclasses
import hashlib
import json
from typing import Any

from ..trial.analysis import PAPER, Analysis
from .simulation import Simulation


def digest(description: Any) -> str:
    """Numbers count to 12 digits, so that the last bit of a computed input does not matter."""
    rounded = json.loads(json.dumps(description), parse_float=lambda text: f"{float(text):.12g}", parse_int=str)
    return hashlib.sha256(json.dumps(rounded, sort_keys=True).encode()).hexdigest()[:16]


def _without_defaults(description: Any) -> dict[str, Any]:
    defaults = {field.name: field.default for field in dataclasses.fields(description)}
    defaults |= PAPER if isinstance(description, Analysis) else {}
    values = description.to_dict()
    return {name: value for name, value in values.items() if value != defaults.get(name, dataclasses.MISSING)}


def described(simulation: Simulation) -> dict[str, Any]:
    """Fields at their defaults are left out, so a description may gain such a field. Nothing here is about batches."""
    parts = {part: getattr(simulation.trial, part) for part in ("design", "correlation", "outcome")}
    parts["analysis"] = simulation.analysis
    description: dict[str, Any] = {name: _without_defaults(part) for name, part in parts.items()}
    extras = {name: getattr(getattr(simulation, name), "name", None) for name in ("function", "generate")}
    description |= {
        name: value
        for name, value in (extras | {"smooth": simulation.smooth or None, "truth": simulation.stated_effect}).items()
        if value is not None
    }
    return description | {name: getattr(simulation, name) for name in ("replicates", "seed", "dtype")}


def fingerprint(simulation: Simulation) -> str:
    return digest(described(simulation))
