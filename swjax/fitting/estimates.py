"""What a fit estimates, in the user's units, and each estimand with its interval and p-value."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..core.covariance.random_terms import TERMS, RandomTerms
from ..core.covariance.structures import Structure
from ..core.data.groups import RowPlaces
from ..core.means.averaging import average_mean
from ..core.means.mean_model import predictors
from ..core.solvers.problem import Estimate, Problem, Status
from ..core.solvers.sandwich import VARIANCES, average_covariance, by_name
from ..core.solvers.solution import Solution
from ..estimators.estimator import STANDARD_ERRORS, Estimator
from ..hypothesis_tests.wald import Fitted, Test
from ..messages.report import Block, Reported, labelled
from ..runtime.bridge import numpy_kernel
from ..schedules.allocations import Allocations
from ..trial.analysis import Analysis, resolve
from ..trial.correlations import CORRELATIONS, Correlation
from ..trial.random_effects import RandomEffects
from .engine import Engine, estimates_correlation
from .terms import Terms

_SMALLEST_SHOWN = 1e-15
SOME_RELIANCE = 1e-6
_NEARLY_ZERO = 2e-6  # With true times, the core keeps a decay rate just above 0.
_components = numpy_kernel(Structure.named_variances, static=1, work="small")


@dataclass(frozen=True, repr=False)
class Contrast(Reported):
    """A weighted sum of a fit's coefficients, as `Fit.contrast` returns it.

    Attributes:
        effect: The estimate, on the scale of the link.
        standard_error: Its standard error, by the fit's variance.
        interval: The lower and the upper end of its confidence interval.
        p_value: The two-sided p-value of the hypothesis that it is 0.
        dof: The degrees of freedom of the t test, or None for the z test.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> sw.fit(sw.simulate(trial, seed=1)).contrast({4: 1, 1: -1}).dof
        13
    """

    effect: float
    standard_error: float
    interval: tuple[float, float]
    p_value: float
    _analysis: Analysis
    _test: Test

    @property
    def dof(self) -> float | None:
        return self._test.dof

    def _blocks(self) -> list[Block]:
        return [labelled(f"Contrast {estimate_text(self)}", [inference_line(self, str(self._test))])]

    def _values(self) -> dict[str, Any]:
        return {
            "effect": self.effect,
            "standard_error": self.standard_error,
            "interval": finite_or_none(self.interval),
            "p_value": self.p_value,
            "variance": self._analysis.variance,
            **self._test.to_dict(),
        }


def finite_or_none(values: Any) -> list[float | None]:
    return [float(value) if np.isfinite(value) else None for value in values]


def contrast_row(contrast: Contrast) -> dict[str, float]:
    """For a table."""
    lower, upper = contrast.interval
    errors = {"standard_error": contrast.standard_error, "lower": lower, "upper": upper}
    return {"effect": contrast.effect, **errors, "p_value": contrast.p_value}


def p_number(p_value: float) -> str:
    return f"< {_SMALLEST_SHOWN:g}" if p_value < _SMALLEST_SHOWN else f"{p_value:.3g}"


def p_text(p_value: float) -> str:
    return f"p {'' if p_value < _SMALLEST_SHOWN else '= '}{p_number(p_value)}"


def level_text(test: Test) -> str:
    return f"{100 * (1 - test.hypothesis.two_sided_alpha):g}%"


def interval_text(estimate: float, interval: Any, test: Test) -> str:
    return f"{estimate:.4g} ({level_text(test)} interval {interval[0]:.4g} to {interval[1]:.4g})"


def estimate_text(contrast: Contrast) -> str:
    return f"{interval_text(contrast.effect, contrast.interval, contrast._test)}, {p_text(contrast.p_value)}"


def inference_line(contrast: Contrast, test: str) -> tuple[str, str]:
    return "inference", f"{resolve(contrast._analysis).estimator.error_label} {contrast.standard_error:.4g}; {test}"


def average_means(problem: Problem, estimate: Estimate, predictor: Array, treatment: Array | float) -> Array:
    """Each row's mean, over any fitted random effects that act through a link."""
    family, terms, variance = problem.estimator.family, problem.estimator.structure, None
    if problem.solver.conditional and isinstance(terms, RandomTerms):
        variance = terms.components(estimate.gamma).under(jnp.asarray(treatment))
    harmless = family.link(jnp.asarray(0.5))
    return average_mean(family, jnp.where(problem.groups.counts > 0, predictor, harmless), variance)


class Arms(NamedTuple):
    """Conditions under which every row of a fit could have been."""

    of_others: Any
    """(A, p, p): what each makes of the coefficients, without those of the treatment columns."""
    effects: Any
    """(A, p): the weights of those in its predictor."""
    mixing: Any
    """As in `MeanTerms.arms`."""

    @classmethod
    def of(cls, terms: Terms, *, modified: bool) -> Self:
        """Unless they are `modified`, the treated conditions have the effect at the modifiers' reference."""
        (columns, mixing), size = terms.mean.arms, len(terms.labels)
        effects, others = np.zeros((len(columns), size)), np.tile(np.eye(size), (len(columns), 1, 1))
        effects[:, terms.treatment], others[:, terms.treatment] = columns, 0
        for place, given, name in terms.products:
            others[:, place] = 0
            others[:, terms.labels.index(name), place] = modified * columns @ (terms.mean.owners == given)
        return cls(others, effects, mixing)

    def totals(self, problem: Problem, estimate: Estimate) -> tuple[Array, Array]:
        """Each condition's expected total in each period, and the people or the person-time behind it."""
        counts, offset = problem.groups.counts * problem.groups.bundle_weight[:, None, None], problem.mean.offset

        def total(arm: tuple[Array, Array]) -> Array:
            predictor = predictors(problem.mean, arm[0] @ estimate.theta) + arm[1] @ estimate.theta
            return jnp.sum(counts * average_means(problem, estimate, predictor, 1.0 * arm[1].any()), axis=(0, 1))

        time = counts * (1 if offset is None else jnp.exp(offset))
        return jax.lax.map(total, (self.of_others, self.effects)), time.sum(axis=(0, 1))


def marginal_effect(problem: Problem, estimate: Estimate, arms: Arms, size: Array) -> Array:
    """The difference on the link's scale, if all rows had an effect and if none had, on average over the periods."""
    totals, time = arms.totals(problem, estimate)
    means = jnp.where(time > 0, totals / jnp.where(time > 0, time, 1), 0.5)
    return size * (arms.mixing[1] - arms.mixing[0]) @ problem.estimator.family.link(means).mean(axis=1, where=time > 0)


class Estimand(NamedTuple):
    """A function of the coefficients, at their estimates."""

    value: float
    contrast: np.ndarray
    """Its gradient, which gives its standard error by the delta method."""


@cache
def _with_gradient(function: Callable[..., Array]) -> Callable[..., Any]:
    def linearised(problem: Problem, estimate: Estimate, *arguments: Any) -> tuple[Array, Array]:
        def twice(theta: Array) -> tuple[Array, Array]:
            return (found := function(problem, estimate._replace(theta=theta), *arguments)), found

        return jax.jacrev(twice, has_aux=True)(estimate.theta)[::-1]

    return linearised


@dataclass(frozen=True, eq=False)
class Estimates:
    estimator: Estimator
    """The one that was fitted. Another analysis of the fit may differ in its standard error."""
    engine: Engine
    terms: Terms
    level: float
    """What the engine's linear predictor leaves out."""
    time_unit: float | None
    """The typical gap between periods, when their true times were given."""
    means_alone: int | None
    """The number of rows, if they are means without SDs and the dispersion is estimated from them."""
    allocations: Allocations
    seed: int
    rows: RowPlaces
    likelihood_constant: float = 0.0

    @property
    def fitted(self) -> Fitted:
        return Fitted(self.allocations, self.seed, bool(self.terms.modifiers), self.engine.null_scores)

    @property
    def structure(self) -> Structure:
        return self.engine.estimator.structure

    @cached_property
    def solution(self) -> Solution:
        found: Any = self.engine.solution()
        if self.means_alone is not None:  # Only the rows, and not their people, have residuals.
            groups, parameters = self.engine.groups, len(self.terms.labels)
            people = np.sum(groups.counts.sum(axis=(1, 2)) * groups.bundle_weight)
            scale = (people - parameters) / max(self.means_alone - parameters, 1)
            covariances = np.concatenate([found.covariances[:1] * scale, found.covariances[1:]])
            found = found._replace(dispersion=found.dispersion * scale, covariances=covariances)
        return found._replace(coefficients=found.coefficients + self.level * self.terms.constant)

    @property
    def converged(self) -> bool:
        return bool(self.solution.status <= Status.BOUNDARY)

    @property
    def on_boundary(self) -> bool:
        return bool(self.solution.status == Status.BOUNDARY)

    @cached_property
    def without_negatives(self) -> Self:
        """The fit under `nonnegative=True`."""
        bounded = replace(self.estimator, nonnegative=True, fixed={})
        if not bounded.forbids(self.structure, self.solution.correlation.tolist()):
            return self
        return replace(self, estimator=bounded, engine=self.engine.with_estimator(nonnegative=True))

    def for_analysis(self, analysis: Analysis) -> Self:
        """Kenward and Roger's rule is part of the estimator, since it changes the model-based covariance."""
        adjusted = resolve(analysis).estimator.equations(self.structure, self.engine.estimator.family).kenward_roger
        same = adjusted == self.engine.estimator.kenward_roger
        return self if same else replace(self, engine=self.engine.with_estimator(kenward_roger=adjusted))

    @property
    def held_at_zero(self) -> list[str]:
        """The components that would have been negative. One that the fixed parameters settle does not count."""
        structure, fixed, lowest = self.structure, self.engine.estimator.fixed, self.estimator.lowest

        def named(parameters: Any) -> dict[str, float]:
            shares = {} if lowest(is_rate=False) else _components(structure, parameters, 1.0)
            found = {f"{name.replace('_', '-')} variance": share for name, share in shares.items()}
            return found | (
                {"decay rate": parameters[-1]} if structure.decay_rates and not lowest(is_rate=True) else {}
            )

        if not self.on_boundary:
            return []
        if structure.in_sds:
            words = {name: f"{term.replace('_', '-')} variance" for term, name in TERMS.items()}
            words |= {} if lowest(is_rate=True) else {"rho": "decay rate"}
            return [words[name] for name, value in self._free.items() if name in words and value < _NEARLY_ZERO]
        settled = named(np.full(len(structure.parameters), np.nan) if fixed is None else fixed)
        found = named(self.solution.correlation)
        return [name for name, share in found.items() if share < _NEARLY_ZERO and np.isnan(settled[name])]

    @property
    def _free(self) -> dict[str, float]:
        found = zip(self.structure.parameters, self.solution.correlation.tolist(), strict=True)
        return {name: value for name, value in found if name not in self.estimator.fixed}

    @property
    def terms_at_one(self) -> dict[str, int]:
        """The correlations of random effects that are estimated at 1 or -1."""
        names = ("rho", "effect_correlation") if self.structure.in_sds else ()
        return {name: round(value) for name, value in self._free.items() if name in names and abs(value) > 1 - 1e-12}

    @property
    def dispersion(self) -> float:
        """For a continuous outcome, its total variance under control."""
        if not self.structure.in_sds or not self.engine.estimator.family.continuous:
            return float(self.solution.dispersion)
        sds = (sd for name, sd in self.correlation.parameters.items() if name != "rho")
        return float(self.solution.dispersion) + sum(sd**2 for sd in sds)

    @property
    def overdispersion(self) -> float | None:
        return None if self.solution.overdispersion is None else float(self.solution.overdispersion)

    def estimands(self, function: Callable[..., Array], *arguments: Any) -> list[Estimand]:
        """`function(problem, estimate, *arguments)` is pure, and gives a number or a list of them."""
        values, contrasts = self.engine.call(_with_gradient(function), self.engine.state.estimate, *arguments)
        return [*map(Estimand, np.atleast_1d(values).tolist(), np.atleast_2d(contrasts))]

    def linear(self, weights: np.ndarray) -> Estimand:
        """A weighted sum is its own contrast, so nothing need be compiled."""
        return Estimand(float(weights @ self.solution.coefficients), weights)

    @property
    def effect(self) -> Estimand:
        return self.linear(self.terms.contrast)

    @cached_property
    def marginal_effect(self) -> Estimand:
        size = np.maximum(self.terms.mean.exposure_weights, 0).sum() or 1.0
        return self.estimands(marginal_effect, Arms.of(self.terms, modified=False), size)[0]

    @property
    def by_scale(self) -> dict[str, Any]:
        """As a planned trial gives it, for a mixed model with a link."""
        if not any(self.estimator.scope(self.structure)):
            return {}
        effect, marginal = self.effect.value, self.marginal_effect.value
        return {"effect_scale": "conditional", "conditional_effect": effect, "marginal_effect": marginal}

    @property
    def mixed_model(self) -> dict[str, Any]:
        """What a mixed model gives beside the correlations, and None for each under another method."""
        solution: Any = self.solution
        if solution.components is None:
            return {"variance_components": None, "log_likelihood": None}
        components = {name: float(value) for name, value in solution.components.items()}
        if "cluster_decay" in components:
            components["cluster_decay"] = float(self.per_unit_time(solution.correlation)[-1])
        value = float(solution.log_likelihood) + self.likelihood_constant
        return {"variance_components": components, "log_likelihood": value}

    def contrast(self, estimand: Estimand, analysis: Analysis, *, is_effect: bool = False) -> Contrast:
        """By the Wald test, even if the analysis resamples. Its hypothesis is about the effect alone."""
        (estimator, test), (effect, weights), dof = resolve(analysis), estimand, None
        errors = by_name(np.sqrt(np.maximum(np.asarray(self.solution.covariances) @ weights @ weights, 0)))
        if estimator.dof_rule:
            dof = float(by_name(self._dof(weights))[estimator.error.parts[0]])
        error = float(estimator.error.among(errors))
        test = self.terms.sized(test.wald if is_effect else test.of_zero, dof)
        p_value, interval, *_ = test.verdict(effect, error)
        return Contrast(effect, error, interval, p_value, analysis, test)

    def _dof(self, weights: np.ndarray) -> Any:
        if np.count_nonzero(weights) == 1:
            return np.asarray(self.solution.coefficient_dof)[:, np.flatnonzero(weights)[0]]
        return self._solution_for(weights).effect_dof

    def _solution_for(self, weights: np.ndarray) -> Solution:
        return self.solution if np.array_equal(weights, self.terms.contrast) else self.engine.solution_for(weights)

    def reliance(self, weights: np.ndarray) -> float:
        """The share of a contrast's variance that rests on clusters of leverage 1."""
        if np.max(self.solution.reliance) < SOME_RELIANCE:
            return 0.0
        return float(np.sum(np.asarray(self._solution_for(weights).effect_reliance)))

    def coefficient_table(self, analysis: Analysis) -> pd.DataFrame:
        rows = [
            contrast_row(self.contrast(self.linear(weights), analysis)) for weights in np.eye(len(self.terms.labels))
        ]
        return pd.DataFrame(rows, self.terms.labels).rename(columns={"effect": "estimate"})

    @property
    def standard_errors(self) -> pd.DataFrame:
        variances = np.diagonal(self.solution.covariances, axis1=1, axis2=2)
        return pd.DataFrame(np.sqrt(variances).T, self.terms.labels, list(VARIANCES))

    def covariance(self, variance: str) -> np.ndarray:
        named = by_name(np.asarray(self.solution.covariances))
        return average_covariance([named[part] for part in STANDARD_ERRORS[variance].parts])

    def per_unit_time(self, parameters: Any) -> np.ndarray:
        parameters = np.array(parameters)
        if self.time_unit is not None and self.structure.decay_rates:
            parameters[..., -1] **= 1 / self.time_unit
        return parameters

    @property
    def refits(self) -> np.ndarray:
        """The jackknife's estimates of the correlation."""
        if not estimates_correlation(self.engine.estimator):
            return self.per_unit_time(np.tile(self.solution.correlation, (self.engine.clusters, 1)))
        return self.per_unit_time(self.engine.refits.correlations)

    @property
    def correlation(self) -> Correlation:
        values = self.per_unit_time(self.solution.correlation).tolist()
        if not self.structure.in_sds:
            return CORRELATIONS[self.structure.name](*values)
        named = zip(self.structure.parameters, values, strict=True)
        return RandomEffects(**{name: value for name, value in named if not name.startswith("effect_")})
