"""What fixes a simulation's results, the checks that come before it runs, and its short name."""

import dataclasses
import hashlib
import json
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from .. import __version__
from ..messages.errors import SwjaxError, check_choice, check_whole
from ..model.estimability import check_design_estimable, check_working
from ..model.model import Model
from ..studies.population import check_simulable
from ..studies.study import Study, smoothing_obstacle
from ..trial.analysis import PAPER, Analysis, as_fitted, resolve, variance_of
from ..trial.lowering import Lowered, chosen_for, lowered, structure_of, with_structure
from ..trial.trial import Trial, truth_of

Precision = Literal["float64", "float32"]


@dataclass(frozen=True)
class Simulation(Study, Lowered):
    """A study that knows its descriptions, which name it in a checkpoint. Two that are equal have the same counts."""

    trial: Trial
    analysis: Analysis
    """It names its structure or its terms. Its variance need not be the planned one, since all of them are counted."""
    users_method: str = ""
    """See `Estimator.users_method`."""
    model: Model = field(init=False, compare=False)

    def __post_init__(self) -> None:
        vars(self)["model"] = Model(**lowered(self.trial, self.analysis))


def other_versions(simulation: Simulation, versions: frozenset[str]) -> str:
    """Those of the versions of swjax whose trials this one may not draw again. The tuned path keeps its draws."""
    return "" if simulation.tuned else " and ".join(sorted(versions - {__version__}))


def check_seed(seed: int) -> int:
    return check_whole("seed", seed, 0, 2**64 - 1)


def checked_settings(replicates: int, seed: int, dtype: Any) -> tuple[int, int, str]:
    """Those of a `Study`."""
    precision = dtype if isinstance(dtype, str) else getattr(dtype, "__name__", str(dtype))
    check_choice("dtype", precision, ("float64", "float32"))
    return check_whole("replicates", replicates, 1, 2**31), check_seed(seed), precision


def simulation_of(trial: Trial, analysis: Analysis, replicates: int, seed: int, dtype: str) -> Simulation:
    """Analyses that differ in the variance alone mostly get the same simulation."""
    check_simulable(truth := truth_of(trial))
    analysis = with_structure(as_fitted(chosen_for(trial, analysis)), trial)
    structure = structure_of(analysis)
    check_working(truth, structure)
    check_design_estimable(truth, structure)
    fitted = replace(analysis, variance=_deciding_variance(trial, analysis))
    simulation = Simulation(
        trial, fitted, resolve(fitted).estimator.users_method, replicates=replicates, seed=seed, dtype=dtype
    )
    _ = simulation.tests  # This checks the estimand and the degrees of freedom.
    return simulation


def smoothed(simulation: Simulation, analysis: Analysis, smooth: Any) -> Simulation:
    """As `smooth=` asks."""
    if not isinstance(smooth, bool | np.bool_):
        raise SwjaxError(f"smooth must be True or False, not {smooth!r:.60}.")
    if smooth and (obstacle := smoothing_obstacle(simulation)):
        raise SwjaxError(f"smooth=True cannot be used here: {obstacle}. Leave it out, and the rejections are counted.")
    return replace(simulation, smooth=variance_of(analysis)) if smooth else simulation


def _deciding_variance(trial: Trial, analysis: Analysis) -> Any:
    """The paper's, unless the planned variance changes what is counted."""
    estimator = resolve(analysis).estimator
    error, terms = estimator.error, truth_of(trial).terms(estimator.mean)
    # Where the effect rests on one cluster the sandwiches may be 0, and a fit that does not need them has not failed.
    return (
        error.parts[0] if estimator.dof_rule or (error.model_based and len(terms.lone_rows()[1])) else PAPER["variance"]
    )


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
    extras |= {"smooth": simulation.smooth, "columns": simulation.columns, "people": simulation.draws_people}
    extras["treatments"] = (
        simulation.truth.treatments.several and simulation.truth.treatments.names
    )  # Their order counts.
    extras["results"] = [described(each) for each in simulation.results]  # type: ignore[arg-type]
    description |= {name: value for name, value in extras.items() if value}
    description |= {} if simulation.stated_effect is None else {"truth": simulation.stated_effect}
    return description | {name: getattr(simulation, name) for name in ("replicates", "seed", "dtype")}


def fingerprint(simulation: Simulation) -> str:
    return digest(described(simulation))
