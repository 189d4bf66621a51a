"""The one model of a trial and its analysis, and the power that the formula gives it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.formula.expected_fit import ForecastOptions, WorkingModel
from ..core.formula.forecast import Forecast, every_sandwich
from ..hypothesis_tests.wald import Test
from ..messages.errors import Floats, SwjaxError
from ..runtime.bridge import outside_any_trace
from .assumptions import Assumptions
from .estimability import check_design_estimable
from .formula import Formula, PlannedTest, power_of_forecast
from .truth import Parameters, where_valid


@dataclass(frozen=True, kw_only=True)
class Model(Assumptions):
    both_tails: bool = False
    counts: tuple[int, ...] | None = None
    """Clusters of each kind, in place of the truth's own."""

    @property
    def clusters(self) -> int:
        return self.truth.clusters if self.counts is None else sum(self.counts)

    @cached_property
    def options(self) -> ForecastOptions:
        truth, estimator, working = self.truth, self.estimator, self.working
        is_open, is_given = truth["churn"] > 0 or "churn" in self.varied, self.known or self.given is not None
        options = ForecastOptions(
            truth.structure,
            truth.family,
            working,
            followed=(self.has_random_effects or not is_given) and truth.structure.cohort and is_open,
            error=estimator.error_forecast(structure_differs=working is not None, mean_fits=self.mean_fits),
            estimates_dof=estimator.dof_rule is not None,
            fractions="clusters" in self.varied,
            scope=self.target.scope,
            rescaled=self.target.is_rescaled and self.mean_fits,
        )
        return options if working is None else options._replace(limit=estimator.limit)

    @property
    def is_plain(self) -> bool:
        """Whether power depends on the inputs through effect / standard error alone.

        The variance then falls exactly as one over the number of clusters.
        """
        return self.options.error is None

    @cached_property
    def formula(self) -> Formula:
        options, (given, fixed) = self.options, self.working_values()
        share = None if self.share is None else self.share * self.target.weights
        nonnegative = np.asarray(self.estimator.nonnegative)
        working = WorkingModel._make(
            [self.terms.design(), self.terms.contrast(), share, given, nonnegative, fixed, None]
        )
        formula = Formula(options, self.truth.rows, working)
        if "effect_sd" in self.varied:
            formula = formula.at(
                {name: np.asarray(1.0 * self.truth[name]) for name in ("effect_sd", "effect_correlation")}
            )
        return formula if self.counts is None else formula.weighted(np.array(self.counts, float))

    def at_points(self, points: Parameters) -> Formula:
        """With a last axis: of the points where they vary, and of length 1 elsewhere.

        Unequal sizes keep their ratios about each `size`, and control means their trend about each `control_mean`.
        """
        formula, truth, values = jax.tree.map(lambda leaf: leaf[..., None], self.formula), self.truth, dict(points)
        own = formula.rows.values
        if "size" in points:
            values["size"] = own["size"] / truth.mean_size * points["size"]
        if "control_mean" in points:
            values["control_mean"] = own["control_mean"] - np.mean(truth["control_mean"]) + points["control_mean"]
        if "effect" in points:
            values["effect"] = self.target.effects_at(points["effect"])
        if "clusters" in points:
            weight = np.outer(truth.plan_counts(truth.identical.counts), values.pop("clusters")) / truth.clusters
            formula = formula.weighted(weight)
        return formula.at(values)

    def for_slopes(self, lists: Iterable[str]) -> Self:
        """A change in one value of these lists, or in a dispersion, may take the truth out of the analysis's model."""
        dispersed = "dispersion" in self.truth.values and not self.estimator.has_dispersion
        ranges = {
            name: (np.min(self.truth[name]), np.max(self.truth[name])) for name in [*lists, *["dispersion"] * dispersed]
        }
        return replace(self, varied=ranges)

    @property
    def fewest_clusters(self) -> int:
        return self.planned_test.fewest_clusters(*self.terms.counted)

    def test_for(self, clusters: Any, estimated_dof: Any = None) -> Test:
        return self.planned_test.sized(clusters, *self.terms.counted, estimated_dof)

    @cached_property
    def test(self) -> Test:
        dof: Any = self.forecast.dof if self.estimator.dof_rule else None
        return self.test_for(self.clusters, dof and float(dof))

    def traceable_test_for(self, clusters: Any) -> PlannedTest:
        test = self.test_for(clusters)
        fixed = () if test.estimates_dof else (None if test.dof is None else 1.0 * test.dof, test.critical)
        return PlannedTest(type(test), self.both_tails, test.hypothesis, *fixed)

    def checked(self, found: Forecast) -> Forecast:
        if all(np.isfinite(part).all() for part in jax.tree.leaves(found)) and np.all(found.variance > 0):
            return found
        if self.working is not None and self.formula.iterates:
            check_design_estimable(self.truth, self.working)
        raise SwjaxError(
            "The variance of the effect could not be computed: the inputs are too close to the edge of their valid "
            "region. Move the correlations away from 1, or the means away from their limits."
        )

    @cached_property
    def forecast(self) -> Forecast:
        return self.checked(self.formula.forecast())

    def sandwiches(self, values: Parameters) -> tuple[dict[str, Any], dict[str, Any]]:
        """By name, each one's degrees of freedom, and the ratio of its standard error to the true one."""
        formula = self.formula.at(values).with_options(error=every_sandwich, estimates_dof=False)
        return self.checked(formula.forecast())[2:]  # type: ignore[return-value]

    @property
    def variance(self) -> float:
        return float(self.forecast.variance)

    @property
    def expected_effect(self) -> float:
        """The value that the estimate tends to."""
        return float(self.forecast.effect)

    def power_of(self, found: Forecast, test: Test) -> float:
        numbers = (None if part is None else float(part) for part in found._replace(dof=test.dof))
        return float(power_of_forecast(self.both_tails, test.hypothesis, Forecast._make(numbers), test.critical))

    @cached_property
    def power(self) -> float:
        test = self.test  # Too few clusters are an error before any work.
        return self.power_of(self.forecast, test)

    def slopes(self) -> dict[str, Floats]:
        """Those of the power, in the values of the truth's `rows`. A cohort has one in dropout even without any."""
        formula = self.for_slopes(["control_mean"]).formula
        dropout = {"dropout": np.asarray(self.truth["dropout"], float)} if self.truth.structure.cohort else {}
        return formula.at(dropout).slopes(self.traceable_test_for(self.clusters))

    def power_at(self, values: Parameters) -> Array:
        """At traced values of all the truth's `parameters`. It is NaN where they are not possible."""
        lists = [name for name in ("ramp", "control_mean") if np.ndim(self.truth[name])]
        # The truth may move away from a value that the analysis holds.
        held = [name for name in self.estimator.fixed if self.truth.structure.in_sds and name in self.truth.values]
        return _traced_power(self.for_slopes(lists + held), values)


@partial(jax.jit, static_argnums=0)
def _traced_power(model: Model, values: Parameters) -> Array:
    truth = model.truth
    with outside_any_trace():
        own, test = model.formula.working, model.traceable_test_for(model.clusters)
    working = jax.tree.map(jnp.asarray, own._replace(design=own.design[truth.kinds.which]))
    formula, valid = Formula(model.options, truth.by_cluster(values), working), truth.allows(values)
    formula.check_size()
    if model.working is None:  # The formula then takes the estimates to reach the truth.
        valid &= jnp.logical_not(model.forbids(values))
        for name in model.unfitted_terms:
            valid &= values[name] == 0
    return where_valid(valid, formula.power(test), values)
