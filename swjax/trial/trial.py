"""The one description that every verb takes, and the checks that its parts make sense together."""

import dataclasses
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core.covariance.structures import Structure
from ..core.formula.truth import LARGEST_LINK_SD, is_conditional
from ..messages.errors import DESIGN_RANGES, Range, SwjaxError, nearest
from ..messages.report import counted, listed
from ..model.truth import Truth
from .correlations import Correlation, input_ranges, with_inputs
from .design import Design, space_of, stated_sizes, stratum_codes, treatments_of
from .outcomes import Outcome, check_periods, effects_in_order, effects_text

_MOST_PAIRS_OF_CELLS = 100_000_000
_MOST_LISTED = 12
_PARTS = {
    "design": (Design, "stepped_wedge([5, 5, 5], size=22)"),
    "correlation": (Correlation, "ProportionalDecay(tau=0.03, rho=0.2)"),
    "outcome": (Outcome, "Continuous(effect=0.325)"),
}


def check_sampling(design: Design, structure: Structure) -> None:
    if structure.has_subclusters and design.subclusters is None:
        raise SwjaxError(
            "RandomEffects has an effect of the subclusters, but the design has none. Give it subclusters=."
        )
    if structure.cohort and np.ndim(design.size) == 2:
        raise SwjaxError(
            f"Sizes were given by cell, but {structure} follows one cohort through every period. Give one size for "
            "each cluster (with dropout= or churn= if members change), or use a cross-sectional structure."
        )
    if not structure.cohort and (design.dropout or 0 < design.churn < 1):
        cohort = "individual_sd=" if structure.in_sds else "proportional decay or block exchangeable"
        raise SwjaxError(
            f"dropout and churn describe a cohort, but under {structure} every period has new people. Use "
            f"{cohort}, or give the size of each cell."
        )


def has_lasting_intercept(structure: Structure) -> bool:
    return bool(structure.parameters) and not structure.decay_rates


def check_effect_variation(correlation: Correlation, outcome: Outcome) -> None:
    structure, values = correlation.structure, correlation.parameters
    if (outcome.effect_sd or outcome.effect_correlation) and not outcome.family.continuous and not structure.in_sds:
        raise SwjaxError(
            "For a binary or count outcome, effect_sd is a random effect on the scale of the link. So describe the "
            "correlation by RandomEffects too."
        )
    if not outcome.effect_correlation:
        return
    if not has_lasting_intercept(structure):
        raise SwjaxError(
            f"effect_correlation is a correlation with a cluster's lasting random intercept, and under "
            f"{structure} there is none. Leave it out, or use an exchangeable, nested exchangeable "
            "or block exchangeable correlation."
        )
    if "tau" in values and not 0 <= values.get("between_period", values["tau"]) <= values["tau"]:
        raise SwjaxError(
            f"effect_correlation needs a random intercept, which the correlation ({correlation}) does not describe. "
            "Keep tau at 0 or above, and between_period between 0 and tau."
        )


def check_link(correlation: Correlation, outcome: Outcome) -> None:
    family = outcome.family
    if not is_conditional(correlation.structure, family):
        return
    if family.is_bounded:
        raise SwjaxError(
            f"Under the {outcome.link} link, a normal random effect can take a {family.name} mean out of its range. "
            "Use the default link, or describe the correlation by a structure such as NestedExchangeable."
        )
    sds = {name: sd for name, sd in correlation.parameters.items() if name != "rho"} | {"effect_sd": outcome.effect_sd}
    for name in (name for name, sd in sds.items() if sd > LARGEST_LINK_SD):
        raise SwjaxError(
            f"{name} is {sds[name]:g}, and the limit is {LARGEST_LINK_SD:g}. It is an SD on the scale of the "
            f"{outcome.link} link, where 1 is already large."
        )


def check_values(design: Design, correlation: Correlation, outcome: Outcome, truth: Truth) -> None:
    kinds, periods = len(truth.kinds.first), design.periods
    if outcome.family.binary and kinds * periods**2 > _MOST_PAIRS_OF_CELLS:
        raise SwjaxError(
            f"{kinds:,} kinds of cluster over {periods} periods would take too much memory with a binary outcome. "
            "Merge periods, or give one mean size with size_cv=."
        )
    found = truth.validity()
    if not found.margin > 0:
        raise SwjaxError(_outside_region(design, correlation))
    clusters = truth.kinds.first + 1
    for kind, period in np.argwhere(~found.means_in_range)[:1]:
        allowed = outcome._ranges["control_mean"]
        raise SwjaxError(
            f"With effect {effects_text(outcome)} on the {outcome.link} scale, the mean of cluster {clusters[kind]} in "
            f"period {period + 1} is {found.means[kind, period]:.4g}, but it must be {allowed}. "
            "Reduce the effect, or change control_mean or the link."
        )
    excess = np.abs(found.nearest_possible - found.correlations[None])
    if excess.max() > 0:
        kind, pair, first, second = np.unravel_index(excess.argmax(), excess.shape)
        raise SwjaxError(
            f"Binary outcomes with means {found.means[kind, first]:.3g} and {found.means[kind, second]:.3g} "
            f"({'two people' if pair else 'one person'}, periods {first + 1} and {second + 1}, cluster "
            f"{clusters[kind]}) cannot have correlation {found.correlations[pair, first, second]:.3g}: the Frechet "
            f"bound is {found.nearest_possible[kind, pair, first, second]:.3g}. Use a weaker correlation, or "
            "means that are closer together."
        )


def _outside_region(design: Design, correlation: Correlation) -> str:
    values, largest = correlation.parameters, design.cell_sizes.max()
    if correlation.structure.in_sds:
        return (
            f"The {correlation} leave no variance for the residual. The outcome's sd is the total, so its square must "
            "exceed the sum of their squares. Raise sd=."
        )
    clusters = "clusters of any size (as size_cv implies)" if design.size_cv else f"clusters of {largest:g} people"
    if values["tau"] < 0:
        exact = correlation.structure.parameters == ("tau", "rho") and correlation.structure.cohort
        bound = f"above -1 / (N - 1) = {-1 / (largest - 1):.4g}" if exact and not design.size_cv else "nearer 0"
        remedy = f"tau must be {bound}. For planning, replace a negative estimate by 0 or a published ICC"
    elif values.get("between_period", 0) > values["tau"]:
        remedy = "Lower between_period to tau or less"
    else:
        remedy = "Keep between_period between 0 and tau, and within_individual between it and 1 - tau + between_period"
    return (
        f"The correlation ({correlation}) is outside the valid region for {clusters} over {design.periods} "
        f"periods: its matrix is not positive definite. {remedy}."
    )


@dataclass(frozen=True)
class Trial:
    """A design, the true correlation and the outcome. It is checked as a whole when it is made.

    Args:
        design: Who is measured when, and under which condition.
        correlation: The true correlation. Its structure decides whether the same people are followed over time.
        outcome: What is measured, and the true effect of the treatment.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> trial.people
        330
    """

    design: Design
    correlation: Correlation
    outcome: Outcome

    def __post_init__(self) -> None:
        for name, (kind, example) in _PARTS.items():
            if not isinstance(getattr(self, name), kind):
                raise SwjaxError(f"{name} must be such as {example}, not {getattr(self, name)!r:.60}.")
        check_sampling(self.design, self.correlation.structure)
        check_periods(self.outcome, self.design.periods)
        check_link(self.correlation, self.outcome)
        check_effect_variation(self.correlation, self.outcome)
        check_values(self.design, self.correlation, self.outcome, self._truth)

    def __getstate__(self) -> dict[str, Any]:
        return {part: getattr(self, part) for part in _PARTS}

    @cached_property
    def _truth(self) -> Truth:
        design, outcome, structure = self.design, self.outcome, self.correlation.structure
        values = {"effect": None, "size": design.size, **self.correlation.inputs}
        values |= {name: getattr(outcome, name) for name in (*outcome._ranges, "ramp")}
        values["effect"] = effects_in_order(outcome, treatments_of(design).names)
        values |= {name: getattr(design, name) for name in DESIGN_RANGES}
        # Without these, neither says anything.
        for name, matters in ("churn", structure.cohort), ("effect_correlation", has_lasting_intercept(structure)):
            if not matters:
                del values[name]
        values.pop("dispersion" if outcome.family.overdispersed else "overdispersion", None)
        ranges = {name: allowed for part in _ranges_by_part(self).values() for name, allowed in part.items()}
        strata, title = design.strata and stratum_codes(design), f"{outcome}; {self.correlation}"
        return Truth(structure, outcome.family, treatments_of(design), strata, values, ranges, title, space_of(design))

    @property
    def people(self) -> float:
        """People recruited. An open cohort is counted as a core that stays, and others who come once."""
        cells = self.design.cell_sizes
        once = self.design.churn if self.correlation.structure.cohort else 1
        total = float(once * cells.sum() + (1 - once) * cells.max(axis=1).sum())
        return int(total) if total.is_integer() else total

    def replace(self, **inputs: Any) -> "Trial":
        """This trial with other values.

        Args:
            **inputs: New values for any parameters of the correlation, or `cac` and `iac` in their place, for any of
                the outcome but its link, and for `size`, `subclusters`, `size_cv`, `dropout` and `churn`. With
                several treatments, `effect` is a dict of those that change, a list of all, or 0.

        Returns:
            A new `Trial`.

        Examples:
            >>> import swjax as sw
            >>> design = sw.stepped_wedge([5, 5, 5], size=22)
            >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
            >>> trial.replace(rho=0.5, size=30).people
            450
        """
        changes: dict[str, dict[str, Any]] = {part: {} for part in _PARTS}
        if "effect" in inputs and isinstance(self.design.schedule, Mapping):
            inputs["effect"] = _laid_over_effects(truth_of(self), inputs["effect"])
        for name, value in inputs.items():
            changes["outcome" if name == "ramp" else _part_holding(self, name)][name] = value
        correlation = with_inputs(self.correlation, changes.pop("correlation"))
        parts = {part: dataclasses.replace(getattr(self, part), **values) for part, values in changes.items() if values}
        return dataclasses.replace(self, correlation=correlation, **parts)

    def to_dict(self) -> dict[str, Any]:
        """The trial as plain Python values."""
        size = {"clusters": self.design.clusters, "periods": self.design.periods, "people": self.people}
        return size | {part: getattr(self, part).to_dict() for part in _PARTS}


def _laid_over_effects(truth: Truth, given: Any) -> Any:
    names = truth.treatments.names
    if isinstance(given, Mapping):
        return dict(zip(names, truth.effects.tolist(), strict=True)) | dict(given)
    return dict(zip(names, given, strict=True)) if np.shape(given) == (len(names),) else given


def truth_of(trial: Trial) -> Truth:
    """The trial, lowered."""
    check_trial(trial)
    return trial._truth


def _ranges_by_part(trial: Trial) -> dict[str, dict[str, Range]]:
    return {"correlation": input_ranges(trial.correlation), "outcome": trial.outcome._ranges, "design": DESIGN_RANGES}


def _part_holding(trial: Trial, name: str) -> str:
    if name == "ramp":
        raise SwjaxError("ramp is a list, so it cannot vary here. Give each ramp its own trial.replace(ramp=...).")
    ranges = _ranges_by_part(trial)
    for part, names in ranges.items():
        if name in names:
            return part
    known = [name for names in ranges.values() for name in names]
    raise SwjaxError(f"{name} is not an input of this trial.{nearest(name, known)} It has: {', '.join(known)}.")


def input_range(trial: Trial, name: str) -> Range:
    return _ranges_by_part(trial)[_part_holding(trial, name)][name]


def check_trial(trial: object) -> None:
    if not isinstance(trial, Trial):
        raise SwjaxError(f"Expected a Trial(design, correlation, outcome), not {trial!r:.60}.")


def size_unit(trial: Trial) -> str:
    """What `size` counts the people of."""
    return f"{'sub' * bool(trial.design.subclusters)}cluster{'-period' * (not trial.correlation.structure.cohort)}"


def _sizes(trial: Trial) -> str:
    design, cohort = trial.design, trial.correlation.structure.cohort
    sizes = stated_sizes(design)[design.measured]
    size = f"{sizes.min():,.10g}" + (f" to {sizes.max():,.10g}" if np.ptp(sizes) else "")
    varying = f" on average (gamma sizes, CV {design.size_cv:g})" if design.size_cv else ""
    sampling = f"open cohort, churn {design.churn:g}" if design.churn else "closed cohort"
    sampling = sampling if cohort else "cross-sectional"
    dropout = f"; {100 * design.dropout:g}% drop out each period" if design.dropout else ""
    return f"{size} per {size_unit(trial)}{varying}; {trial.people:,.0f} in total ({sampling}){dropout}"


def _true_effect(outcome: Outcome) -> list[tuple[str, str]]:
    lines = []
    if outcome.ramp:
        shares = ", ".join(f"{100 * share:.4g}%" for share in outcome.ramp)
        lines.append(("ramp", f"{shares} of the effect from the first treated period on; the last share lasts"))
    sd, correlation = outcome.effect_sd, outcome.effect_correlation
    if sd:
        linked = f", and correlation {correlation:.4g} with the cluster's intercept" if correlation else ""
        lines.append(("by cluster", f"the effect varies with SD {sd:.4g}{linked}"))
    return lines


def strata_text(design: Design) -> str:
    counts = Counter(design.strata)
    if len(counts) > _MOST_LISTED:
        return f"{len(counts)} strata of {min(counts.values())} to {max(counts.values())} clusters"
    return ", ".join(f"{label} ({counted(count, 'cluster')})" for label, count in counts.items())


def partial_cells(design: Design) -> int:
    return int(np.any(treatments_of(design).shares % 1, axis=2).sum())


def conditions_text(design: Design) -> str:
    """How many cluster-periods have each mix of the treatments."""
    numbers, names = treatments_of(design).conditions
    counts = [f"{name} in {count:,}" for name, count in zip(names, np.bincount(numbers[numbers >= 0]), strict=True)]
    shown = counts[:_MOST_LISTED] + ["others in the remaining"] * (len(counts) > _MOST_LISTED)
    return f"{listed(shown)} cluster-periods"


def describe(trial: Trial) -> list[tuple[str, str]]:
    """The assumptions, as labelled lines for a report."""
    design = trial.design
    counts, allowed = design.clusters_per_sequence, () if design.allocations is None else design.allocations
    layout = f"{design.clusters:,} clusters in {len(counts)} sequences"
    layout += f" ({', '.join(map(str, counts))})" if len(counts) <= _MOST_LISTED else ""
    layout += f", {counted(design.subclusters, 'subcluster')} in each cluster" if design.subclusters else ""
    layout += f", {counted(design.periods, 'period')}"
    if unmeasured := int((~design.measured).sum()):
        layout += f", {counted(unmeasured, 'cell')} not measured"
    if partial := partial_cells(design):
        layout += f", {counted(partial, 'cell')} with a partial effect"
    return [
        ("design", layout),
        *[("treatments", conditions_text(design))] * treatments_of(design).several,
        *[("strata", strata_text(design))] * bool(design.strata),
        *[("randomised", f"under a constraint, to one of {len(allowed):,} allocations")] * bool(len(allowed)),
        ("people", _sizes(trial)),
        ("correlation", str(trial.correlation)),
        ("outcome", str(trial.outcome)),
        *_true_effect(trial.outcome),
    ]
