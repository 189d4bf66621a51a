"""The formula for power as pure functions of one pytree, and how much work they are."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..core.formula.expected_fit import ForecastOptions, WorkingModel, expected_fit
from ..core.formula.forecast import Forecast, forecast
from ..core.formula.plan import SIZES_PER_KIND
from ..core.formula.truth import TrialArrays, validity
from ..core.inference.wald import Hypothesis, power_at
from ..core.numerics.lanes import STATIC
from ..hypothesis_tests.wald import Test
from ..messages.errors import Floats, SwjaxError
from ..runtime.bridge import Work, numpy_kernel
from .truth import Parameters, PlanRows

_MOST_NUMBERS = 100_000_000
_MOST_OPERATIONS = 1e12
_OPERATIONS_PER_SECOND = 1e9
_QUICK_WITHOUT_OPTIMISING = 300


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Formula:
    """All that the power of a planned analysis depends on, but for its test."""

    options: ForecastOptions = field(metadata=STATIC)
    rows: PlanRows
    working: WorkingModel

    def at(self, values: Parameters) -> "Formula":
        """They have the shapes that `PlanRows` gives them."""
        return replace(self, rows=self.rows.at(values))

    def weighted(self, weight: Any) -> "Formula":
        return replace(self, rows=replace(self.rows, weight=weight))

    def with_options(self, **fields: Any) -> "Formula":
        return replace(self, options=self.options._replace(**fields))

    def with_rows(self, chosen: Callable[[Any], Any], weight: Any) -> "Formula":
        working = self.working._replace(design=chosen(self.working.design))
        return Formula(self.options, self.rows.with_rows(chosen, weight), working)

    @property
    def padded(self) -> "Formula":
        return self.with_rows(itemgetter(self.rows.padding), self.rows.padded.weight)

    @property
    def arguments(self) -> tuple[ForecastOptions, TrialArrays, WorkingModel]:
        """Those of the core's `forecast`."""
        return self.options, self.rows.arrays, self.working

    @property
    def iterates(self) -> bool:
        """Whether each variance must first find what the estimates of a wrong working correlation tend to."""
        return self.options.working is not None and self.working.parameters is None and self.working.limit is None

    def working_limit(self) -> Floats:
        """The end of that iteration, in each lane. It takes most of a variance's time."""
        return _working_limit(*self.arguments)

    def with_working_limit(self, limit: Any) -> "Formula":
        return replace(self, working=self.working._replace(limit=limit))

    def forecast(self) -> Forecast:
        """At one point."""
        kernel = _small_forecast if self.affordable >= _QUICK_WITHOUT_OPTIMISING else _large_forecast
        return kernel(*self.padded.arguments)

    def forecasts(self) -> tuple[Forecast, Any]:
        """At a point in each lane, and whether that point is valid."""
        # The solver's options compile sooner and run as fast, except on the derivatives that a working structure needs.
        work: Work = "solver" if self.options.working is None else "lanes"
        return numpy_kernel(_forecast_and_validity, static=1, work=work)(*self.arguments)

    def tested(self, test: "PlannedTest") -> tuple[Forecast, Array]:
        """The forecast with the test's degrees of freedom, whatever their rule, and the critical value."""
        found = forecast(*self.arguments)
        if found.dof is None:
            return found._replace(dof=test.dof), test.critical
        return found, test.kind.critical_value(test.hypothesis.two_sided_alpha, found.dof)

    def power(self, test: "PlannedTest") -> Array:
        """A pure function, whose derivatives are the slopes of `sensitivity` and of `pure`."""
        return _power(test.both_tails, test.hypothesis, *self.tested(test))

    def slopes(self, test: "PlannedTest") -> dict[str, Floats]:
        """Those of the power, in each of the rows' values."""
        self.check_size()
        found = _slopes(self.padded, test)
        return found | {"size": found["size"][: len(self.rows.weight)]}

    def check_size(self) -> int:
        """The size of the largest array behind one variance. Too large a plan is refused."""
        (kinds, periods, parameters), values = self.working.design.shape[:3], self.rows.values
        patterns, sizes = periods if "dropout" in values else 1, SIZES_PER_KIND if "size_cv" in values else 1
        patterns += periods if self.options.followed else 0
        numbers = kinds * max((periods + 1) ** 2 * patterns * sizes, parameters**2 * -(-sizes // 4))
        if numbers > _MOST_NUMBERS:
            raise SwjaxError(
                f"{kinds} kinds of cluster over {periods} periods would need several GB with this dropout, churn or "
                "variation in size. Merge periods, or use one size for all clusters."
            )
        return numbers

    @property
    def numbers_per_point(self) -> int:
        """Roughly how many one variance holds at a time. An estimated correlation needs two derivatives of each."""
        estimated = self.options.working if self.iterates else None
        return self.check_size() * (1 if estimated is None else (len(estimated.parameters) + 1) ** 2)

    @property
    def operations(self) -> int:
        """Roughly how many multiplications one variance takes."""
        return self.numbers_per_point * self.working.design.shape[2]

    @property
    def affordable(self) -> int:
        """About how many variances take a second. A sandwich's moments cost several times as much as the variance."""
        return int(_OPERATIONS_PER_SECOND / (self.operations * (1 if self.options.error is None else 5)))

    def check_work(self, variances: int) -> None:
        if variances * self.operations > _MOST_OPERATIONS:
            kinds, periods = self.working.design.shape[:2]
            raise SwjaxError(
                f"This needs {variances:,} variances, each for {kinds:,} kinds of cluster over {periods} periods, "
                "which could take hours. Merge periods or sequences, round the sizes to fewer different values, or "
                "ask for fewer points."
            )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PlannedTest:
    """A `Test` as a pytree. Its degrees of freedom and its critical value serve unless the formula estimates them."""

    kind: type[Test] = field(metadata=STATIC)
    both_tails: bool = field(metadata=STATIC)
    hypothesis: Hypothesis
    dof: Any = None
    critical: Any = None


def _forecast_and_validity(
    options: ForecastOptions, trial: TrialArrays, working: WorkingModel
) -> tuple[Forecast, Array]:
    valid = validity(options.structure, options.family, trial).holds
    valid &= jnp.all((trial.plan.size == 0) | (trial.plan.size >= 1), axis=(0, 1))
    if options.working is not None and working.parameters is not None:
        valid &= validity(options.working, options.family, trial._replace(correlation=working.parameters)).margin > 0
    return forecast(options, trial, working), valid


def _working_parameters(options: ForecastOptions, trial: TrialArrays, working: WorkingModel) -> Array:
    return expected_fit(options, trial, working).parameters


def _power(both_tails: bool, hypothesis: Hypothesis, found: Forecast, critical: Array) -> Array:
    """`found.dof` holds the test's degrees of freedom, whatever their rule."""
    critical = critical if found.error_ratio is None else critical * found.error_ratio
    return power_at(hypothesis.distance(found.effect) / jnp.sqrt(found.variance), critical, found.dof, both_tails)


def _power_slopes(formula: Formula, test: PlannedTest) -> dict[str, Array]:
    return jax.grad(lambda values: formula.at(values).power(test))(formula.rows.values)


_small_forecast = numpy_kernel(forecast, static=1, work="small")
_large_forecast = numpy_kernel(forecast, static=1, work="solver")
_working_limit = numpy_kernel(_working_parameters, static=1, work="solver")
_slopes = numpy_kernel(_power_slopes, work="small")
power_of_forecast = numpy_kernel(_power, static=1, work="small")
powers_of_forecasts = numpy_kernel(_power, static=1, work="lanes")
