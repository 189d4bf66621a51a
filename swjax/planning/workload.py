"""How much work a planning call is: it shows progress, or is refused at once."""

from collections.abc import Callable
from functools import wraps
from inspect import signature

from ..support.errors import check_choice
from ..support.progress import progress_bar
from ..support.report import Answer, Arguments, keeping_warnings

MOST_POINTS = 50_000_000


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
