"""A fit's printed report, and what it keeps of the rows for that."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..files.overview import records_overview
from ..files.records.records import Records
from ..hypothesis_tests.wald import Test
from ..messages.errors import SwjaxError
from ..messages.report import Block, assignments, counted, labelled, table
from ..model.target import scales_text
from ..trial.analysis import Analysis, named_test_line, resolve
from .correlation_intervals import correlation_intervals
from .effect_curve import can_test_constancy, constant_effect_test, effect_curve
from .engine import estimates_correlation
from .estimates import Estimates, contrast_row, estimate_text, inference_line, interval_text, level_text, p_number
from .inference import Inference, effect_ratio
from .joint_tests import treatment_effects, treatments_test
from .reduction import people_by_row


class DataRead(NamedTuple):
    clusters: int
    periods: int
    people: int
    """Where the data do not say who was measured, each observation counts as a person."""
    observations: int
    rows_read: int
    rows_dropped: dict[str, int]
    """By reason."""


class DataDescription(NamedTuple):
    counts: DataRead
    lines: list[tuple[str, str]]
    """For `messages.report.labelled`."""
    period_labels: list[Any]
    timed: bool
    """Whether counts came with their person-time."""
    notes: tuple[str, ...]
    """On how the file was read."""


def describe_data(records: Records) -> DataDescription:
    by_row = people_by_row(records)
    observations = len(records.outcome) if by_row is None else int(by_row.sum())
    people = records.individuals if records.person is None else int(records.person.max()) + 1
    people = people if by_row is None else None
    clusters, periods = len(records.cluster_labels), len(records.period_labels)
    counts = DataRead(clusters, periods, people or observations, observations, records.rows_read, records.dropped)

    wards = "" if records.subcluster is None else f"{records.subcluster.max() + 1:,} subclusters, "
    who = "" if people is None else f"{people:,} people, "
    dropped = ", ".join(f"{count:,} with {reason}" for reason, count in records.dropped.items())
    lines = [
        ("data", f"{clusters:,} clusters, {wards}{counted(periods, 'period')}, {who}{observations:,} observations"),
        ("rows", f"{records.rows_read:,} read, " + (f"dropped {dropped}" if dropped else "none dropped")),
    ]
    return DataDescription(
        counts, lines + records_overview(records), records.period_labels, records.person_time is not None, records.notes
    )


def report_blocks(
    described: DataDescription, estimates: Estimates, inference: Inference, warnings: Sequence[str], jackknife: bool
) -> Iterator[Block]:
    """Each block is made when it is asked for, so the effect can be shown before the jackknife runs."""
    analysis = inference.analysis
    yield _effect(described, estimates, inference)
    for warning in warnings:
        yield Block(f"Warning: {warning}")
    if estimates.terms.treatments.several:
        yield treatments_table(estimates, analysis)
    if estimates.terms.mean.curve:
        yield from _curve(estimates, analysis, inference.test)
    if estimates.terms.modifiers:
        yield _modifiers(estimates, analysis)
    yield _correlation(estimates, inference.test, jackknife)
    if estimates.estimator.mixed:
        yield _mixed_model(estimates.mixed_model, estimates.estimator.likelihood_title)
    for note in correlation_notes(estimates):
        yield Block(f"Note: {note}")
    yield _coefficients(estimates)


def _effect(described: DataDescription, estimates: Estimates, inference: Inference) -> Block:
    effect, family = inference.effect, estimates.engine.estimator.family
    lines = []
    if inference.small_sample is not None:
        lines.append(("TOO NARROW", f"Analysis.small_sample() gives {estimate_text(inference.small_sample)}"))
    if ratio := effect_ratio(estimates, effect):
        lines.append((ratio["name"], interval_text(ratio["estimate"], ratio["interval"], inference.test)))
    if ratio and estimates.by_scale:
        lines.append(("scale", scales_text(ratio["name"], **estimates.by_scale, people=estimates.structure.cohort)))
    outcome = f"{family.name.replace('_', ' ')}, {family.link_name} link"
    if (k := estimates.overdispersion) is not None:
        outcome += f", overdispersion {k:.4g}" + " (the counts vary no more than Poisson counts)" * (not k)
    elif estimates.estimator.has_dispersion:
        outcome += f", {'total variance' if family.continuous else 'dispersion'} {estimates.dispersion:.4g}"
    lines += [
        ("estimand", _estimand(estimates)),
        inference_line(effect, inference.verdict.text),
        named_test_line(inference.analysis),
        ("analysis", estimates.estimator.describe(str(estimates.structure))),
        ("model", f"{outcome}; {'converged' if estimates.converged else 'DID NOT CONVERGE'}"),
    ]
    return labelled(f"Effect {estimate_text(effect)}", lines + described.lines)


def _estimand(estimates: Estimates) -> str:
    terms = estimates.terms
    text = estimates.estimator.mean.estimand_text(terms.mean)
    if not terms.reference:
        return text
    return f"{f'{text};' if text else 'the effect'} where {terms.reference}"


def _numbers(title: str, frame: pd.DataFrame, headings: list[str]) -> Block:
    """The first columns of a frame, under these headings."""

    def cell(name: str, value: float) -> str:
        return p_number(value) if name == "p" else f"{value:.4g}"

    rows = [[str(label), *map(cell, headings, row)] for label, row in frame.iterrows()]
    return table(title, [["", *headings], *rows])


def treatments_table(estimates: Estimates, analysis: Analysis) -> Block:
    effects, ratio = treatment_effects(estimates, analysis), estimates.engine.estimator.family.ratio
    frame = pd.DataFrame.from_dict({name: contrast_row(each) for name, each in effects.items()}, orient="index")
    with np.errstate(over="ignore"):
        frame["ratio"] = np.exp(frame["effect"])
    title = f"The effect of each treatment, with {level_text(resolve(analysis).test)} Wald intervals"
    title += " (the others are averages over their exposure times)" * bool(estimates.terms.mean.curve)
    headings = ["effect", "SE", "lower", "upper", "p", *filter(None, [ratio])]
    return _numbers(f"{title}. Test that all are 0: {treatments_test(estimates, analysis)}", frame, headings)


def _curve(estimates: Estimates, analysis: Analysis, test: Test) -> Iterator[Block]:
    curve = effect_curve(estimates, analysis).rename(index="time {}".format)
    title = f"Effect by exposure time, with {level_text(test)} Wald intervals"
    yield _numbers(title, curve, ["effect", "SE", "lower", "upper", "p", "clusters"])
    if can_test_constancy(estimates):
        yield Block(f"Test that the effect is constant: {constant_effect_test(estimates)}")


def _modifiers(estimates: Estimates, analysis: Analysis) -> Block:
    products = estimates.coefficient_table(analysis).iloc[-len(estimates.terms.products) :]
    return _numbers("How the modifiers change the effect", products, ["estimate", "SE", "lower", "upper", "p"])


def _correlation(estimates: Estimates, test: Test, jackknife: bool) -> Block:
    structure = estimates.structure
    asides = ["rho is per unit of time"] if estimates.time_unit is not None and structure.decay_rates else []
    if estimates.estimator.fixed:
        asides.append(f"{' and '.join(estimates.estimator.fixed)} fixed")
    aside = f" ({'; '.join(asides)})" if asides else ""
    plain = f"Correlation: {estimates.correlation}{aside}"
    if not (jackknife and estimates_correlation(estimates.engine.estimator) and estimates.converged):
        return Block(plain)
    try:
        intervals = correlation_intervals(estimates, test.hypothesis.two_sided_alpha)
    except SwjaxError as error:
        return Block(f"{plain}\n  {error}")
    attempted, converged = estimates.engine.refits.attempted, intervals["refits"].iloc[0]
    left_out = "one cluster" if attempted == len(estimates.terms.schedule) else f"one of {attempted} sets of clusters"
    failed = f"; {attempted - converged} refits failed" if converged < attempted else ""
    title = f"Correlation: {structure}{aside}, with {level_text(test)} intervals"
    title += f" (profile likelihood, and jackknife with {left_out} left out{failed})"
    return _numbers(title, intervals, ["estimate", "SE", "lower", "upper"])


def correlation_notes(estimates: Estimates) -> list[str]:
    notes = [
        f"The {name} is held at 0, since this analysis allows no negative value." for name in estimates.held_at_zero
    ] + [
        f"The estimate of {name} is {value}, at the end of its range." for name, value in estimates.terms_at_one.items()
    ]
    at_edge = (
        f"The correlation is at the boundary of its valid region ({assignments(estimates.correlation.parameters)}), as "
        "is common when the ICC is small. The effect is sound. To plan a trial, use the correlations' intervals."
    )
    return notes or [at_edge] * estimates.on_boundary


def _mixed_model(mixed: dict[str, Any], likelihood: str) -> Block:
    components = assignments({name.replace("_", "-"): value for name, value in mixed["variance_components"].items()})
    lines = [("variances", components), ("likelihood", f"{likelihood} {mixed['log_likelihood']:.3f}")]
    return labelled("Mixed model", lines)


def _coefficients(estimates: Estimates) -> Block:
    errors = estimates.standard_errors
    frame = pd.DataFrame(np.column_stack([estimates.solution.coefficients, errors]), estimates.terms.titles)
    return _numbers("Coefficients and standard errors", frame, ["estimate", *map(str.upper, errors.columns)])
