"""A planned analysis in words for a report, and as plain values for `to_dict`."""

from typing import Any

from ..model.assumptions import Ranges
from ..support.report import Lines
from ..trial.analysis import changed_fields, named_test, named_test_line
from ..trial.correlations import KNOWN
from ..trial.trial import describe
from .planned_trial import PlannedTrial

_KEYS = {"variance": "variance_name"}  # In a plan, "variance" is the number.


def assumption_lines(planned: PlannedTrial, simulated: bool = False) -> Lines:
    """The trial and its analysis, as labelled lines."""
    analysis, estimator, working = planned.analysis, planned.estimator, planned.working
    correlation = "the true correlation structure"
    if analysis.working == KNOWN:
        correlation = "a known covariance of the cluster-period means"
    elif working is not None and (planned.has_unfitted_input or analysis.working is not None or analysis.fixed):
        correlation = f"the working correlation {analysis.working if planned.given is not None else working}"
    if planned.has_random_effects and not planned.given is not None:
        correlation = "the working correlation " * (not estimator.mixed) + str(planned.structure)
    tails = "both tails" if planned.both_tails else "one tail, the rejections in the direction of the effect"
    test = f"{planned.test}" + f"; power counts {tails}" * (not planned.hypothesis.side)
    return [
        *describe(planned.trial),
        ("analysis", estimator.describe(correlation)),
        ("estimand", estimator.mean.estimand_text(planned.terms)),
        ("scale", planned.target.text),
        ("variance", f"the test uses the {estimator.error_label}" * ("variance" in changed_fields(analysis))),
        ("test", planned.test.worded("") if simulated and planned.test.resamples else test),
        named_test_line(analysis),
    ]


def estimate_text(planned: PlannedTrial, expected: float) -> str:
    averaged = planned.estimator.mean.constant and planned.trial.outcome.ramp
    true = f"the true {'average over exposure times' if averaged else 'value'} is {planned.target.value:.4g}"
    said = planned.options.rescaled and planned.target.share == 1  # The line on the scale has it.
    return f"tends to {expected:.4g}; {true}" * (planned.estimates_other_value and not said)


def assumption_values(planned: PlannedTrial) -> dict[str, Any]:
    analysis, working = planned.analysis, planned.working
    given = planned.given or {}
    fields = analysis.to_dict()
    others = [name for name in changed_fields(analysis) if name not in ("working", "dof", "fixed")]
    return {
        **planned.test.to_dict(),
        "named_test": named_test(analysis),
        "both_tails": planned.both_tails,
        "working": working.name if working else KNOWN if analysis.working == KNOWN else None,
        **{f"working_{name}": value for name, value in given.items()},
        **{f"fixed_{name}": value for name, value in (analysis.fixed or {}).items()},
        **{_KEYS.get(name, name): fields[name] for name in others},
        **planned.target.by_scale,
        "trial": planned.trial.to_dict(),
    }


def range_lines(ranges: Ranges) -> Lines:
    text = ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in ranges.items())
    return [("worst over", text)]


def range_lists(ranges: Ranges) -> dict[str, list[float]]:
    return {name: list(ends) for name, ends in ranges.items()}
