"""A simulation's result in words and tables."""

import math
from typing import TYPE_CHECKING

from ..core.fitting.status import Status
from ..numpy_maths.allocations import count_allocations
from ..planning.wording import estimand_lines
from ..support.report import assignments, labelled, table
from ..trial.correlations import structure_title
from ..trial.inference import WaldTest
from ..trial.trial import describe
from ..trial.wording import trend_text
from .running.counted_tests import RANDOMISATION
from .running.counts import STATUS_NAMES
from .running.simulation import other_versions

if TYPE_CHECKING:
    from .result import SimulatedPower


def failure_text(result: "SimulatedPower") -> str:
    counts = result._findings.counts.statuses
    failed = [name for name in STATUS_NAMES[Status.BOUNDARY + 1 :] if counts.get(name)]
    causes = ", ".join(f"{counts[name]:,} {name.replace('_', ' ')}" for name in failed)
    number = f"{result.failures:,} failed ({causes})" if failed else "none failed"
    return f"{number}; a failed fit counts as not rejecting, and is left out of coverage and means"


def _analysis_text(result: "SimulatedPower") -> str:
    analysis = result._analysis
    variance = (
        "average of the BC1 and BC2 errors" if result.variance == "average" else f"{result.variance.upper()} variance"
    )
    parts = [
        analysis.method.upper(),
        structure_title(result._simulation.structure),
        "" if analysis.trend == "period" else trend_text(analysis),
        "no negative correlation" if analysis.nonnegative else "",
        f"fixed {assignments(analysis.fixed)}" if analysis.fixed else "",
        "" if analysis.test == "randomisation" else variance,
    ]
    return ", ".join(filter(None, parts))


def _effect_text(result: "SimulatedPower") -> str:
    true, expected = result._simulation.true_effect, result._predicted.effect
    if math.isclose(true, expected, rel_tol=1e-6, abs_tol=1e-9 * abs(result.trial.outcome.effect)):
        return ""
    average = result.trial.outcome.ramp and result._analysis.estimand == "constant"
    return f"the estimate tends to {expected:.4g}, but the true {'average ' if average else ''}effect is {true:.4g}"


def _test_text(result: "SimulatedPower") -> str:
    planned, alpha = result._simulation.tests[0], result._analysis.alpha
    if planned == RANDOMISATION:
        listed, possible = result._simulation.allocations, count_allocations(result._simulation.sequences.observed)
        compared = f"all {listed:,}" if listed == possible else f"{listed - 1:,} sampled"
        dealt = "the clusters are randomised again in each trial"
        return f"two-sided randomisation test on {compared} allocations, alpha = {alpha:g}; {dealt}"
    if not isinstance(planned.dof, str):
        return str(result._predicted.planned.test)
    test = WaldTest(alpha, result._dof_of(planned) or result._predicted.planned.test.dof, planned.dof.title())
    return f"{test}; each trial has its own degrees of freedom, and this is their harmonic mean"


def assumptions(result: "SimulatedPower") -> list[tuple[str, str]]:
    simulation = result._simulation
    versions = other_versions(simulation, result._findings.counts.versions)
    kept = f"{result.on_boundary:,} stopped at a boundary, and are kept"
    rows = [
        *describe(result.trial),
        ("analysis", _analysis_text(result)),
        *estimand_lines(result._predicted.planned),
        ("effect", _effect_text(result)),
        ("test", _test_text(result)),
        ("prediction", result._predicted.note),
        ("prediction", "is that of a t test, and is approximate" * (simulation.tests[0] == RANDOMISATION)),
        ("replicates", f"{result.replicates:,} (seed {simulation.seed}); {kept}"),
        ("checkpoint", versions and f"holds trials of swjax {versions}; this version may draw others from the seed"),
        ("fits", failure_text(result)),
    ]
    return [(label, text) for label, text in rows if text]


def _rates(result: "SimulatedPower", digits: int) -> str:
    counts, variances = result._findings.counts, result._variances

    def rejections(key: str) -> str:
        rate = counts.rejections[key] / result.replicates
        return f"{100 * rate:.{digits}f} ({100 * result._error_of(rate):.2f})"

    def coverage(key: str) -> str:
        return f"{100 * counts.coverings[key] / max(counts.usable, 1):.{digits}f}"

    rows = [["", *map(str.upper, variances)]]
    for verb, cell in (("rejects", rejections), ("covers", coverage)):
        for test in result._simulation.tests:
            if test != RANDOMISATION:
                rows.append([f"{verb}, {test}", *(cell(test.key(v)) if v in test.variances else "" for v in variances)])
    if result._simulation.tests[0] != RANDOMISATION:
        return f"Percent of trials (Monte Carlo error)\n{table(rows)}"
    key = str(RANDOMISATION)
    planned = table([["rejects", rejections(key)], ["covers", coverage(key)]])
    return (
        f"Percent of trials (Monte Carlo error), by the randomisation test\n{planned}\n\n"
        f"By Wald tests of the same trials\n{table(rows)}"
    )


def _estimates(result: "SimulatedPower") -> str:
    rows = [["", "true", "mean", "bias", "SD"]]
    for name in result.mean if result.failures < result.replicates else ():
        known = name in result._truth
        true, bias = (f"{result._truth[name]:.4g}", f"{result.bias[name]:+.4f}") if known else ("", "")
        rows.append([name, true, f"{result.mean[name]:.4f}", bias, f"{result.sd[name]:.4f}"])
    return f"Estimates\n{table(rows)}"


def rate_name(result: "SimulatedPower") -> str:
    return "power" if result._simulation.true_effect else "type I error"


def summary(result: "SimulatedPower") -> str:
    digits = max(1, math.ceil(math.log10(result.replicates) / 2) - 1)
    title = (
        f"Simulated {rate_name(result)} {result.power:.{digits}%} "
        f"(Monte Carlo error {result.mc_error:.2%}); predicted {result.predicted:.{digits}%}"
    )
    return "\n\n".join([labelled(title, assumptions(result)), _rates(result, digits), _estimates(result)])
