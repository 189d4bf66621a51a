"""What planning, `fit`, simulation and the reports ask of a test. The answers here are those of Wald's t test."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from ..core.inference.wald import Hypothesis, critical_value, power_at
from ..estimators.estimator import ESTIMATED_DOF
from ..messages.errors import Caution, SwjaxError
from ..runtime.bridge import is_traced
from ..schedules.allocations import Allocations

SIDES = {"two-sided": 0, "greater": 1, "less": -1}
COUNTING_RULES = {"I-2": "I - 2", "I-(T+1)": "I - (T + 1)", "I-p": "I - p"}
TESTS: dict[str, type["Test"]] = {}
"""By the name that `Analysis` takes as `test`."""
OWN = "own"
"""The name of the standard error, and of the rule for the degrees of freedom, that a user's function gives."""
_TINY = float(np.finfo(float).tiny)
_TABLE_STEPS = 512


class Fitted(NamedTuple):
    """What a test can ask of a fit of real data, beside its estimate."""

    allocations: Allocations
    seed: int
    has_modifiers: bool
    null_scores: Callable[[Any], Any]
    """The `CellScores` of the fit without treatment, when these coefficients of its columns are taken out."""


class Verdict(NamedTuple):
    p_value: float
    interval: tuple[float, float]
    text: str
    """The test, for a report."""
    details: dict[str, Any] | None = None
    cautions: tuple[Caution, ...] = ()


@dataclass(frozen=True)
class Test:
    hypothesis: Hypothesis
    rule: Any = None
    """The `dof` of the analysis: a rule's name, a number, or None for I - 2."""
    permutations: int | None = None
    dof: Any = field(default=None, kw_only=True)
    """The degrees of freedom, which `sized` finds. None stands for the normal distribution."""

    name: ClassVar[str] = "t"
    options: ClassVar[tuple[str, ...]] = ("dof",)
    """Those that it takes of the fields `dof` and `permutations`."""
    resamples: ClassVar[bool] = False
    """Whether it judges by other allocations of the clusters, and not by the standard error."""

    def __init_subclass__(cls) -> None:
        TESTS[cls.name] = cls

    @staticmethod
    def critical_value(alpha: Any, dof: Any) -> Any:
        """The two-sided one. It takes numbers, NumPy arrays and JAX's tracers."""
        return critical_value(alpha, dof)

    @staticmethod
    def tail(statistic: Any, dof: Any) -> Any:
        """The chance of a larger statistic under the null hypothesis. It takes what `critical_value` takes."""
        if is_traced((statistic, dof)):
            return power_at(-statistic, 0, dof, both_tails=False)
        from scipy import special

        return special.ndtr(-statistic) if dof is None else special.stdtr(dof, -statistic)

    @property
    def estimates_dof(self) -> bool:
        return self.rule in (*ESTIMATED_DOF, OWN)

    @property
    def counts_clusters(self) -> bool:
        """Whether its degrees of freedom come from counts alone."""
        return "dof" in self.options and (self.rule or "I-2") in COUNTING_RULES

    def fewest_clusters(self, periods: int, parameters: int) -> int:
        """That leave it a degree of freedom."""
        if not (self.counts_clusters or self.estimates_dof):
            return 2
        return 1 + {"I-(T+1)": periods + 1, "I-p": parameters}.get(self.rule, 2)

    def sized(self, clusters: Any, periods: int, parameters: int, estimated_dof: Any = None) -> Self:
        """With the degrees of freedom of a trial, or of an array of trials."""
        if not self.counts_clusters:
            return replace(self, dof=estimated_dof if self.estimates_dof else self.rule)
        least, fewest = np.min(clusters), self.fewest_clusters(periods, parameters)
        if least < fewest:
            raise SwjaxError(
                f"The t test has no degrees of freedom: {self._rule_title} is {least - fewest + 1} with {least} "
                f"clusters. Use at least {fewest} clusters, another dof=, or the z test."
            )
        return replace(self, dof=clusters - fewest + 1)

    @property
    def wald(self) -> "Test":
        """The test of a standard error that stands for this one in planning, and for other coefficients."""
        return self

    @property
    def of_zero(self) -> "Test":
        """For the other coefficients: two-sided and without a margin, with an interval of the same level."""
        return replace(self.wald, hypothesis=Hypothesis(alpha=self.hypothesis.two_sided_alpha))

    @property
    def critical(self) -> Any:
        return self.critical_value(self.hypothesis.two_sided_alpha, self.dof)

    def verdict(self, effect: float, error: float, fitted: Fitted | None = None) -> Verdict:
        statistic, half = self.hypothesis.distance(effect) / max(error, _TINY**0.25), self.critical * error
        p_value = above_zero(self.hypothesis.tails * self.tail(statistic, self.dof))
        return Verdict(p_value, (effect - half, effect + half), str(self))

    def beyond_critical(self, statistics: Any, dof: Any) -> np.ndarray:
        """Whether each statistic, (..., replicates), exceeds its critical value.

        A t quantile costs more than a fit on the tuned path. So where each replicate has its own degrees of freedom,
        a table bounds the quantile, and it is computed only for the few statistics that fall between the bounds.
        """
        if not self.estimates_dof or is_traced(dof):
            return statistics > self.critical_values(dof)
        table, place = _critical_values(self), (_TABLE_STEPS / np.fmax(dof, 1)).astype(int)
        beyond = statistics > table[place + 1]
        doubtful = np.nonzero(~beyond & (statistics > table[place]))
        beyond[doubtful] = statistics[doubtful] > replace(self, dof=dof[doubtful[-1]]).critical
        return beyond

    def critical_values(self, dof: Any) -> Any:
        """For each replicate. Where the degrees of freedom are estimated, they are read from the table, to 1e-5."""
        if not self.estimates_dof:
            return _critical_values(self)
        if is_traced(dof):  # An accelerator has the time to compute each.
            return self.critical_value(self.hypothesis.two_sided_alpha, jnp.minimum(jnp.where(dof > 0, dof, 1), 1e7))
        found = np.interp(_TABLE_STEPS / dof, np.arange(_TABLE_STEPS + 1), _critical_values(self)[:-1])
        found[dof < 2] = replace(self, dof=dof[dof < 2]).critical
        return found

    def on_data(self, allocations: Allocations, seed: int) -> Any:
        """As `in_simulation`, for data whose allocation is the observed one."""

    def in_simulation(self, allocations: Allocations, true_effect: float, unit: float, clusters: int, seed: int) -> Any:
        """What a test that `resamples` runs in each replicate. It is a pytree, as `Rerandomisation` is."""

    def for_simulation(self) -> Self:
        """With any defaults that a simulation has of its own."""
        return self

    def can_reject(self, allocations: Allocations) -> bool:
        return True

    def design_cautions(self, allocations: Allocations) -> list[Caution]:
        return []

    @property
    def _rule_title(self) -> str:
        return (
            self.rule.title()
            if self.estimates_dof
            else COUNTING_RULES.get(self.rule or "I-2", self.rule if isinstance(self.rule, str) else "")
        )

    @property
    def key(self) -> str:
        """Its name in a simulation's counts, and so in checkpoints."""
        if self.estimates_dof:
            return f"{self.name}({self._rule_title})"
        return self.name if self.dof is None else f"{self.name}({self.dof:.12g})"

    @property
    def freedom(self) -> str:
        """Such as " on 13 degrees of freedom (I - 2)"."""
        if self.dof is None:
            return ""
        dof = f"{self.dof:.3g}" if isinstance(self.rule, str) and self.dof < 999 else f"{self.dof:g}"
        return f" on {dof} degrees of freedom" + (f" ({self._rule_title})" if self._rule_title else "")

    @property
    def sides(self) -> str:
        return "one-sided" if self.hypothesis.side else "two-sided"

    @property
    def claim(self) -> str:
        """Such as "is above", for what the alternative says of the effect and the margin."""
        return ("differs from", "is above", "is below")[self.hypothesis.side]

    def worded(self, manner: str) -> str:
        side, margin, alpha = self.hypothesis
        claim = f", that the effect {self.claim} {margin:.6g}" if side or margin else ""
        return f"{self.sides} {self.name} test{manner}, alpha = {alpha:g}{claim}"

    def __str__(self) -> str:
        return self.worded(self.freedom)

    def simulated_text(self, allocations: Allocations) -> str:
        own = "; each trial has its own degrees of freedom, and this is their harmonic mean"
        return f"{self}{own * self.estimates_dof}"

    def promised_text(self, error_title: str, clusters_known: bool) -> str:
        """The end of a protocol's sentence."""
        if self.estimates_dof:
            return (
                f", with {error_title}, and {self._rule_title} degrees of freedom (about {self.dof:.1f} are expected)"
            )
        if not self.counts_clusters:
            return f", with {error_title}" + ("" if self.dof is None else f", and {self.dof:g} degrees of freedom")
        spent = {"I-(T+1)": "the number of periods minus 1", "I-p": "the number of coefficients"}.get(self.rule, "2")
        number = f"{self.dof:,}" if clusters_known else self._rule_title
        return f", with {error_title}, and {number} degrees of freedom (the number of clusters minus {spent})"

    def to_dict(self) -> dict[str, Any]:
        side, margin, alpha = self.hypothesis
        return {"alpha": alpha, "test": self.name, "dof": self.dof, "alternative": list(SIDES)[side], "margin": margin}


TESTS[Test.name] = Test


class NormalTest(Test):
    name, options = "z", ()


@lru_cache(maxsize=256)
def _critical_values(test: Test) -> Any:
    """Where the degrees of freedom are estimated, a table at 1 / dof = 0, 1 / steps, ..., 1, and then infinity."""
    if not test.estimates_dof:
        return test.critical
    return np.append(replace(test, dof=_TABLE_STEPS / np.maximum(np.arange(_TABLE_STEPS + 1), 1e-9)).critical, np.inf)


def above_zero(p_value: float) -> float:
    """A p-value can underflow, but it is never 0."""
    return max(float(p_value), _TINY)
