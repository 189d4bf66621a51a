"""The true effect on the scale that an analysis estimates: marginal, or conditional on its random effects."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core.formula.true_moments import Scope, effects_on_scale, overall_means
from ..core.formula.truth import TrialArrays, is_conditional
from ..messages.errors import Floats, SwjaxError
from ..runtime.bridge import numpy_kernel
from ..schedules.mean_choice import MeanChoice
from ..schedules.terms import compared, pivot_of
from .truth import Truth

MARGINAL = Scope()
_effects = numpy_kernel(effects_on_scale, static=3, work="small")
_means = numpy_kernel(overall_means, static=2, work="small")
_FURTHEST_NULL = 20.0


@dataclass(frozen=True)
class Target:
    """The true value of an estimand."""

    truth: Truth
    mean: MeanChoice
    scope: Scope
    margin: float = 0.0
    effect_varies: bool = False
    """Whether `effect_sd` will take other values than the trial's."""

    @cached_property
    def share(self) -> float:
        """Of the outcome's `effect`, on that effect's own scale."""
        return self.mean.true_share(self.truth.treatments, self.truth["ramp"])

    @cached_property
    def weights(self) -> Floats:
        """Of the treatments."""
        return self.mean.tested(self.truth.treatments)

    @property
    def effect(self) -> float:
        """The outcome's `effect`, or the contrast of its effects that is tested."""
        return float(self.weights @ self.truth.effects)

    def effects_at(self, effect: Any) -> Floats:
        """The outcome's effects, (k,) and any lanes, when one treatment's is moved to give that `effect` this value."""
        effects, pivot = [*self.truth.effects], pivot_of(self.weights)
        others = np.delete(self.weights, pivot) @ np.delete(effects, pivot)
        effects[pivot] = (effect - others) / self.weights[pivot]
        return np.stack(np.broadcast_arrays(*effects))

    def _at_effect(self, effect: float) -> float:
        return float(self.at(self.truth.arrays._replace(effects=self.effects_at(effect))))  # type: ignore[arg-type]

    @cached_property
    def _conditions(self) -> tuple[Floats, Floats]:
        """The estimand's weight on each tested treatment at each exposure time, and the shares of the effects there."""
        (weights, shares), used = (
            self.mean.exposure_shares(self.truth.treatments, self.truth["ramp"]),
            self.weights != 0,
        )
        return np.kron(self.weights[used], weights), np.kron(np.eye(len(used))[used], shares[:, None])

    @property
    def own_scope(self) -> Scope:
        """That of the outcome's `effect`."""
        structure = self.truth.structure
        return Scope(True, structure.cohort) if is_conditional(structure, self.truth.family) else MARGINAL

    @property
    def is_rescaled(self) -> bool:
        """Under the log link, only an effect that varies between clusters makes the scales differ."""
        if self.truth.family.link_name == "logit":
            return self.scope != self.own_scope
        return (
            self.own_scope.clusters and not self.scope.clusters and (self.effect_varies or self.truth["effect_sd"] > 0)
        )

    def at(self, arrays: TrialArrays) -> Any:
        """For the trial's arrays with other values, and with any lanes."""
        if not self.is_rescaled:
            return self.share * np.tensordot(self.weights, arrays.effects, 1)
        weights, shares = self._conditions
        shares = shares.reshape(shares.shape + (1,) * np.ndim(arrays.effect))
        return weights @ _effects(self.truth.structure, self.truth.family, self.scope, arrays.without_design, shares)

    @cached_property
    def value(self) -> float:
        if not self.is_rescaled:
            return self.share * self.effect
        found = float(self.at(self.truth.arrays))
        return self.margin if abs(found - self.margin) < 1e-10 else found

    @property
    def slope(self) -> float:
        """Of the value in `effect`."""
        return (self._at_effect(self.effect + 1e-4) - self._at_effect(self.effect - 1e-4)) / 2e-4

    @cached_property
    def null_effect(self) -> float:
        """The `effect` at which the estimand is the margin."""
        from scipy.optimize import brentq

        if self.margin and not self.share:
            raise SwjaxError(
                f"The estimand is 0 in this trial, whatever the effect, so it cannot reach the margin, "
                f"{self.margin:g}. Give the outcome a ramp= under which it is not 0, or change estimand=."
            )

        def beyond(effect: float) -> float:
            return self._at_effect(effect) - self.margin

        usual = self.margin and self.margin / self.share
        if not self.is_rescaled or not self.share or abs(beyond(usual)) < 1e-13:
            return usual
        for reach in (1, 4, _FURTHEST_NULL):
            if beyond(usual - reach) * beyond(usual + reach) < 0:
                return float(brentq(beyond, usual - reach, usual + reach, xtol=1e-13))
        raise SwjaxError(f"No effect brings the estimand to the margin, {self.margin:g}. Check margin= and effect_sd=.")

    @cached_property
    def absolute(self) -> dict[str, float]:
        """The marginal means that the estimand compares, over the trial's people. Empty under the identity link."""
        truth = self.truth
        if not truth.family.ratio:
            return {}
        mixing, shares = compared(self._conditions[0]), self._conditions[1]
        if self.weights[self.weights != 0].tolist() != [1]:  # The treatments of each sign are given together.
            mixing, shares = np.eye(3)[1:], self.share * np.maximum([-self.weights, self.weights], 0)
        means = _means(truth.structure, truth.family, truth.arrays.without_design, shares, truth.cell_sizes.sum(axis=0))
        control, treated = (mixing @ means).tolist()
        return {"marginal_control_mean": control, "marginal_treated_mean": treated, "difference": treated - control}

    @property
    def absolute_text(self) -> str:
        if not self.absolute:
            return ""
        control, treated, difference = self.absolute.values()
        noun = "risk" if self.truth.family.binary else "mean" if self.truth["person_time"] == 1 else "rate"
        return f"{difference:+.4g} in the overall {noun}, from {control:.4g} to {treated:.4g}"

    @property
    def by_scale(self) -> dict[str, Any]:
        """For a result's `to_dict`. It is empty unless a mixed model with a link is the truth or the analysis."""
        if self.scope == self.own_scope == MARGINAL:
            return {}
        conditional = self.own_scope if self.scope == MARGINAL else self.scope
        scopes = {"conditional_effect": conditional, "marginal_effect": MARGINAL}
        values = {name: Target(self.truth, self.mean, scope).value for name, scope in scopes.items()}
        return {"effect_scale": "marginal" if self.scope == MARGINAL else "conditional", **values}

    @property
    def text(self) -> str:
        """Which effect is meant, and what the other is. It is empty where `by_scale` is."""
        if not (found := self.by_scale):
            return ""
        people = (self.scope if any(self.scope) else self.own_scope).people
        return scales_text(self.truth.family.ratio or "", **found, people=people)


def scales_text(ratio: str, effect_scale: str, conditional_effect: float, marginal_effect: float, people: bool) -> str:
    def told(effect: float) -> str:
        return f"{effect:.4g} ({ratio} {np.exp(effect):.4g})"

    if abs(conditional_effect - marginal_effect) < 1e-9:
        return f"the conditional and the marginal effect are both {told(marginal_effect)}"
    conditional = f"the conditional effect, within a {'person' if people else 'cluster'},", told(conditional_effect)
    marginal = "the marginal effect, over the whole population,", told(marginal_effect)
    meant, other = (marginal, conditional) if effect_scale == "marginal" else (conditional, marginal)
    return f"the analysis estimates {meant[0]} which is {meant[1]}; {other[0]} is {other[1]}"
