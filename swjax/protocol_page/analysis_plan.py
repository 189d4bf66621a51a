"""The planned analysis in the words of a protocol."""

from collections.abc import Iterator

from ..plots.canvas import percent
from ..trial.analysis import Analysis
from ..trial.correlations import Correlation, fitted_structure, structure_title
from ..trial.trial import Trial
from .wording import named_values, number, numbers

_METHODS = {
    "maqls": "matrix-adjusted quasi-least squares (MAQLS)",
    "qls": "quasi-least squares (QLS)",
    "reml": "restricted maximum likelihood (REML)",
}
_STANDARD_ERRORS = {
    "mb": "the model-based standard error",
    "bc0": "the uncorrected sandwich standard error",
    "bc1": "the Kauermann-Carroll bias-corrected sandwich standard error",
    "bc2": "the Mancl-DeRouen bias-corrected sandwich standard error",
    "bc3": "the Fay-Graubard bias-corrected sandwich standard error",
    "average": "the mean of the Kauermann-Carroll and Mancl-DeRouen bias-corrected sandwich standard errors",
}
_ESTIMATED_DOF = {"satterthwaite": "Satterthwaite", "kenward-roger": "Kenward-Roger"}
_TRENDS = {
    "period": "a fixed effect for each period",
    "none": "no adjustment for time",
    "linear": "a linear trend in time",
    "quadratic": "a quadratic trend in time",
}


def _estimand(analysis: Analysis) -> str:
    estimand = analysis.estimand
    if estimand == "constant":
        return "It has one constant effect of the intervention."
    pooled = f", with one effect from time {analysis.pool_after} on" if analysis.pool_after else ""
    if isinstance(estimand, tuple):
        tested = f"their sum with the weights {numbers(estimand)}"
    else:
        tested = "their average" if estimand == "average" else f"the effect at exposure time {estimand}"
    return f"It has an effect for each exposure time{pooled}, and the estimand is {tested}."


def _test(analysis: Analysis, dof: float | None) -> str:
    level = f"at the {percent(analysis.alpha)} level"
    if analysis.test == "randomisation":
        most = f", over at most {analysis.permutations:,} allocations" if analysis.permutations else ""
        return f"The effect will be tested by a two-sided randomisation test {level}{most}."
    if dof is None:
        freedom = ""
    elif analysis.dof in _ESTIMATED_DOF:
        freedom = f", and {_ESTIMATED_DOF[str(analysis.dof)]} degrees of freedom (about {dof:.1f} are expected)"
    else:
        freedom = f", and {number(dof)} degrees of freedom"
    errors = _STANDARD_ERRORS[analysis.variance]
    return f"The effect will be tested by a two-sided {analysis.test} test {level}, with {errors}{freedom}."


def analysis_sentences(trial: Trial, analysis: Analysis, dof: float | None) -> Iterator[str]:
    model = "a linear mixed model" if analysis.method == "reml" else "generalised estimating equations (GEE)"
    trend = _TRENDS.get(str(analysis.trend), f"a polynomial of degree {analysis.trend} in time")
    yield f"The analysis will use {model}. The model has the {trial.outcome.link} link and {trend}."
    yield _estimand(analysis)
    working = trial.correlation.structure if analysis.working is None else fitted_structure("working", analysis.working)
    estimated = f", estimated by {_METHODS.get(analysis.method, analysis.method)}" if working.parameters else ""
    yield f"The working correlation will be {structure_title(working)}{estimated}."
    if isinstance(analysis.working, Correlation) and working.parameters:
        yield f"For the predicted power, the analysis assumes that {named_values(analysis.working.parameters)}."
    if analysis.fixed:
        yield f"Some values are fixed in advance: {named_values(analysis.fixed)}."
    if analysis.nonnegative:
        yield "No variance component or autocorrelation is allowed to be negative."
    yield _test(analysis, dof)
