"""The one description of how a trial is analysed."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, NamedTuple, Self, get_args

import numpy as np

from ..core.covariance.random_terms import CORRELATED
from ..core.inference.wald import Hypothesis
from ..estimators.estimator import ESTIMATORS, STANDARD_ERRORS, Estimator
from ..hypothesis_tests.wald import SIDES, TESTS, Test
from ..messages.errors import PROBABILITY, Range, SwjaxError, check_choice, check_number
from ..schedules.mean_choice import MeanChoice
from ..schedules.splines import Spline
from .analysis_fields import (
    HeldValues,
    checked_contrast,
    checked_curve,
    checked_dof,
    checked_estimand,
    checked_fixed,
    checked_random,
    checked_trend,
    checked_working,
    optional_whole,
)
from .correlations import KNOWN, Correlation, StructureLike, fitted_structure
from .design import MOST_PERIODS

MethodName = Literal["maqls", "qls", "reml", "laplace"]
VarianceName = Literal["mb", "bc0", "bc1", "bc2", "bc3", "average"]
TestName = Literal["t", "z", "randomisation", "randomization"]
Alternative = Literal["two-sided", "greater", "less"]
Dof = float | Literal["I-2", "I-(T+1)", "I-p", "satterthwaite", "kenward-roger"] | None
Estimand = Literal["constant", "average"] | int | Sequence[float]
Term = Literal[
    "cluster", "cluster_period", "individual", "subcluster", "subcluster_period", "treatment", "correlated_treatment"
]
Trend = Literal["period", "period_by_stratum", "none", "linear", "quadratic"] | int | Spline

_ONE_SIDED_ALPHA = Range(0, 0.5, meaning="It is one-sided here. Give a proportion, not a percentage.")
PAPER: dict[str, Any] = {"nonnegative": False, "variance": "bc1", "test": "t", "dof": None}
"""The fields that make up a test. If one is given, the others default to these."""
SMALL_SAMPLE: dict[str, Any] = {"nonnegative": True, "variance": "average", "dof": "satterthwaite"}
NAMED_TESTS = {
    "paper": PAPER,
    "small_sample": PAPER | SMALL_SAMPLE,
    "giants": PAPER | SMALL_SAMPLE | {"variance": "bc2"},
}
"""Those that the default chooses from."""
TEST_TITLES = {
    "paper": "the test of Li (2020)",
    "small_sample": "the small-sample test",
    "giants": "the small-sample test for two arms with giant clusters",
}


@dataclass(frozen=True, kw_only=True, repr=False)
class Analysis:
    """How a trial is analysed. Every verb takes it as `analysis=`.

    With none of `variance`, `test`, `dof` and `nonnegative`, each verb chooses the test: that of `Analysis.paper` where
    it holds its level, and otherwise that of `Analysis.small_sample`, with `variance="bc2"` if giant clusters dominate
    a trial of two arms. The choice rests on the schedule, the sizes and the model, and each result names it. If you
    give one of the four, the others are those of the paper.

    Args:
        working: The correlation structure that the analysis assumes. By default it is the true one, and in `fit`
            it is proportional decay if people are measured again, and otherwise nested exchangeable. For planning
            alone, "known" stands for the true covariance of the cluster-period means, as other software assumes.
        random: For a mixed model, its random effects in place of `working`: any of "cluster", "cluster_period",
            "individual", "subcluster", "subcluster_period", and "treatment" or "correlated_treatment". With
            `working="exponential_decay"` too, the cluster's effect decays.
        method: A GEE by quasi-least squares with a matrix adjustment ("maqls") or without it ("qls"), a linear mixed
            model ("reml"), or a mixed model of a binary or count outcome ("laplace").
        nonnegative: Whether to keep every variance component and decay rate at 0 or above.
        fixed: Correlation parameters to hold at given values, such as `{"between_period": 0}`. With `random`
            or "laplace", they have the names of `RandomEffects`, or are "effect_sd". REML can hold an SD only
            at 0. With "correlated_treatment", neither `cluster_sd` nor `effect_sd` can be held.
        variance: The model-based variance ("mb"), the sandwich ("bc0"), one of its bias corrections ("bc1", "bc2",
            "bc3"), or the mean of the BC1 and BC2 standard errors ("average").
        test: The Wald test with the "t" or "z" distribution, or the "randomisation" test.
        dof: The degrees of freedom of the t test: a number, or a rule. For I clusters, T measured periods and p
            coefficients (those of covariates too), the rules are "I-2" (the paper's), "I-(T+1)", "I-p",
            "satterthwaite" and "kenward-roger". The last needs REML, and no free decay rate.
        alpha: The significance level. It is one-sided if the alternative is.
        alternative: "two-sided", or whether the effect is to be shown "greater" or "less" than the margin. A
            one-sided test has the two-sided interval at twice alpha.
        margin: The effect under the null hypothesis, on the scale of the link.
        permutations: How many allocations the randomisation test samples. If there are no more than this, it
            uses all of them. The default is 9,999 in `fit`, and 999 for each simulated trial.
        estimand: "constant" fits one effect. The others fit an effect for each exposure time, and report their
            "average", the effect at one time (a whole number), or a weighted sum (weights from time 1).
        pool_after: Exposure times from this one on share one effect.
        trend: An effect for each "period", one for each period of each stratum ("period_by_stratum"), or a smooth
            trend: "none", "linear", "quadratic", a polynomial's degree, or a `Spline`.
        curve: A `Spline` that the effect follows over exposure time. The default estimand is then "average".
        contrast: With several treatments, their weights in the effect that is tested, such as `{"b": 1, "a": -1}`, or
            one name. The default is the first treatment.

    Examples:
        >>> import swjax as sw
        >>> sw.Analysis(working="exchangeable", alpha=0.01)
        Analysis(working='exchangeable', alpha=0.01)
    """

    working: StructureLike | None = None
    random: Sequence[Term] | None = None
    method: MethodName = "maqls"
    nonnegative: bool | None = None
    fixed: Mapping[str, float] | None = None
    variance: VarianceName | None = None
    test: TestName | None = None
    dof: Dof = None
    alpha: float = 0.05
    alternative: Alternative = "two-sided"
    margin: float = 0.0
    permutations: int | None = None
    estimand: Estimand = "constant"
    pool_after: int | None = None
    trend: Trend = "period"
    curve: Spline | None = None
    contrast: Mapping[str, float] | str | None = None

    def __post_init__(self) -> None:
        given = {name: value for name in PAPER if (value := getattr(self, name)) is not None}
        nonnegative, variance, test, _ = (PAPER | given).values()
        test = str(test).replace("randomiz", "randomis")
        alternative = str(self.alternative).replace("_", "-")
        check_choice("method", self.method, ESTIMATORS)
        check_choice("variance", variance, STANDARD_ERRORS)
        check_choice("test", test, TESTS)
        check_choice("alternative", alternative, SIDES)
        if not isinstance(nonnegative, bool | np.bool_):
            raise SwjaxError(f"nonnegative must be True or False, not {nonnegative!r:.60}.")
        estimand = checked_estimand(self.estimand)
        checked = {
            "working": checked_working(self.working),
            "random": checked_random(self.random),
            "fixed": checked_fixed(self.fixed),
            "dof": checked_dof(self.dof, test),
            "alpha": check_number("alpha", self.alpha, _ONE_SIDED_ALPHA if SIDES[alternative] else PROBABILITY),
            "alternative": alternative,
            "margin": check_number("margin", self.margin),
            "permutations": optional_whole("permutations", self.permutations, 1_000_000),
            "estimand": "average" if self.curve and estimand == "constant" else estimand,
            "pool_after": optional_whole("pool_after", self.pool_after, MOST_PERIODS),
            "trend": checked_trend(self.trend, get_args(get_args(Trend)[0])),
            "curve": checked_curve(self.curve),
            "contrast": checked_contrast(self.contrast),
        }
        if given:
            checked |= {"nonnegative": bool(nonnegative), "variance": variance, "test": test}
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.permutations is not None and "permutations" not in TESTS[test].options:
            raise SwjaxError("permutations= is for the randomisation test. Add test='randomisation', or leave it out.")
        _check_random_part(self)

    @classmethod
    def paper(cls, **fields: Any) -> Self:
        """The test of Li (2020), whatever the trial. With few clusters, or unequal ones, it rejects too often.

        Args:
            **fields: Any other fields of `Analysis`.

        Returns:
            An analysis with `variance="bc1"`, the t test on I - 2 degrees of freedom, and no limit on the sign of a
            correlation.

        Examples:
            >>> import swjax as sw
            >>> sw.Analysis.paper(alpha=0.01)
            Analysis.paper(alpha=0.01)
        """
        return cls(**PAPER | fields)

    @classmethod
    def small_sample(cls, **fields: Any) -> Self:
        """The analysis whose test holds its level with few clusters of unequal size.

        Args:
            **fields: Any other fields of `Analysis`.

        Returns:
            An analysis with `nonnegative=True`, `variance="average"` and `dof="satterthwaite"`.

        Examples:
            >>> import swjax as sw
            >>> sw.Analysis.small_sample(trend="linear")
            Analysis(nonnegative=True, variance='average', dof='satterthwaite', trend='linear')
        """
        return cls(**SMALL_SAMPLE | fields)

    def to_dict(self) -> dict[str, Any]:
        """Every field, as plain Python values."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return fields | {
            "working": self.working.to_dict() if isinstance(self.working, Correlation) else self.working,
            "random": self.random and list(self.random),
            **{name: dict(value) for name, value in fields.items() if isinstance(value, Mapping)},
            **{name: str(value) for name, value in fields.items() if isinstance(value, Spline)},
            "estimand": list(self.estimand) if isinstance(self.estimand, tuple) else self.estimand,
        }

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={getattr(self, name)!r}" for name in changed_fields(self))
        return f"Analysis{'.paper' * (named_test(self) == 'paper')}({fields})"


def as_fitted(analysis: Analysis) -> Analysis:
    """As `fit` runs it, which estimates a working structure even if its values were given."""
    working: Any = analysis.working and fitted_structure("working", analysis.working).name
    return dataclasses.replace(analysis, working=working)


class Resolved(NamedTuple):
    estimator: Estimator
    test: Test


@lru_cache(maxsize=256)
def resolve(analysis: Analysis) -> Resolved:
    """The two parts that an analysis stands for. Ask them, and compare no name of a method, a variance or a test."""
    hypothesis = Hypothesis(SIDES[analysis.alternative], analysis.margin, analysis.alpha)
    # Until a test is chosen, the paper's stands in for it.
    test = TESTS[analysis.test or PAPER["test"]](hypothesis, analysis.dof, analysis.permutations)
    estimator = ESTIMATORS[analysis.method](
        analysis.method,
        MeanChoice._make(getattr(analysis, name) for name in MeanChoice._fields),
        STANDARD_ERRORS[variance_of(analysis)],
        test.rule if test.estimates_dof else None,
        bool(analysis.nonnegative),
        analysis.fixed or HeldValues({}),
    )
    return Resolved(estimator, test)


def changed_fields(analysis: Analysis) -> list[str]:
    """The names of the fields that differ from their defaults, and from the paper's."""
    usual = {
        field.name: (field.default, PAPER.get(field.name, field.default)) for field in dataclasses.fields(analysis)
    }
    return [name for name, values in usual.items() if getattr(analysis, name) not in values]


def variance_of(analysis: Analysis) -> VarianceName:
    return analysis.variance or PAPER["variance"]


def named_test(analysis: Analysis) -> str | None:
    """Its key in `TEST_TITLES`, if it is one of the tests that the default chooses from."""
    fields = {name: getattr(analysis, name) for name in PAPER}
    return next((name for name, test in NAMED_TESTS.items() if fields == test), None)


def named_test_line(analysis: Analysis) -> tuple[str, str]:
    """For a report."""
    return "test name", TEST_TITLES.get(named_test(analysis) or "", "")


def overridden(analysis: Analysis | None, **keywords: Any) -> Analysis:
    """A verb's `analysis=` with its other keywords laid over it. A keyword of None was not given."""
    if not isinstance(analysis, Analysis | None):
        raise SwjaxError(f"analysis must be such as Analysis(test='z'), not {analysis!r:.60}.")
    given = {name: value for name, value in keywords.items() if value is not None}
    if kind := TESTS.get(str(given.get("test"))):  # The other options belonged to the test that is being replaced.
        given = {name: None for name in ("dof", "permutations") if name not in kind.options} | given
    if analysis and analysis.dof == "satterthwaite" and given.get("variance") == "mb":
        has_rule = ESTIMATORS.get(given.get("method", analysis.method), Estimator).has_model_based_dof
        given = given if has_rule else {"dof": None} | given  # That rule belonged to the sandwich.
    if "working" in given or "random" in given:  # Each takes the place of the other.
        given = {"working": None, "random": None} | given
    if analysis is None:
        return Analysis(**given)
    return dataclasses.replace(analysis, **given) if given else analysis


def _check_random_part(analysis: Analysis) -> None:
    estimator, working, random = resolve(analysis).estimator, analysis.working, analysis.random
    if random and not estimator.mixed:
        raise SwjaxError(
            "random= lists the random effects of a mixed model, and a GEE has none. Add method='reml' for a continuous "
            "outcome, or method='laplace' for a binary or count outcome."
        )
    if random and working and (working != "exponential_decay" or "cluster" not in random or CORRELATED in random):
        raise SwjaxError(
            "random= takes the place of working=, so give only one of them. The one exception is "
            "working='exponential_decay', which lets the effect 'cluster' decay if nothing is correlated with it."
        )
    if working is None or working == KNOWN:
        return
    named = working.structure if isinstance(working, Correlation) else fitted_structure("working", working)
    if estimator.structure_for(named) is not named and isinstance(working, Correlation) and working.parameters:
        raise SwjaxError(
            "This model has SDs on the scale of the link, and not correlations. Give only the structure's name, "
            f"working={named.name!r}. To hold an SD, use fixed={{'cluster_sd': 0.3}}."
        )
