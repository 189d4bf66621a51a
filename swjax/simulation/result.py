"""The result of a simulation, in words and tables."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from ..core.solvers.problem import Status
from ..messages.report import Block, Lines, labelled, table
from ..studies.counts import STATUS_NAMES
from ..trial.analysis import named_test, named_test_line
from ..trial.planned_trial import estimate_text
from ..trial.trial import describe
from .rates import SimulatedRates
from .simulation import other_versions

_CAUSES = {"laplace_failed": "in the Laplace approximation"}
if TYPE_CHECKING:  # It takes as long to import as JAX, and a report does not need it.
    import pandas as pd

_AVERAGES = ("mean", "sd", "bias", "mean_standard_error")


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
        ("difference", planned.target.absolute_text),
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


@dataclass(frozen=True, repr=False, eq=False)
class SimulatedPower(SimulatedRates):
    """The result of `simulate_power`.

    A failed fit counts as not rejecting. Coverage, means and spreads are over the other fits. A fit that stops at a
    boundary has not failed.

    Memory does not grow with the replicates, because only counts are kept. So `estimates()` runs the replicates
    again, and so does a test that is not in the report. To keep the estimates of the first run, give
    `simulate_power` a file as `estimates=`.

    Attributes:
        warnings: What the simulation warned of. It warns if more than 1% of the fits fail; if the intervals clearly
            miss the true effect more than 1.3 times as often as they should; if the effect cannot be estimated
            without one particular cluster, so that the sandwich errors are too small; and if a randomisation test
            has too few allocations to reject, or is not exact for the design.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> result = sw.simulate_power(trial)
        >>> print(f"{result.power:.2f} {result.coverage():.2f} {result.mean['tau']:.2f}")
        0.80 0.95 0.03
    """

    def _rows(self) -> list[dict[str, Any]]:
        return [
            {"test": each.test.name, "dof": self._dof_of(each.test), "variance": name if each.variances else None}
            | {"rejection_rate": rate, "mc_error": self._error_of(rate), "coverage": coverage}
            for each in self._simulation.tests
            for name, (rate, coverage) in self._rates(each).items()
        ]

    def to_frame(self) -> "pd.DataFrame":
        """The rejection rate and the coverage of every test that was counted.

        Returns:
            One row for each test and variance. The planned test comes first.
        """
        import pandas as pd

        return pd.DataFrame(self._rows())

    def _headline(self) -> dict[str, Any]:
        """The single values of `to_dict`."""
        simulation, planned = self._simulation, self._simulation.tests[0].test
        return {
            **{name: getattr(self, name) for name in ("power", "mc_error", "predicted", "variance")},
            **planned.to_dict(),
            "dof": self._dof_of(planned),
            "replicates": self.replicates,
            "seed": simulation.seed,
            "method": simulation.analysis.method,
            "working": simulation.analysis.working or simulation.structure.name,
            "dtype": simulation.dtype,
            "failures": self.failures,
            "on_boundary": self.on_boundary,
            "true_effect": self._true_effect,
            "expected_effect": self._predicted.effect,
        }

    def _values(self) -> dict[str, Any]:
        return self._headline() | {
            **{name: getattr(self, name) if self.failures < self.replicates else {} for name in _AVERAGES},
            **self._predicted.planned.target.by_scale,
            "smooth": bool(self._simulation.smooth),
            "rates": self._rows(),
            "trial": self.trial.to_dict(),
            "analysis": self._analysis.to_dict(),
            "named_test": named_test(self._analysis),
        }

    def _blocks(self) -> list[Block]:
        return blocks(self)
