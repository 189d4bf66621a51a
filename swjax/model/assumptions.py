"""What an analysis assumes of a truth, and where that is right."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..core.covariance.random_terms import random_terms
from ..core.covariance.structures import SEPARATE_DECAY, Structure
from ..core.formula.plan import expected_groups
from ..core.formula.true_moments import kinds_of_variation
from ..core.formula.truth import is_conditional
from ..core.inference.wald import Hypothesis
from ..core.solvers.problem import region_of
from ..estimators.estimator import Estimator
from ..estimators.mixed_models import terms_of
from ..hypothesis_tests.wald import Test
from ..messages.errors import SwjaxError
from ..messages.report import assignments
from ..runtime.bridge import numpy_kernel
from ..schedules.allocations import Allocations
from ..schedules.terms import MeanTerms
from .estimability import check_working
from .target import Target
from .truth import Parameters, Truth, autocorrelations

Ranges = dict[str, tuple[float, float]]
"""For each input that varies, its lowest and highest value."""

_starting_values = numpy_kernel(
    lambda structure, plan, fixed: region_of(structure, expected_groups(plan), fixed=fixed).start(plan.weight[0]),
    static=1,
    work="small",
)


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    truth: Truth
    estimator: Estimator
    planned_test: Test
    """Without its degrees of freedom."""
    structure: Structure
    """What the analysis estimates, or is given."""
    given: dict[str, float] | None = field(hash=False)
    """The working correlation, if its values are given."""
    known: bool
    """Whether the analysis is given the true covariance."""
    varied: Ranges = field(default_factory=dict, hash=False)
    """The inputs that will take other values than the truth's."""

    @property
    def hypothesis(self) -> Hypothesis:
        return self.planned_test.hypothesis

    @property
    def has_random_effects(self) -> bool:
        """Whether the truth or the analysis is a list of them."""
        return self.truth.structure.in_sds or self.structure.in_sds

    @cached_property
    def terms(self) -> MeanTerms:
        """For each kind of cluster."""
        return self.truth.terms(self.estimator.mean, self.truth.kinds.first)

    def allocations(self, counts: Any) -> Allocations:
        """With so many clusters of each kind."""
        return Allocations(self.terms, self.terms.strata, counts, self.truth.space)

    @cached_property
    def target(self) -> Target:
        truth, scope = self.truth, self.estimator.scope(self.structure)
        if is_conditional(truth.structure, truth.family):  # Only what the truth has can be left out.
            scope = scope._replace(left_out=scope.left_out & kinds_of_variation(truth.structure.parameters))
        return Target(truth, self.estimator.mean, scope, self.hypothesis.margin, "effect_sd" in self.varied)

    @property
    def has_power(self) -> bool:
        """Whether the alternative is true, so that a rejection is no error."""
        return not self.hypothesis.holds_at(self.target.value)

    @property
    def _has_trend(self) -> bool:
        return bool(np.ptp(self.truth["control_mean"])) or "control_mean" in self.varied

    @cached_property
    def _own_share(self) -> float | None:
        """The share of the full effect that the analysis estimates, if the true means are sure to fit its model."""
        truth, terms = self.truth, self.terms
        if (terms.time_basis is not None and self._has_trend) or "ramp" in self.varied:
            return None
        if truth["ramp"] is None:
            return self.target.share
        design, shares = terms.design()[terms.measured], np.asarray(truth.arrays.shares)[terms.measured]
        coefficients = np.linalg.lstsq(design, shares, rcond=None)[0]
        found, weights = terms.contrast() @ coefficients, self.target.weights
        own = round(float(found @ weights / (weights @ weights)), 12)
        misfit = np.append(design @ coefficients - shares, found - own * weights)
        return own if np.abs(misfit).max() < 1e-10 else None

    @property
    def share(self) -> float | None:
        """The share of the full effect that is estimated. It is None on another scale, or if the mean may not fit."""
        return None if self.target.is_rescaled else self._own_share

    @property
    def mean_fits(self) -> bool:
        """Whether the true means are sure to fit the analysis's model."""
        # If all treated cells have one mean, and all others another, then they do on any scale.
        shares = self.truth.treatments.shares
        two_means = not (self.truth["ramp"] or self._has_trend or np.any(shares % 1) or self.truth.treatments.several)
        return self._own_share is not None and (two_means or not self.target.is_rescaled)

    @property
    def estimates_other_value(self) -> bool:
        """Whether what is estimated, or its true value, can differ from the outcome's `effect`."""
        return self.share != 1 or self.target.share != 1

    @property
    def unfitted_terms(self) -> set[str]:
        """The true random effects, with those of the treatment, that the analysis lacks."""
        if not self.truth.structure.in_sds:
            return set()
        variation = self.truth.parameters.keys() & {"effect_sd", "effect_correlation"}
        fitted = terms_of(self.structure) or random_terms(())
        return {*self.truth.structure.parameters, *variation} - set(fitted.parameters)

    @property
    def has_unfitted_input(self) -> bool:
        """Whether the true covariance has a part that no structure of correlations estimates."""
        return bool(self.truth["effect_sd"]) or "effect_sd" in self.varied or self.truth.structure is SEPARATE_DECAY

    @property
    def varied_correlations(self) -> Ranges:
        names = {*self.truth.structure.parameters, *autocorrelations(self.truth.structure)}
        return {name: ends for name, ends in self.varied.items() if name in names}

    def forbids(self, values: Parameters) -> Any:
        """Whether the analysis keeps its estimates from the true correlation at these values, which may be arrays."""
        return self.estimator.forbids(self.truth.structure, [*self.truth.at(values).correlation.values()])

    @property
    def _may_forbid(self) -> bool:
        ranges = self.varied_correlations
        return any(self.forbids(dict(zip(ranges, at, strict=True))) for at in itertools.product(*ranges.values()))

    @property
    def _holds_the_truth(self) -> bool:
        """Whether its fit ends at the true random effects."""
        truth, varied, fitted = self.truth, self.varied, terms_of(self.structure)
        if not truth.structure.in_sds or fitted is None:
            return False
        dispersed = self.estimator.has_dispersion or truth.dispersion != 1 or "dispersion" in varied
        if dispersed and not truth.family.continuous:
            return False
        present = {name for name in truth.random_terms(varied).parameters if truth[name] or name in {"rho", *varied}}
        untrue = any(name in varied or held != truth.values.get(name) for name, held in self.estimator.fixed.items())
        return present <= set(fitted.parameters) and not (untrue or self._may_forbid)

    @cached_property
    def working(self) -> Structure | None:
        """None where the analysis ends at the true covariance, so that its variance is that of least squares."""
        estimator, constrained = self.estimator, bool(self.estimator.fixed) or self._may_forbid
        needs_values = estimator.trusts_model and estimator.dof_rule
        if self.known:
            if constrained or (self.has_unfitted_input and needs_values):
                raise SwjaxError(
                    "This analysis holds or estimates its correlation, so it cannot have working='known'. Leave that "
                    "out, or use Analysis.paper() without fixed=."
                )
            return None
        check_working(self.truth, self.structure)
        if self.has_random_effects:
            is_right = not needs_values and self._holds_the_truth
        else:
            is_right = self.structure is self.truth.structure and not (constrained or self.has_unfitted_input)
        return None if is_right and self.given is None and self.mean_fits else self.structure

    def working_values(self) -> tuple[Any, Any]:
        """The working correlation if it is given whole, and otherwise the held parameters. Either may be None."""
        truth, structure, given = self.truth, self.structure, self.given
        fixed = self.estimator.equations(structure, truth.family).fixed
        if structure.in_sds:
            if truth.structure.in_sds and truth.family.link_name == "log" and "individual_sd" in self.estimator.fixed:
                # The formula averages over the people's effects, which makes their variance v act as e^v - 1.
                fixed = np.where(np.array(structure.parameters) == "individual_sd", np.expm1(fixed), fixed)
            return None, fixed
        if self.working is None or (given is None and fixed is None):
            return None, None
        held = {**(given or {}), **self.estimator.fixed}
        values = _starting_values(structure, truth.arrays.plan, fixed) if given is None else np.array([*held.values()])
        described = f"The working correlation ({structure}, {assignments(held)})"
        if not truth.validity(structure, values).margin > 0:
            raise SwjaxError(
                f"{described} is not positive definite for clusters of this size. Change its values, or give only the "
                "structure's name."
            )
        if given is not None and self.estimator.forbids(structure, [*values]):
            raise SwjaxError(
                f"{described} has a negative variance component or decay rate, and this analysis allows none. Change "
                "its values, or give only the structure's name."
            )
        return (None, fixed) if given is None else (values, None)
