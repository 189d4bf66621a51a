"""The one description that every verb takes."""

import dataclasses
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..model.truth import Truth
from ..support.checks import DESIGN_RANGES, Range
from ..support.errors import SwjaxError, nearest
from ..support.report import counted
from .consistency import check_effect_variation, check_link, check_sampling, check_values, has_lasting_intercept
from .correlations import Correlation, input_ranges, with_inputs
from .design import Design, stated_sizes, stratum_codes, treatments_of
from .outcomes import Outcome, check_periods

_MOST_LISTED = 12
_PARTS = {
    "design": (Design, "stepped_wedge([5, 5, 5], size=22)"),
    "correlation": (Correlation, "ProportionalDecay(tau=0.03, rho=0.2)"),
    "outcome": (Outcome, "Continuous(effect=0.325)"),
}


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
        values = {"effect": outcome.effect, "size": design.size, **self.correlation.inputs}
        values |= {name: getattr(outcome, name) for name in (*outcome._ranges, "ramp")}
        values |= {name: getattr(design, name) for name in DESIGN_RANGES}
        # Without these, neither says anything.
        for name, matters in ("churn", structure.cohort), ("effect_correlation", has_lasting_intercept(structure)):
            if not matters:
                del values[name]
        ranges = {name: allowed for part in _ranges_by_part(self).values() for name, allowed in part.items()}
        strata, title = design.strata and stratum_codes(design), f"{outcome}; {self.correlation}"
        return Truth(structure, outcome.family, treatments_of(design), strata, values, ranges, title)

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
                the outcome but its link, and for `size`, `subclusters`, `size_cv`, `dropout` and `churn`.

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
        for name, value in inputs.items():
            changes["outcome" if name == "ramp" else _part_holding(self, name)][name] = value
        correlation = with_inputs(self.correlation, changes.pop("correlation"))
        parts = {part: dataclasses.replace(getattr(self, part), **values) for part, values in changes.items() if values}
        return dataclasses.replace(self, correlation=correlation, **parts)

    def to_dict(self) -> dict[str, Any]:
        """The trial as plain Python values."""
        size = {"clusters": self.design.clusters, "periods": self.design.periods, "people": self.people}
        return size | {part: getattr(self, part).to_dict() for part in _PARTS}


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


def describe(trial: Trial) -> list[tuple[str, str]]:
    """The assumptions, as labelled lines for a report."""
    design = trial.design
    counts = design.clusters_per_sequence
    layout = f"{design.clusters:,} clusters in {len(counts)} sequences"
    layout += f" ({', '.join(map(str, counts))})" if len(counts) <= _MOST_LISTED else ""
    layout += f", {counted(design.subclusters, 'subcluster')} in each cluster" if design.subclusters else ""
    layout += f", {counted(design.periods, 'period')}"
    if unmeasured := int((~design.measured).sum()):
        layout += f", {counted(unmeasured, 'cell')} not measured"
    if partial := int(np.sum((design.schedule > 0) & (design.schedule < 1))):
        layout += f", {counted(partial, 'cell')} with a partial effect"
    return [
        ("design", layout),
        *[("strata", strata_text(design))] * bool(design.strata),
        ("people", _sizes(trial)),
        ("correlation", str(trial.correlation)),
        ("outcome", str(trial.outcome)),
        *_true_effect(trial.outcome),
    ]
