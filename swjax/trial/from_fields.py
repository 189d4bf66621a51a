"""A trial and its analysis from flat, named values, as on a command line or in a row of scenarios."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from ..core.covariance.random_terms import RANDOM_EFFECTS
from ..core.covariance.structures import STRUCTURES
from ..core.means.families import NEGATIVE_BINOMIAL
from ..messages.errors import SwjaxError, check_choice, check_whole
from . import builders
from .analysis import PAPER, SMALL_SAMPLE, Analysis, named_test, overridden
from .correlations import CORRELATIONS, Correlation
from .design import Design
from .fields import ALIASES, ALL_FIELDS, ANALYSIS_FIELDS, FIELDS, as_name, listed_labels
from .outcomes import Binary, Continuous, Count, Outcome, find_family
from .random_effects import RandomEffects
from .trial import Trial

_BUILDERS: dict[str, tuple[Callable[..., Design], tuple[str, ...]]] = {
    "stepped_wedge": (builders.stepped_wedge, ("baseline", "periods_per_step", "transition")),
    "parallel": (builders.parallel, ("periods", "baseline")),
    "crossover": (builders.crossover, ("periods",)),
    "staircase": (builders.staircase, ("before", "after", "transition")),
}
_SDS = [name for name in FIELDS["correlation"] if name.endswith("_sd")]
_OF_A_COHORT = ("cohort_size", "dropout", "churn", "individual_rho", "iac")
_OUTCOMES: dict[str, Any] = {"gaussian": Continuous, "binomial": Binary, "poisson": Count, NEGATIVE_BINOMIAL: Count}


class _Values:
    """Hands each value out once, so that one which nothing asks for is noticed."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.left = {ALIASES.get(name, name): value for name, value in values.items() if value is not None}

    def need(self, name: str, purpose: str) -> Any:
        if name not in self.left:
            raise SwjaxError(f"{purpose} needs {name}= ({ALL_FIELDS[name].help}).")
        return self.left.pop(name)

    def some(self, *names: str) -> dict[str, Any]:
        return {name: self.left.pop(name) for name in names if name in self.left}

    def choice(self, name: str, choices: Mapping[str, Any]) -> str:
        word = as_name(self.left.pop(name, next(iter(choices))))
        check_choice(name, word, choices)
        return word


def _one_or_many(numbers: Any) -> Any:
    return numbers[0] if len(numbers) == 1 else numbers


def _equal_steps(values: _Values, kind: str, options: dict[str, Any]) -> list[int]:
    clusters, sequences = check_whole("clusters", values.left.pop("clusters"), 1), 2.0
    if kind in ("stepped_wedge", "staircase"):
        periods = check_whole("periods", values.need("periods", "With clusters=, the design"), 1)
        if kind == "staircase":
            sequences = periods + 1 - options.get("before", 1) - options.get("after", 1) - options.get("transition", 0)
        else:
            length = check_whole("periods_per_step", options.get("periods_per_step", 1), 1)
            sequences = (periods - options.get("baseline", 1)) / length
    if not 1 <= sequences <= clusters or sequences % 1 or clusters % sequences:
        raise SwjaxError(
            f"{clusters} clusters cannot be shared equally among {sequences:g} sequences. Change clusters= or "
            "periods=, or give each sequence's clusters as steps=."
        )
    return [clusters // int(sequences)] * int(sequences)


def _listed_steps(values: _Values, kind: str) -> Any:
    steps = values.need("steps", "Without schedule=, the design")
    if kind not in ("stepped_wedge", "staircase"):
        return _one_or_many(steps)
    if len(steps) == 1:
        count, clusters = check_whole("steps", steps[0], 1), values.left.get("clusters", 0)
        if not (1 < count <= min(clusters, 12) and clusters % 1 == 0):
            count, clusters = 3, 15
        shares = ",".join(str(int(clusters // count + (step < clusters % count))) for step in range(count))
        raise SwjaxError(
            f"steps= lists the clusters that cross at each step, and is not the number of steps. For {clusters:g} "
            f"clusters in {count} steps, write steps='{shares}'."
        )
    return steps


def _size(values: _Values, clusters: int) -> Any:
    if "sizes" in values.left:
        sizes = values.left.pop("sizes")
        return sizes.ravel() if 1 in sizes.shape else sizes
    sizes = values.need("size", "The design")
    if len(sizes) not in (1, clusters):
        raise SwjaxError(
            f"size= lists {len(sizes)} sizes, but the design has {clusters} clusters. Give one size for each "
            "cluster, or one number without a thousands separator."
        )
    return _one_or_many(sizes)


def _design(values: _Values) -> Design:
    if "randomisation" in values.left:
        design = values.left.pop("randomisation")
    elif "schedule" in values.left:
        design = Design(values.left.pop("schedule"), 1)
    else:
        kind = values.choice("design", _BUILDERS)
        build, names = _BUILDERS[kind]
        options = values.some(*names)
        by_total = "clusters" in values.left and "steps" not in values.left
        design = build(
            _equal_steps(values, kind, options) if by_total else _listed_steps(values, kind), size=1, **options
        )
    for name, stated in values.some("clusters", "periods").items():
        if stated != getattr(design, name):
            raise SwjaxError(f"{name}= is {stated:g}, but the design has {getattr(design, name)} {name}.")
    if isinstance(text := values.left.get("strata"), str):
        values.left["strata"] = listed_labels(text)
    return dataclasses.replace(
        design,
        size=_size(values, design.clusters),
        **values.some("dropout", "churn", "size_cv", "subclusters", "strata"),
    )


def _correlation(values: _Values) -> Correlation:
    if any(name in values.left for name in _SDS):
        values.left.setdefault("correlation", RANDOM_EFFECTS)
    name = values.choice("correlation", CORRELATIONS | {RANDOM_EFFECTS: RandomEffects})
    if name == RANDOM_EFFECTS:
        given = values.some(*_SDS) or {"cluster_sd": values.need("cluster_sd", "The correlation random_effects")}
        return RandomEffects(**given, **values.some("rho"))
    kind, purpose = CORRELATIONS[name], f"The correlation {name}"
    parameters = STRUCTURES[name].parameters
    if "cac" in values.left and len(parameters) > 1:
        cohort = values.some("iac") if STRUCTURES[name].cohort else {}
        if len(parameters) == 3 and not cohort:
            values.need("iac", purpose)
        return kind.from_icc(values.need("tau", purpose), values.left.pop("cac"), **cohort)
    extra = values.some("individual_rho") if name == "proportional_decay" else {}
    return kind(*(values.need(parameter, purpose) for parameter in parameters), **extra)


def _outcome(values: _Values) -> Outcome:
    family = find_family(as_name(values.left.pop("family", "gaussian")), None).name
    kind, purpose = _OUTCOMES[family], f"A {family} outcome"
    if "link" in values.left:
        values.left["link"] = as_name(values.left["link"])
    if kind is Continuous and values.left.get("link") == "identity":
        del values.left["link"]
    optional = ("sd", "link", "dispersion", "overdispersion", "person_time", "ramp", "effect_sd", "effect_correlation")
    options = values.some(*(name for name in optional if name in kind.__dataclass_fields__))
    if family == NEGATIVE_BINOMIAL and "overdispersion" not in options:
        values.need("overdispersion", purpose)
    if kind is not Continuous or "control_mean" in values.left or "treated_mean" in values.left:
        options["control_mean"] = _one_or_many(values.need("control_mean", purpose))
    if "treated_mean" in values.left:
        return kind.from_means(treated_mean=values.left.pop("treated_mean"), **options)
    return kind(values.need("effect", purpose), **options)


def implies_a_cohort(given: Mapping[str, Any]) -> bool:
    """Whether the paper's cohort stands in for a structure that is not named. If nothing says so, it is an error."""
    names = {name for name, value in given.items() if value is not None}
    if names & {"correlation", *_SDS}:
        return False
    # A dropout of 0 says nothing about who is measured.
    if not ({"tau", "rho"} <= names or any(given.get(name) for name in _OF_A_COHORT)):
        raise SwjaxError(
            "Are the same people measured again in each period? If they are, give correlation='proportional_decay' or "
            "correlation='block_exchangeable'. If each period has new people, give correlation='exponential_decay', "
            "correlation='nested_exchangeable' or correlation='exchangeable'."
        )
    return True


def _check_all_used(values: _Values, *parts: Any) -> None:
    for name in values.left:
        place = next(place for place, fields in enumerate(FIELDS.values()) if name in fields)
        chosen = f"the {[*FIELDS][place]} ({parts[place]})" if place else "this design"
        raise SwjaxError(
            f"{name}= has no part in {chosen}. Remove it, or check {('design', 'correlation', 'family')[place]}=."
        )


def design_from_values(given: Mapping[str, Any]) -> Design:
    """For the design's fields alone."""
    values = _Values(given)
    _check_all_used(values, design := _design(values))
    return design


def trial_from_values(given: Mapping[str, Any]) -> Trial:
    """Each value has the name that the user wrote. Files have been read into arrays, and None is a value not given."""
    values = _Values(given)
    design = _design(values)
    implies_a_cohort(given)
    parts = design, _correlation(values), _outcome(values)
    _check_all_used(values, *parts)
    return Trial(*parts)


def analysis_from_values(given: Mapping[str, Any], base: Analysis | None = None) -> Analysis:
    """The analysis fields among `given`, laid over `base`. None is a value not given."""
    values = {name: given[name] for name in ANALYSIS_FIELDS if given.get(name) is not None}
    paper, small_sample = values.pop("paper", None), values.pop("small_sample", None)
    if paper and small_sample:
        raise SwjaxError("paper=True and small_sample=True are two different tests. Give one of them.")
    base = overridden(base)
    if paper or (small_sample is False and (base.test is None or named_test(base) == "small_sample")):
        base = dataclasses.replace(base, **PAPER, permutations=None)
    elif paper is False and named_test(base) == "paper":
        base = dataclasses.replace(base, nonnegative=None, variance=None, test=None)
    return overridden(base, **(SMALL_SAMPLE | values if small_sample else values))
