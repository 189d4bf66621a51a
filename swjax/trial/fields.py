"""The one table of fields, which gives the commands' flags and the columns of a file of scenarios."""

import re
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from ..core.covariance.random_terms import CORRELATED, TERMS
from ..estimators.estimator import ESTIMATORS, STANDARD_ERRORS
from ..hypothesis_tests.wald import TESTS
from ..messages.errors import SwjaxError
from .correlations import CORRELATIONS


def as_name(word: str) -> str:
    return "_".join(word.lower().replace("-", " ").split())


class Field(NamedTuple):
    kind: Literal["number", "numbers", "by treatment", "word", "file", "switch", "text"]
    help: str
    parse: Callable[[str], Any] | None = None
    """From what the user wrote to the value, for a field of the kind "text"."""


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.strip().lower()


def _items(text: str) -> list[str]:
    return [item for item in re.split(r"[,;\s]+", text.strip("[](){} ")) if item]


def listed_labels(text: str) -> list[str]:
    """Commas or semicolons separate them, or else spaces."""
    return (
        [item.strip(" '\"") for item in re.split("[,;]", text.strip("[]() "))]
        if re.search("[,;]", text)
        else text.split()
    )


def _estimand(text: str) -> Any:
    items = [_number_or_word(item) for item in _items(text)]
    return items[0] if len(items) == 1 else items


def _terms(text: str) -> list[str]:
    return [as_name(item.strip("'\"")) for item in _items(text.replace("+", " "))]


def named_items(option: str, text: str) -> dict[str, str]:
    """From text such as "a=0.2, b=0.3", or a dict as it is printed. A value may hold a decimal comma."""
    tight = re.sub(r"\s*=\s*" if "=" in text else r"\s*:\s*", "=", text.strip("[](){} "))
    item = r"([^=,;]+)=([^\s,;=]+(?:,\d+(?![^\s,;]))?)(?:[\s,;]+|$)"
    pairs = [(name.strip("'\" "), value) for name, value in re.findall(item, tight)]
    if re.sub(item, "", tight) or len(dict(pairs)) < len(pairs):
        example = "tau=0.05,rho=0.8" if option == "fixed" else "a=0.2,b=0.3"
        raise SwjaxError(f"{option}= gives each name once with its value, such as {example!r}, not {text!r}.")
    return dict(pairs)


def _fixed(text: str) -> dict[str, Any]:
    return {as_name(name): _number_or_word(value) for name, value in named_items("fixed", text).items()}


def _contrast(text: str) -> Any:
    if not re.search(r"=|:\s*[-+]?[\d.]", text):
        return text.strip()
    return {name: _number_or_word(value) for name, value in named_items("contrast", text).items()}


def schedule_files(text: str) -> dict[str, str]:
    """By treatment, from text such as "a=a.csv,b=b.csv". It is empty for the name of one file."""
    items = [item.partition("=") for item in re.split("[,;]", text)]
    is_named = len(items) > 1 and all(path for *_, path in items)
    files = {name.strip(): path.strip() for name, _, path in items if is_named}
    if 0 < len(files) < len(items):
        raise SwjaxError(f"schedule= gives each treatment once with its file, such as 'a=a.csv,b=b.csv', not {text!r}.")
    return files


FIELDS = {
    "design": {
        "steps": Field("numbers", "the clusters that cross at each step, such as 5,5,5"),
        "clusters": Field("number", "in place of steps: this many, shared equally among the sequences"),
        "periods": Field("number", "with clusters, or for a parallel or crossover design"),
        "design": Field("word", "stepped_wedge (the default), parallel, crossover or staircase"),
        "schedule": Field(
            "file", "any other design: clusters x periods of 0, 1, fractions, and blanks or NA; or a=a.csv,b=b.csv"
        ),
        "treatments": Field(
            "text", "their names, if the schedule's cells are such as 0, a and a+b; default those of effect"
        ),
        "randomisation": Field("file", "in place of steps or schedule: a saved randomisation, with its allocations"),
        "size": Field("numbers", "people per cluster-period: one number, or one per cluster"),
        "sizes": Field("file", "in place of size: one per cluster, or one per cell"),
        "as_written": Field("text", "schedule or sizes, if that file is right although it looks like a mistake"),
        "baseline": Field("number", "periods before the first cluster crosses"),
        "periods_per_step": Field("number", "periods between steps"),
        "transition": Field("number", "periods that are not measured after a cluster crosses"),
        "before": Field("number", "a staircase's periods of control"),
        "after": Field("number", "a staircase's periods of treatment"),
        "dropout": Field("number", "chance per period that a member drops out"),
        "churn": Field("number", "share of members that two periods do not have in common"),
        "size_cv": Field("number", "coefficient of variation of the cluster sizes"),
        "subclusters": Field("number", "in each cluster, such as wards; size then counts the people of one"),
        "strata": Field("text", "a label for each cluster, such as A,B,A,B, or the name of a column of the schedule"),
    },
    "correlation": {
        "correlation": Field(
            "word",
            f"{', '.join(CORRELATIONS)}. The first two are cohorts. Without it, tau with rho means the first, and an "
            "SD below means random_effects",
        ),
        "tau": Field("number", "within-period intracluster correlation"),
        "rho": Field("number", "autocorrelation from one period to the next"),
        "individual_rho": Field("number", "individual autocorrelation from one period to the next"),
        "between_period": Field("number", "between-period intracluster correlation"),
        "within_individual": Field("number", "correlation between one person's outcomes"),
        "cac": Field("number", "cluster autocorrelation, in place of rho or between_period"),
        "iac": Field("number", "individual autocorrelation, with cac"),
        "cluster_sd": Field("number", "standard deviation of the cluster's random effect"),
        "cluster_period_sd": Field("number", "standard deviation of the cluster-period's random effect"),
        "individual_sd": Field("number", "standard deviation of the person's random effect"),
        "subcluster_sd": Field("number", "standard deviation of the subcluster's random effect"),
        "subcluster_period_sd": Field("number", "standard deviation of the subcluster-period's random effect"),
    },
    "outcome": {
        "family": Field("word", "gaussian (the default), binomial, poisson or negative_binomial"),
        "link": Field("word", "logit, log or identity"),
        "effect": Field("by treatment", "on the link scale; with several treatments, such as a=0.2,b=0.3"),
        "treated_mean": Field("by treatment", "in place of effect"),
        "control_mean": Field("numbers", "on the response scale: one number, or one per period"),
        "sd": Field("number", "total SD of a gaussian outcome (default 1)"),
        "dispersion": Field("number", "variance over mean of a count (default 1)"),
        "overdispersion": Field("number", "the k of a negative binomial count, whose variance is mu + k mu^2"),
        "person_time": Field("number", "each person's time at risk in a period; control_mean is then a rate"),
        "ramp": Field("numbers", "share of the effect at exposure times 1, 2, ..., such as 0.3,0.7,1"),
        "effect_sd": Field("number", "standard deviation of the effect between clusters"),
        "effect_correlation": Field("number", "correlation of a cluster's effect with its lasting intercept"),
    },
}
ALL_FIELDS = {name: field for fields in FIELDS.values() for name, field in fields.items()}
ALIASES = {"cohort_size": "size", "icc": "tau"}


_METHODS = [f"{name} ({kind.titles[name]})" for name, kind in ESTIMATORS.items()]
ANALYSIS_FIELDS = {
    "paper": Field("switch", "always the test of Li (2020), which is the default only where it holds its level"),
    "small_sample": Field("switch", "always the test for few or unequal clusters, which is the default elsewhere"),
    "working": Field(
        "word",
        "the correlation structure that the analysis assumes, if not the true one. "
        "For planning alone, known stands for the true covariance, as other software assumes",
    ),
    "random": Field(
        "text", f"in place of working, a mixed model's random effects: {', '.join([*TERMS, CORRELATED])}", _terms
    ),
    "method": Field("word", f"{', '.join(_METHODS)}; the default is maqls"),
    "nonnegative": Field("switch", "keep variance components and decay rates at 0 or above"),
    "fixed": Field("text", "correlation parameters to hold, such as between_period=0", _fixed),
    "variance": Field("word", f"the standard error: {', '.join(STANDARD_ERRORS)}; the paper's is bc1"),
    "test": Field("word", f"{', '.join(TESTS)}; the first is the paper's"),
    "dof": Field(
        "text",
        "degrees of freedom: a number, I-2 (the paper's), 'I-(T+1)', I-p, satterthwaite or kenward-roger",
        _number_or_word,
    ),
    "alpha": Field("number", "significance level (default 0.05); one-sided if the alternative is"),
    "alternative": Field("word", "two-sided (the default), or whether the effect is greater or less than the margin"),
    "margin": Field("number", "the effect under the null hypothesis, on the link scale (default 0)"),
    "permutations": Field("number", "allocations that the randomisation test samples"),
    "estimand": Field(
        "text", "constant (the default), average, an exposure time, or weights such as 0,0.5,0.5", _estimand
    ),
    "pool_after": Field("number", "exposure times from this one on share one effect"),
    "trend": Field(
        "text",
        "period (the default), period_by_stratum, none, linear, quadratic, a polynomial's degree or 'spline(3)'",
        _number_or_word,
    ),
    "curve": Field("text", "a spline that the effect follows over exposure time, such as 'spline(2)'"),
    "contrast": Field(
        "text", "the treatment that is tested (default the first), or weights such as b=1,a=-1", _contrast
    ),
}
"""The fields of `Analysis`, and the switches for `Analysis.paper` and `Analysis.small_sample`."""


def input_name(name: str) -> str:
    """An input as a sentence names it, after "the"."""
    if name in ("cac", "iac"):
        return ALL_FIELDS[name].help.partition(",")[0]
    if name in FIELDS["correlation"] or name in ("size_cv", "effect_sd", "effect_correlation"):
        return ALL_FIELDS[name].help
    return {"size": "cluster size", "sd": "standard deviation", "subclusters": "number of subclusters"}.get(
        name, name.replace("_", " ")
    )
