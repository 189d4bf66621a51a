"""A fitted trial, with the observed and the fitted mean of each cell."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..core.means.mean_model import predictors
from ..core.solvers.problem import Estimate, Problem
from ..core.solvers.profile import correlation_information
from ..estimators.estimator import STANDARD_ERRORS
from ..files.records.records import Records
from ..messages.errors import check_choice, warn
from ..messages.report import Block, Reported, as_text
from ..schedules.allocations import find_sequences
from ..trial.analysis import Analysis, Dof, TestName, VarianceName, named_test, overridden, variance_of
from ..trial.correlations import Correlation
from .correlation_intervals import correlation_intervals
from .effect_curve import constant_effect_test, curve_record, effect_curve
from .effects import effects_of, effects_table
from .estimates import Contrast, Estimates, average_means, contrast_row, finite_or_none
from .iccs import iccs
from .inference import Inference, checked_contrast, effect_ratio, infer
from .joint_tests import JointTest, treatments_record, treatments_test
from .subgroups import Source, Subgroups, subgroups_of
from .summary import DataDescription, DataRead, correlation_notes, report_blocks
from .terms import named_weights


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Reported):
    """The result of `fit`. Print it for a report.

    Attributes:
        data: The numbers of clusters, periods, people and observations, and of the rows read and dropped.
            Without a column of individuals, each observation counts as a person.
        warnings: What the fit warned of.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> fit = sw.fit(sw.simulate(trial, seed=1))
        >>> fit.data.people, fit.dof, fit.using(test="z").p_value < fit.p_value
        (330, 13, True)
    """

    data: DataRead
    _described: DataDescription
    _estimates: Estimates
    _inference: Inference
    _records: Records
    _source: Source

    @property
    def effect(self) -> float:
        """The estimate of the analysis's estimand, on the scale of the link."""
        return self._inference.effect.effect

    @property
    def standard_error(self) -> float:
        """The effect's standard error, by the chosen variance."""
        return self._inference.effect.standard_error

    @property
    def interval(self) -> tuple[float, float]:
        """The effects that the chosen test does not reject, when it is two-sided."""
        return self._inference.effect.interval

    @property
    def p_value(self) -> float:
        """The p-value of the chosen test and hypothesis."""
        return self._inference.effect.p_value

    @property
    def ratio(self) -> dict[str, Any] | None:
        """The odds, risk or rate ratio with its interval, where the link gives one."""
        return effect_ratio(self._estimates, self._inference.effect)

    @property
    def variance(self) -> VarianceName:
        """The name of the variance behind `standard_error`."""
        return variance_of(self._inference.analysis)

    @property
    def analysis(self) -> Analysis:
        """The analysis that was run, with the test that was chosen."""
        return self._inference.analysis

    @property
    def dof(self) -> float | None:
        """The degrees of freedom of the t test. The other tests have None."""
        return None if self._inference.test.resamples else self._inference.test.dof

    @property
    def coefficients(self) -> pd.Series:
        """The terms of time, then each treatment or each exposure time, then the covariates."""
        return pd.Series(self._estimates.solution.coefficients, self._estimates.terms.labels, name="estimate")

    @property
    def standard_errors(self) -> pd.DataFrame:
        """One row a coefficient, and one column for each of the five variances."""
        return self._estimates.standard_errors

    def covariance(self, variance: VarianceName | None = None) -> pd.DataFrame:
        """The coefficients' covariance. For "average" it is BC1 plus BC2, scaled to the average standard errors."""
        check_choice("variance", variance or self.variance, STANDARD_ERRORS)
        labels = self._estimates.terms.labels
        return pd.DataFrame(self._estimates.covariance(variance or self.variance), labels, labels)

    @property
    def correlation(self) -> Correlation:
        """The estimated correlation, ready for a `Trial`. With `random=` or "laplace", it is `RandomEffects`."""
        return self._estimates.correlation

    @property
    def first_stage(self) -> dict[str, float]:
        """The first-stage estimates of quasi-least squares, which are not consistent. A likelihood has one stage."""
        values = self._estimates.per_unit_time(self._estimates.solution.first_stage).tolist()
        return dict(zip(self._estimates.structure.parameters, values, strict=True))

    @property
    def dispersion(self) -> float:
        """For a continuous outcome, this is its total variance."""
        return self._estimates.dispersion

    @property
    def overdispersion(self) -> float | None:
        """The k of a negative binomial outcome, whose variance is mu + k mu^2. Other families have None."""
        return self._estimates.overdispersion

    @property
    def method(self) -> str:
        """How the correlation was estimated."""
        return self._inference.analysis.method

    @property
    def converged(self) -> bool:
        """Whether the iteration reached its end."""
        return self._estimates.converged

    @property
    def on_boundary(self) -> bool:
        """Whether the correlation is at the edge of its valid region, or a variance component is held at 0."""
        return self._estimates.on_boundary

    @property
    def cic(self) -> float:
        """The correlation information criterion of Hin and Wang (2009), with BC0. Smaller is better."""
        engine, sandwich = self._estimates.engine, self._estimates.covariance("bc0")
        return float(engine.call(correlation_information, engine.state.estimate, sandwich, self.dispersion))

    def using(
        self,
        *,
        variance: VarianceName | None = None,
        test: TestName | None = None,
        dof: Dof = None,
        alpha: float | None = None,
    ) -> "Fit":
        """The same fit with another variance or test. What is not given stays as it is."""
        analysis = overridden(self._inference.analysis, variance=variance, test=test, dof=dof, alpha=alpha)
        if analysis == self._inference.analysis:
            return self
        estimates = self._estimates.for_analysis(analysis)
        inference = infer(estimates, analysis)
        warn(*(caution for caution in inference.cautions if caution not in self.warnings))
        lasting = (warning for warning in self.warnings if warning not in self._inference.cautions)
        parts: Any = {
            "_estimates": estimates,
            "_inference": inference,
            "_source": replace(self._source, analysis=analysis),
        }
        return replace(self, warnings=(*inference.cautions, *lasting), **parts)

    def contrast(self, weights: Mapping[Any, float]) -> Contrast:
        """A weighted sum of coefficients, such as the effect in a subgroup.

        Args:
            weights: A weight for each coefficient that takes part, by its name in `coefficients`.

        Returns:
            The estimate, with the fit's variance and degrees of freedom. It has a two-sided t or z test of 0.
        """
        vector = named_weights(self._estimates.terms, weights)
        return checked_contrast(self._estimates, self._estimates.linear(vector), self._inference.analysis)

    def effects(self) -> pd.DataFrame:
        """The means under `control` and when `treated`, their `difference` and `ratio`, and a binary `odds_ratio`.

        The means are those if everybody in the fit had had each condition, averaged over any random effects. With
        person-time they are rates. The errors are by the delta method, with the fit's variance and degrees of freedom.
        """
        return effects_table(effects_of(self._estimates, self._inference.analysis))

    def iccs(self) -> pd.DataFrame:
        """The `icc`, and any `cac` and `iac`, with their intervals. They are on the outcome's scale, for `from_icc`.

        Those of a mixed model are for untreated people. A logistic model also gives the latent ones.
        """
        return iccs(self._estimates, self._inference.test.hypothesis.two_sided_alpha)

    def subgroups(self, column: Any) -> Subgroups:
        """The effect in each level of a column, from a fit in which that column modifies the treatment.

        Args:
            column: Any column of the data, of the people or of the clusters.

        Returns:
            Its `to_frame()` has a row for each level. Its `p_value` is that of a joint test of interaction.
        """
        return subgroups_of(self._source, self._records, column)

    def effect_curve(self) -> pd.DataFrame:
        """One row an exposure time: its effect, standard error, Wald interval, p-value and number of clusters."""
        return effect_curve(self._estimates, self._inference.analysis)

    def constant_effect_test(self) -> JointTest:
        """An F test that all exposure times have the same effect, with its `statistic`, `dof` and `p_value`."""
        return constant_effect_test(self._estimates)

    def joint_test(self) -> JointTest:
        """An F test that no treatment has an effect, with its `statistic`, `dof` and `p_value`.

        It uses the small-sample sandwich, unless a mixed model was asked for its own variance.
        """
        return treatments_test(self._estimates, self._inference.analysis)

    def correlation_intervals(self, *, exact: bool = False) -> pd.DataFrame:
        """Intervals for the correlations, by the profile likelihood and the jackknife, and the jackknife's errors.

        The jackknife leaves out one cluster at a time. Where that would take minutes, 20 sets of clusters are left
        out in turn instead, and the summary says so. `exact=True` leaves out each cluster all the same.
        """
        return correlation_intervals(self._estimates, self._inference.test.hypothesis.two_sided_alpha, exact=exact)

    def summary(
        self,
        *,
        jackknife: bool = True,
        variance: VarianceName | None = None,
        test: TestName | None = None,
        dof: Dof = None,
        alpha: float | None = None,
    ) -> str:
        """The report. `jackknife=False` skips the correlations' intervals, and the rest is as in `using`."""
        return as_text(report_parts(self.using(variance=variance, test=test, dof=dof, alpha=alpha), jackknife))

    def _blocks(self) -> Iterator[Block]:
        return report_parts(self, jackknife=True)

    def to_frame(self) -> pd.DataFrame:
        """One row a coefficient, with its interval, its p-value and all five standard errors."""
        frame = self._estimates.coefficient_table(self._inference.analysis)
        weights = self._estimates.terms.contrast
        if not self._estimates.terms.mean.curve and weights[weights != 0].tolist() == [1]:
            frame.iloc[weights.argmax()] = list(contrast_row(self._inference.effect).values())
        errors = self.standard_errors
        return frame.assign(**{name: np.asarray(errors[name]) for name in errors.columns})

    def _values(self) -> dict[str, Any]:
        estimates, analysis, ratio = self._estimates, self._inference.analysis, self.ratio
        family, names = estimates.engine.estimator.family, list(map(str, estimates.terms.labels))
        return {
            **self._inference.to_dict(),
            "ratio": ratio and ratio | {"interval": finite_or_none(ratio["interval"])},
            "coefficients": self.coefficients.set_axis(names).to_dict(),
            "standard_errors": self.standard_errors.set_axis(names).to_dict(),
            **curve_record(estimates, analysis),
            **treatments_record(estimates, analysis),
            "correlation": self.correlation.to_dict(),
            **estimates.mixed_model,
            **estimates.by_scale,
            "dispersion": self.dispersion,
            "overdispersion": self.overdispersion,
            "method": self.method,
            "family": family.name,
            "link": family.link_name,
            "analysis": analysis.to_dict(),
            "named_test": named_test(analysis),
            "converged": self.converged,
            "on_boundary": self.on_boundary,
            "data": self.data._asdict(),
            "notes": [*self._described.notes, *correlation_notes(estimates)],
        }


def report_parts(fit: Fit, jackknife: bool) -> Iterator[Block]:
    """The summary, block by block. The effect comes before the jackknife runs."""
    return report_blocks(fit._described, fit._estimates, fit._inference, fit.warnings, jackknife)


class FittedMeans(NamedTuple):
    """The arrays are (I, T). With person-time, the means are rates."""

    observed: np.ndarray
    """NaN where a cell is not measured, as in `fitted` and `treatment`."""
    fitted: np.ndarray
    weight: np.ndarray
    """The people, or the person-time, of each cell."""
    treatment: np.ndarray
    sequence: np.ndarray
    """(I,): 0 for the sequence that is treated most."""
    period_labels: list[Any]
    quantity: str


def _cell_totals(problem: Problem, estimate: Estimate) -> list[Array]:
    """The sums of the outcomes, of their fitted means, and of the time for which each person counts."""
    groups, offset = problem.groups, problem.mean.offset
    assert offset is not None
    predictor = predictors(problem.mean, estimate.theta)
    treatment = problem.nesting and problem.nesting.treatment
    fitted = average_means(
        problem, estimate, predictor, 0.0 if treatment is None else groups.per_bundle(treatment)[:, None]
    )
    return [
        groups.sum_by_cluster(jnp.sum(groups.counts * each, axis=1)) for each in (groups.mean, fitted, jnp.exp(offset))
    ]


def fitted_means(fit: Fit) -> FittedMeans:
    estimates, described = fit._estimates, fit._described
    engine, schedule = estimates.engine, estimates.terms.schedule
    *totals, weight = (each[: engine.clusters] for each in engine.call(_cell_totals, engine.state.estimate))
    means = [total / np.where(weight > 0, weight, np.nan) for total in totals]
    family = engine.estimator.family
    observed, fitted = (m + estimates.level if family.continuous else m * np.exp(estimates.level) for m in means)

    sequences = find_sequences(estimates.terms.treatments.shares, ~np.isnan(schedule))
    rank = np.argsort(np.argsort(-sequences.columns.sum(axis=(1, 2)), kind="stable"))
    quantity = "Events per unit of person-time" if described.timed else family.distribution.mean_title
    return FittedMeans(observed, fitted, weight, schedule, rank[sequences.observed], described.period_labels, quantity)
