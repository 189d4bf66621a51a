"""A planned analysis in words for a report, and as plain values for `to_dict`."""

from typing import Any

from ..support.report import assignments
from ..trial.analysis import changed_fields
from ..trial.correlations import Correlation, structure_title
from ..trial.trial import describe
from ..trial.wording import estimand_text, trend_text
from .assumptions import Ranges
from .planned_trial import PlannedTrial

Lines = list[tuple[str, str]]


def _model(planned: PlannedTrial) -> str:
    analysis, working = planned.analysis, planned.forecast_options.working
    method = {"reml": "mixed model (REML)", "qls": "GEE (QLS)"}.get(analysis.method, "GEE")
    text = f"{method} with {trend_text(analysis)} and "
    if working is None or (analysis.working is None and not analysis.fixed):
        text += "the true correlation structure"
    else:
        assumed = str(analysis.working) if isinstance(analysis.working, Correlation) else structure_title(working)
        error = "a model-based" if planned.forecast_options.variance == "mb" else "a sandwich"
        text += f"{error} variance; working correlation {assumed}"
    if analysis.fixed:
        text += f", with {assignments(analysis.fixed)} held"
    return text + "; no negative variance component" * analysis.nonnegative


def estimand_lines(planned: PlannedTrial) -> Lines:
    constant = planned.analysis.estimand == "constant"
    return [] if constant else [("estimand", estimand_text(planned.analysis, planned.terms))]


def _variance(planned: PlannedTrial) -> Lines:
    variance = planned.analysis.variance
    if variance == "average":
        return [("variance", "the test uses the mean of the BC1 and BC2 standard errors")]
    if variance == "bc1" or (variance == "mb" and planned.analysis.method == "reml"):
        return []
    return [("variance", f"the formula takes {variance.upper()} to be unbiased; a simulation shows how far it is")]


def _test(planned: PlannedTrial) -> str:
    text = str(planned.test)
    if planned.analysis.test == "randomisation":
        text = f"randomisation test; its power is approximate, and is that of a {text}"
    tails = "both tails" if planned.both_tails else "one tail, the rejections in the direction of the effect"
    return f"{text}; power counts {tails}"


def assumption_lines(planned: PlannedTrial) -> Lines:
    """The trial and its analysis, as labelled lines."""
    analysis = [("analysis", _model(planned)), *estimand_lines(planned), *_variance(planned), ("test", _test(planned))]
    return describe(planned.trial) + analysis


def assumption_values(planned: PlannedTrial) -> dict[str, Any]:
    analysis, working = planned.analysis, planned.forecast_options.working
    given = analysis.working.parameters if isinstance(analysis.working, Correlation) else {}
    fields = analysis.to_dict()
    others = [name for name in changed_fields(analysis) if name not in ("working", "dof", "fixed")]
    return {
        **planned.test.to_dict(),
        "both_tails": planned.both_tails,
        "working": None if working is None else working.name,
        **{f"working_{name}": value for name, value in given.items()},
        **{f"fixed_{name}": value for name, value in (analysis.fixed or {}).items()},
        **{name: fields[name] for name in others},
        "trial": planned.trial.to_dict(),
    }


def range_lines(ranges: Ranges) -> Lines:
    text = ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in ranges.items())
    return [("worst over", text)] if ranges else []


def range_lists(ranges: Ranges) -> dict[str, list[float]]:
    return {name: list(ends) for name, ends in ranges.items()}
