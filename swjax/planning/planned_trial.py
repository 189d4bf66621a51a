"""A trial together with its planned analysis: what every planning verb starts from."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core.model.structures import Structure
from ..support.errors import SwjaxError, check_choice
from ..trial.arrays import parameter_array
from ..trial.consistency import assessment, check_working
from ..trial.correlations import Correlation, StructureLike, fitted_structure, structure_title
from ..trial.inference import Dof, WaldTest, design_test
from ..trial.trial import Trial, check_trial, describe
from . import kernels
from .kernels import Inputs, Setting

_MOST_NUMBERS = 100_000_000


@dataclass(frozen=True)
class Question:
    trial: Trial
    alpha: float = 0.05
    test: str = "t"
    dof: Dof = None
    both_tails: bool = False
    working: StructureLike | None = None

    def __post_init__(self) -> None:
        check_trial(self.trial)
        if not isinstance(self.both_tails, bool | np.bool_):
            raise SwjaxError(f"both_tails must be True or False, not {self.both_tails!r}.")

    def about(self, trial: Trial) -> "Question":
        return dataclasses.replace(self, trial=trial)

    @cached_property
    def wald(self) -> WaldTest:
        return self.wald_for(self.trial.design.clusters)

    def wald_for(self, clusters: int) -> WaldTest:
        return design_test(self.trial.design, self.alpha, self.test, self.dof, clusters)

    @cached_property
    def setting(self) -> Setting:
        truth = self.trial.correlation.structure
        working: Structure | None = None
        if isinstance(self.working, Correlation):
            working = self.working.structure
        elif self.working is not None and (named := fitted_structure("working", self.working)) is not truth:
            working = named
        if working is not None:
            check_working(truth, working)
        return Setting(truth, self.trial.outcome.family, working)

    @cached_property
    def inputs(self) -> Inputs:
        arrays = self.trial._arrays
        if not isinstance(self.working, Correlation):
            return Inputs(arrays, None)
        fixed = parameter_array(self.working)
        if assessment(self.working.structure, self.setting.family, arrays._replace(correlation=fixed)).margin <= 0:
            raise SwjaxError(
                f"The working correlation ({self.working}) is not positive definite for clusters of this size. "
                "Change its values, or give only the structure's name."
            )
        return Inputs(arrays, fixed)

    def variance(self, inputs: Inputs | None = None) -> float:
        inputs = self.inputs if inputs is None else inputs
        numbers_per_point(inputs)
        return float(check_variances(kernels.variance(self.setting, inputs)))

    def power_at(self, effect: float, variance: float, wald: WaldTest | None = None) -> float:
        wald = self.wald if wald is None else wald
        dof = None if wald.dof is None else float(wald.dof)
        return float(kernels.power(bool(self.both_tails), float(effect), float(variance), wald.critical, dof))

    def _working_text(self) -> str:
        if self.setting.working is None:
            return "GEE with period effects and the true correlation structure"
        fixed = isinstance(self.working, Correlation)
        assumed = str(self.working) if fixed else structure_title(self.setting.working)
        return f"GEE with period effects and a sandwich variance; working correlation {assumed}"

    def describe(self) -> list[tuple[str, str]]:
        tails = "both tails" if self.both_tails else "one tail, the effect's"
        return [
            *describe(self.trial),
            ("analysis", self._working_text()),
            ("test", f"{self.wald}; power counts {tails}"),
        ]

    def to_dict(self) -> dict[str, Any]:
        working = self.setting.working
        fixed = self.working.parameters if isinstance(self.working, Correlation) else {}
        return {
            **self.wald.to_dict(),
            "both_tails": bool(self.both_tails),
            "working": None if working is None else working.name,
            **{f"working_{name}": value for name, value in fixed.items()},
            "trial": self.trial.to_dict(),
        }


def numbers_per_point(inputs: Inputs) -> int:
    """The size of the largest array behind one variance. Too large a plan is refused."""
    plan = inputs.trial.plan
    kinds, periods = plan.size.shape[:2]
    numbers = (
        kinds * (periods + 1) ** 2 * (1 if plan.dropout is None else periods) * (1 if plan.size_cv is None else 48)
    )
    if numbers > _MOST_NUMBERS:
        raise SwjaxError(
            f"{kinds} kinds of cluster over {periods} periods would need several GB with this dropout or variation "
            "in size. Merge periods, or use one size for all clusters."
        )
    return numbers


def check_variances(variances: Any) -> Any:
    if not np.all(np.isfinite(variances) & (variances > 0)):
        raise SwjaxError(
            "The variance of the effect could not be computed: the inputs are too close to the edge of their valid "
            "region. Move the correlations away from 1, or the means away from their limits."
        )
    return variances


OPTIONS = [field.name for field in dataclasses.fields(Question)][1:]


def ask(trial: Trial, options: dict[str, Any]) -> Question:
    for name in options:
        check_choice("Each option", name, OPTIONS)
    return Question(trial, **options)
