"""The result of a simulation."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..support.report import Block
from ..trial.analysis import named_test
from . import report
from .rates import SimulatedRates

if TYPE_CHECKING:  # It takes as long to import as JAX, and a report does not need it.
    import pandas as pd

_AVERAGES = ("mean", "sd", "bias", "mean_standard_error")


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
            "true_effect": simulation.true_effect,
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
        return report.blocks(self)
