"""A simulation's result in words and tables."""

import math
from dataclasses import replace

from ..core.fitting.status import Status
from ..planning.wording import estimate_text
from ..support.report import Block, Lines, labelled, table
from ..trial.analysis import named_test_line
from ..trial.trial import describe
from .rates import SimulatedRates
from .running.counts import STATUS_NAMES
from .running.simulation import other_versions

_CAUSES = {"laplace_failed": "in the Laplace approximation"}


def failure_text(result: SimulatedRates) -> str:
    counts = result._findings.counts.statuses
    failed = [name for name in STATUS_NAMES[Status.BOUNDARY + 1 :] if counts.get(name)]
    causes = ", ".join(f"{counts[name]:,} {_CAUSES.get(name, name.replace('_', ' '))}" for name in failed)
    number = f"{result.failures:,} failed ({causes})" if failed else "none failed"
    return f"{number}; a failed fit counts as not rejecting, and is left out of coverage and means"


def assumptions(result: SimulatedRates) -> Lines:
    simulation, planned = result._simulation, result._predicted.planned
    estimator, test = planned.estimator, simulation.tests[0].test
    versions = other_versions(simulation, result._findings.counts.versions)
    kept = f"{result.on_boundary:,} stopped at a boundary, and are kept"
    return [
        *describe(result.trial),
        (
            "analysis",
            estimator.describe(str(simulation.structure)) + f"; {estimator.error_label}" * (not test.resamples),
        ),
        ("estimand", estimator.mean.estimand_text(simulation.terms)),
        ("scale", planned.target.text),
        ("estimate", estimate_text(planned, result._predicted.effect)),
        ("test", replace(test, dof=result._dof_of(test)).simulated_text(simulation.allocations)),
        named_test_line(result._analysis),
        ("replicates", f"{result.replicates:,} (seed {simulation.seed}); {kept}"),
        ("smoothing", simulation.smooth and "the headline is the mean chance of a rejection; the table below counts"),
        ("checkpoint", versions and f"holds trials of swjax {versions}; this version may draw others from the seed"),
        ("fits", failure_text(result)),
    ]


def _rates(result: SimulatedRates, digits: int) -> list[Block]:
    def cell(rates: tuple[float, float] | None, covers: bool) -> str:
        error = "" if covers or not rates else f" ({100 * result._error_of(rates[0]):.2f})"
        return f"{100 * rates[covers]:.{digits}f}{error}" if rates else ""

    tests, title = result._simulation.tests, "Percent of trials (Monte Carlo error)"
    own, rows = [], [["", *map(str.upper, result._variances)]]
    for verb, covers in (("rejects", False), ("covers", True)):
        for each, rates in zip(tests, map(result._rates, tests), strict=True):
            if each.variances:
                rows.append(
                    [f"{verb}, {each.test.key}", *(cell(rates.get(name), covers) for name in result._variances)]
                )
            else:
                own.append([verb, cell(rates[each.test.name], covers)])
    if own:
        return [
            table(f"{title}, by the {tests[0].test.name} test", own),
            table("By Wald tests of the same trials", rows),
        ]
    return [table(title, rows)]


def _estimates(result: SimulatedRates) -> Block:
    rows = [["", "true", "mean", "bias", "SD"]]
    for name in result.mean if result.failures < result.replicates else ():
        known = name in result._truth
        true, bias = (f"{result._truth[name]:.4g}", f"{result.bias[name]:+.4f}") if known else ("", "")
        rows.append([name, true, f"{result.mean[name]:.4f}", bias, f"{result.sd[name]:.4f}"])
    return table("Estimates", rows)


def blocks(result: SimulatedRates) -> list[Block]:
    digits = max(1, math.ceil(math.log10(result.replicates) / 2) - 1)
    title = (
        f"Simulated {result._rate_name} {result.power:.{digits}%} "
        f"(Monte Carlo error {result.mc_error:.2%}); predicted {result.predicted:.{digits}%}"
    )
    lines = assumptions(result) + result._caution_lines
    return [labelled(title, lines), *_rates(result, digits), _estimates(result)]
