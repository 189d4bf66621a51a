"""How much work a planning call is: it shows progress, or is refused at once."""

from collections.abc import Callable
from functools import wraps
from inspect import signature

from ..core.planning.expected_fit import ForecastOptions
from ..core.planning.plan import SIZES_PER_KIND
from ..support.errors import SwjaxError, check_choice
from ..support.progress import progress_bar
from ..support.report import Answer, Arguments, keeping_warnings
from .kernels import ForecastArrays

MOST_POINTS = 50_000_000

_MOST_NUMBERS = 100_000_000
_MOST_OPERATIONS = 1e12
_OPERATIONS_PER_SECOND = 1e9


def planning_verb(verb: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """On a terminal, show how long a slow call has been running. An unknown keyword gets the list of known ones."""
    parameters = signature(verb).parameters
    takes_inputs = any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values())

    @keeping_warnings
    @wraps(verb)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
        for name in () if takes_inputs else keywords:
            check_choice("Each option", name, sorted(parameters))
        with progress_bar(None, verb.__name__):
            return verb(*arguments, **keywords)

    return call


def _largest_array(options: ForecastOptions, inputs: ForecastArrays) -> int:
    """The size of the largest array behind one variance. Too large a plan is refused."""
    plan = inputs.trial.plan
    kinds, periods, parameters = inputs.model.design.shape[:3]
    patterns, sizes = 1 if plan.dropout is None else periods, 1 if plan.size_cv is None else SIZES_PER_KIND
    patterns += periods if options.followed else 0
    numbers = kinds * max((periods + 1) ** 2 * patterns * sizes, parameters**2 * -(-sizes // 4))
    if numbers > _MOST_NUMBERS:
        raise SwjaxError(
            f"{kinds} kinds of cluster over {periods} periods would need several GB with this dropout, churn or "
            "variation in size. Merge periods, or use one size for all clusters."
        )
    return numbers


def _derivatives(options: ForecastOptions, inputs: ForecastArrays) -> int:
    """A working correlation that is estimated needs each array with its first and second derivatives."""
    if options.working is None or inputs.model.parameters is not None:
        return 1
    return (len(options.working.parameters) + 1) ** 2


def numbers_per_point(options: ForecastOptions, inputs: ForecastArrays) -> int:
    """Roughly how many numbers one variance holds at a time."""
    return _largest_array(options, inputs) * _derivatives(options, inputs)


def operations(options: ForecastOptions, inputs: ForecastArrays, variances: int) -> int:
    """Roughly how many multiplications so many variances take."""
    return variances * numbers_per_point(options, inputs) * inputs.model.design.shape[2]


def affordable(options: ForecastOptions, inputs: ForecastArrays) -> int:
    """About how many variances take a second. A sandwich's moments cost several times as much as the variance."""
    return int(_OPERATIONS_PER_SECOND / operations(options, inputs, 1 if options.error is None else 5))


def check_work(options: ForecastOptions, inputs: ForecastArrays, variances: int) -> None:
    if operations(options, inputs, variances) > _MOST_OPERATIONS:
        kinds, periods = inputs.trial.plan.size.shape[:2]
        raise SwjaxError(
            f"This needs {variances:,} variances, each for {kinds:,} kinds of cluster over {periods} periods, "
            "which could take hours. Merge periods or sequences, round the sizes to fewer different values, or "
            "ask for fewer points."
        )
