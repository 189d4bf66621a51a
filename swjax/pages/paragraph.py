"""The sample size statement of a protocol or a grant."""

import math
from collections.abc import Iterator, Sequence

from .. import __version__
from ..messages.report import counted, listed, number, percent
from ..planning.power import REPLICATES
from ..planning.sample_size import allowing_for
from ..trial.fields import input_name
from .assumptions import analysis_sentences, correlation_sentence, design_sentences, outcome_sentences, people_sentences
from .contents import PageContents


def _allowance(contents: PageContents) -> str:
    loss, recruited = percent(contents.attrition), contents.recruited.design.clusters
    if contents.solved_for == "subclusters":
        return f"The number of subclusters stated above allows for the loss of {loss} of them."
    if contents.solved_for != "clusters":
        return f"The size stated above allows for the loss of {loss} of the people."
    enough = allowing_for(contents.attrition, contents.predicted.trial.design.clusters)
    balance = f", and {recruited:,} keep the balance between the sequences" * (recruited > enough)
    return f"To allow for the loss of {loss} of the clusters, {enough:,} are needed{balance}."


def _place(value: float, ends: Sequence[float]) -> str:
    """Inside a range, the power is so flat near its minimum that more digits would mean nothing."""
    return number(value) if number(value) in map(number, ends) else f"about {value:.2g}"


def _predicted(contents: PageContents) -> Iterator[str]:
    predicted, planned, trial = contents.predicted, contents.planned, contents.predicted.trial
    if contents.attrition:
        yield f"The power is for {counted(trial.design.clusters, 'cluster')} with {trial.people:,.0f} people in total."
        yield _allowance(contents)
    tested = "effect"
    if not math.isclose(predicted.expected_effect, predicted.true_effect, rel_tol=1e-3, abs_tol=1e-9):
        tested = "expected estimate"
        yield (
            f"The estimate of this analysis tends to {number(predicted.expected_effect)}, although the true value "
            f"is {number(predicted.true_effect)}."
        )
    directions = "in either direction" if planned.both_tails else f"in the direction of the {tested}"
    counting = "" if planned.hypothesis.side else f", counting rejections {directions}"
    if predicted.mc_error is not None:
        yield (
            f"Under these assumptions, the power is {predicted.power:.1%} in {REPLICATES:,} simulated trials (Monte "
            f"Carlo standard error {predicted.mc_error:.2%}){counting * (not planned.test.resamples)}."
        )
        yield f"The large-sample formula gives {predicted.formula:.1%}."
    else:
        yield f"Under these assumptions, the predicted power is {predicted.power:.1%}{counting}."
        if planned.test.resamples:
            yield "That prediction is approximate, because it is the power of the corresponding t test."
    if contents.ranges:
        ranges = listed(
            f"the {input_name(name)} from {number(low)} to {number(high)}"
            for name, (low, high) in contents.ranges.items()
        )
        yield f"This is the least power over {ranges}."
        if worst := contents.worst_correlations:
            places = (
                f"the {input_name(name)} is {_place(value, contents.ranges[name])}" for name, value in worst.items()
            )
            yield f"It is reached when {listed(places)}."
        if others := [f"the {input_name(name)}" for name in contents.ranges if name not in worst]:
            yield f"For {listed(others)}, the least favourable value is stated above."


def _simulated(contents: PageContents) -> Iterator[str]:
    for run in contents.simulations:
        at_margin = math.isclose(run._simulation.true_effect, contents.planned.hypothesis.margin)
        kind = (
            " with an effect at the margin" if run._simulation.truth.effects.any() else " without an effect"
        ) * at_margin
        failed = f" The {run.failures:,} fits that failed count as not rejecting." if run.failures else ""
        yield (
            f"In {run.replicates:,} simulated trials{kind}, the {run._rate_name} was {run.power:.1%} "
            f"(Monte Carlo standard error {run.mc_error:.2%}).{failed}"
        )


def _choice(contents: PageContents) -> Iterator[str]:
    if contents.solved_for == "effect":
        yield "The effect is the nearest to the null hypothesis that this trial detects with that power."
    elif contents.target is not None:
        chosen = f"number of {contents.solved_for}"
        if contents.solved_for not in ("clusters", "subclusters"):
            chosen = "subcluster size" if contents.recruited.design.subclusters else "cluster size"
        within = ", for this allocation to the sequences," if contents.solved_for == "clusters" else ""
        kind = "simulated" if contents.sized_by_simulation else "predicted"
        before = "Before that allowance, the" if contents.attrition else "The"
        yield (
            f"{before} {chosen} is the smallest{within} whose {kind} power reaches the target of "
            f"{percent(contents.target)}."
        )


def caution_paragraphs(contents: PageContents) -> list[str]:
    return [f"Caution: {caution}" for caution in contents.shown_cautions]


def paragraphs(contents: PageContents) -> list[str]:
    recruited = contents.recruited
    parts = [
        [
            *design_sentences(recruited.design),
            *people_sentences(recruited),
            *outcome_sentences(contents.planned),
            correlation_sentence(recruited.correlation, is_guess=bool(contents.worst_correlations)),
        ],
        analysis_sentences(contents.planned, not (contents.attrition and contents.solved_for == "clusters")),
        [
            *(_predicted(contents) if contents.planned.has_power else ()),
            *_simulated(contents),
            *_choice(contents),
            f"The calculations were made with swjax {__version__}, which implements and extends the method of "
            "Li (2020).",
        ],
    ]
    return [" ".join(sentences) for sentences in parts]
