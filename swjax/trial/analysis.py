"""The one description of how a trial is analysed."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, NamedTuple, Self, get_args

import numpy as np

from ..core.fitting.methods import METHODS
from ..core.hypothesis_tests.hypothesis import Hypothesis
from ..core.model.random_terms import CORRELATED, RANDOM_EFFECTS, TERMS
from ..estimators.estimator import ESTIMATED_DOF, ESTIMATORS, Estimator
from ..estimators.mean_terms import MeanChoice
from ..estimators.standard_errors import STANDARD_ERRORS
from ..hypothesis_tests.wald import COUNTING_RULES, SIDES, TESTS, Test
from ..support.checks import (
    CLOSED_CORRELATION,
    FINITE,
    PROBABILITY,
    STANDARD_DEVIATION,
    Range,
    check_number,
    check_range,
    check_whole,
)
from ..support.errors import SwjaxError, check_choice, warn
from .correlations import Correlation, StructureLike, fitted_structure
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
Trend = Literal["period", "period_by_stratum", "none", "linear", "quadratic"] | int

_DOF_RANGE = Range(0, 1e7, includes_high=True, meaning='For infinite degrees of freedom use test="z".')
_ONE_SIDED_ALPHA = Range(0, 0.5, meaning="It is one-sided here. Give a proportion, not a percentage.")
_DOF_SPELLINGS = {
    **{rule.lower(): rule for rule in (*COUNTING_RULES, *ESTIMATED_DOF)},
    "i-t-1": "I-(T+1)",
    "kenwardroger": "kenward-roger",
}
_PARAMETERS = ("tau", "rho", "between_period", "within_individual")
_HELD_RANGES = dict.fromkeys(_PARAMETERS, CLOSED_CORRELATION) | dict.fromkeys(TERMS.values(), STANDARD_DEVIATION)
SMALL_SAMPLE: dict[str, Any] = {"nonnegative": True, "variance": "average", "dof": "satterthwaite"}


class _Fixed(Mapping[str, float]):
    """A mapping that can be hashed and pickled."""

    def __init__(self, values: Mapping[str, float]) -> None:
        self._values = dict(sorted(values.items()))

    def __getitem__(self, name: str) -> float:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(tuple(self._values.items()))

    def __repr__(self) -> str:
        return repr(self._values)


@dataclass(frozen=True, kw_only=True, repr=False)
class Analysis:
    """How a trial is analysed. Every verb takes it as `analysis=`. The defaults are the analysis of Li (2020).

    Args:
        working: The correlation structure that the analysis assumes. By default it is the true one, and in `fit`
            it is proportional decay, or nested exchangeable for "laplace".
        random: For a mixed model, its random effects in place of `working`: any of "cluster", "cluster_period",
            "individual", "subcluster", "subcluster_period", and "treatment" or "correlated_treatment". With
            `working="exponential_decay"` too, the cluster's effect decays.
        method: A GEE by quasi-least squares with a matrix adjustment ("maqls") or without it ("qls"), a linear mixed
            model ("reml"), or a logistic or Poisson mixed model ("laplace").
        nonnegative: Whether to keep every variance component and decay rate at 0 or above.
        fixed: Correlation parameters to hold at given values, such as `{"between_period": 0}`. With `random`
            or "laplace", they have the names of `RandomEffects`, or are "effect_sd".
        variance: The model-based variance ("mb"), the sandwich ("bc0"), one of its bias corrections ("bc1", "bc2",
            "bc3"), or the mean of the BC1 and BC2 standard errors ("average").
        test: The Wald test with the "t" or "z" distribution, or the "randomisation" test.
        dof: The degrees of freedom of the t test: a number, or a rule. The default is the number of clusters
            minus 2.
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
            trend: "none", "linear", "quadratic" or a polynomial's degree.

    Examples:
        >>> import swjax as sw
        >>> sw.Analysis(working="exchangeable", alpha=0.01)
        Analysis(working='exchangeable', alpha=0.01)
    """

    working: StructureLike | None = None
    random: Sequence[Term] | None = None
    method: MethodName = "maqls"
    nonnegative: bool = False
    fixed: Mapping[str, float] | None = None
    variance: VarianceName = "bc1"
    test: TestName = "t"
    dof: Dof = None
    alpha: float = 0.05
    alternative: Alternative = "two-sided"
    margin: float = 0.0
    permutations: int | None = None
    estimand: Estimand = "constant"
    pool_after: int | None = None
    trend: Trend = "period"

    def __post_init__(self) -> None:
        test = str(self.test).replace("randomiz", "randomis")
        alternative = str(self.alternative).replace("_", "-")
        check_choice("method", self.method, ESTIMATORS | METHODS)
        check_choice("variance", self.variance, STANDARD_ERRORS)
        check_choice("test", test, TESTS)
        check_choice("alternative", alternative, SIDES)
        if not isinstance(self.nonnegative, bool | np.bool_):
            raise SwjaxError(f"nonnegative must be True or False, not {self.nonnegative!r:.60}.")
        checked = {
            "working": _checked_working(self.working),
            "random": _checked_random(self.random),
            "nonnegative": bool(self.nonnegative),
            "fixed": _checked_fixed(self.fixed),
            "test": test,
            "dof": _checked_dof(self.dof, test),
            "alpha": check_number("alpha", self.alpha, _ONE_SIDED_ALPHA if SIDES[alternative] else PROBABILITY),
            "alternative": alternative,
            "margin": check_number("margin", self.margin),
            "permutations": _optional_whole("permutations", self.permutations, 1_000_000),
            "estimand": _checked_estimand(self.estimand),
            "pool_after": _optional_whole("pool_after", self.pool_after, MOST_PERIODS),
            "trend": _word_or_whole(
                "trend",
                self.trend.replace("-", "_") if isinstance(self.trend, str) else self.trend,
                get_args(get_args(Trend)[0]),
                0,
                "a polynomial's degree",
            ),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.permutations is not None and "permutations" not in TESTS[test].options:
            raise SwjaxError("permutations= is for the randomisation test. Add test='randomisation', or leave it out.")
        _check_random_part(self)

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
            "fixed": None if self.fixed is None else dict(self.fixed),
            "estimand": list(self.estimand) if isinstance(self.estimand, tuple) else self.estimand,
        }

    def __repr__(self) -> str:
        return f"Analysis({', '.join(f'{name}={getattr(self, name)!r}' for name in changed_fields(self))})"


class AsFitted(Analysis):
    """An analysis that is planned just as `fit` runs it, where the usual formula assumes something else.

    It estimates the values of its working structure, has no parameter that `fit` lacks, and follows an open cohort.
    """


def as_fitted(analysis: Analysis) -> AsFitted:
    working: Any = analysis.working and fitted_structure("working", analysis.working).name
    return AsFitted(**vars(analysis) | {"working": working})


class Resolved(NamedTuple):
    estimator: Estimator
    test: Test


@lru_cache(maxsize=256)
def resolve(analysis: Analysis) -> Resolved:
    """The two parts that an analysis stands for. Ask them, and compare no name of a method, a variance or a test."""
    hypothesis = Hypothesis(SIDES[analysis.alternative], analysis.margin, analysis.alpha)
    test = TESTS[analysis.test](hypothesis, analysis.dof, analysis.permutations)
    estimator = ESTIMATORS.get(analysis.method, Estimator)(
        analysis.method,
        MeanChoice(analysis.estimand, analysis.pool_after, analysis.trend),
        STANDARD_ERRORS[analysis.variance],
        test.rule if test.estimates_dof else None,
        analysis.nonnegative,
        analysis.fixed or _Fixed({}),
    )
    return Resolved(estimator, test)


def changed_fields(analysis: Analysis) -> list[str]:
    """The names of the fields that differ from their defaults."""
    return [field.name for field in dataclasses.fields(analysis) if getattr(analysis, field.name) != field.default]


def overridden(analysis: Analysis | None, **keywords: Any) -> Analysis:
    """A verb's `analysis=` with its other keywords laid over it. A keyword of None was not given."""
    if not isinstance(analysis, Analysis | None):
        raise SwjaxError(f"analysis must be such as Analysis(test='z'), not {analysis!r:.60}.")
    given = {name: value for name, value in keywords.items() if value is not None}
    if kind := TESTS.get(str(given.get("test"))):  # The other options belonged to the test that is being replaced.
        given = {name: None for name in ("dof", "permutations") if name not in kind.options} | given
    if "working" in given or "random" in given:  # Each takes the place of the other.
        given = {"working": None, "random": None} | given
    if analysis is None:
        return Analysis(**given)
    return dataclasses.replace(analysis, **given) if given else analysis


def _optional_whole(name: str, value: Any, most: int) -> int | None:
    return None if value is None else check_whole(name, value, 1, most)


def _word_or_whole(name: str, value: Any, words: tuple[str, ...], least: int, number: str) -> Any:
    if isinstance(value, str | bool):
        check_choice(f"Unless it is {number}, {name}", value, words)
        return value
    return check_whole(name, value, least, MOST_PERIODS)


def _checked_working(working: StructureLike | None) -> Any:
    is_stated = isinstance(working, Correlation) and working.structure.name != RANDOM_EFFECTS
    return working if working is None or is_stated else fitted_structure("working", working).name


def _checked_random(random: Any) -> tuple[str, ...] | None:
    if random is None:
        return None
    given = [random] if isinstance(random, str) or not np.iterable(random) else list(random)
    for term in given:
        check_choice("Each term in random", term, (*TERMS, CORRELATED))
    if not given:
        raise SwjaxError("random= lists no random effect. For a model without any, use working='independence'.")
    if CORRELATED in given and ("treatment" in given or "cluster" not in given):
        raise SwjaxError(
            "'correlated_treatment' is a random effect of the treatment that is correlated with the cluster's own. "
            "So random= needs 'cluster' beside it, and not 'treatment'."
        )
    return tuple(term for term in (*TERMS, CORRELATED) if term in given)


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
    if working is None:
        return
    named = working.structure if isinstance(working, Correlation) else fitted_structure("working", working)
    if estimator.structure_for(named) is not named and isinstance(working, Correlation) and working.parameters:
        raise SwjaxError(
            "This model has SDs on the scale of the link, and not correlations. Give only the structure's name, "
            f"working={named.name!r}. To hold an SD, use fixed={{'cluster_sd': 0.3}}."
        )


def _checked_fixed(fixed: Any) -> _Fixed | None:
    if not isinstance(fixed, Mapping | None):
        raise SwjaxError(f"fixed must map correlation parameters to values, such as {{'rho': 0.8}}, not {fixed!r:.60}.")
    for name in fixed or ():
        check_choice("Each name in fixed", name, _HELD_RANGES)
    values = {name: check_number(f"The fixed {name}", v, _HELD_RANGES[name]) for name, v in (fixed or {}).items()}
    return _Fixed(values) if values else None


def _checked_dof(dof: Any, test: str) -> Any:
    if dof is None:
        return None
    if "dof" not in TESTS[test].options:
        warn(f"The {test} test has no degrees of freedom, so dof= is ignored.")
        return None
    if not isinstance(dof, str):
        number = check_number("dof (the degrees of freedom)", dof, _DOF_RANGE)
        return int(number) if number.is_integer() else number
    rule = _DOF_SPELLINGS.get(dof.replace(" ", "").replace("_", "-").lower())
    if rule is None:
        rules = ", ".join(map(repr, dict.fromkeys(_DOF_SPELLINGS.values())))
        raise SwjaxError(f"dof must be a number, or one of the rules {rules}; not {dof!r}.")
    return rule


def _checked_estimand(estimand: Any) -> Any:
    if isinstance(estimand, str) or not np.iterable(estimand):
        return _word_or_whole("estimand", estimand, ("constant", "average"), 1, "an exposure time or a list of weights")
    weights = check_range("Each weight in estimand", estimand, FINITE)
    if weights.ndim != 1 or not weights.any() or min(abs(weights.sum()), abs(weights.sum() - 1)) > 1e-6:
        raise SwjaxError(
            "The weights in estimand must be one list that sums to 1 (an average of the effects) or to 0 (a "
            f"difference between them), but {weights.tolist()!r:.60} sums to {weights.sum():.8g}."
        )
    return tuple(weights.tolist())
