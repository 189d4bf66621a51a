"""The Python program, or the command, that makes a page again."""

import itertools
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from ..trial.analysis import Analysis
from ..trial.correlations import Correlation
from ..trial.trial import Trial

_LINE_LENGTH = 80


def shell_command(arguments: Sequence[str]) -> str:
    """In short lines, since a browser would break a long one inside a flag."""
    lines = ["swjax"]
    for word, following in itertools.zip_longest(map(shlex.quote, arguments), arguments[1:], fillvalue=""):
        if word.startswith("--") and len(lines[-1] + word + following) > _LINE_LENGTH:
            lines.append(" ")
        lines[-1] += f" {word}"
    return " \\\n".join(lines)


def _as_given(correlation: Correlation) -> str:
    inputs = correlation.inputs
    if "cac" not in inputs or "within_individual" in inputs:
        return repr(correlation)
    return f"{type(correlation).__name__}.from_icc({', '.join(map(repr, inputs.values()))})"


def python_script(trial: Trial, analysis: Analysis, options: Mapping[str, Any]) -> str:
    """`options` are the other arguments of `protocol`."""
    design = trial.design.to_dict()
    runs = [f"[{row}] * {len(list(same))}" for row, same in itertools.groupby(design.pop("schedule"))]
    schedule = "\n    + ".join(runs).replace(".0,", ",").replace(".0]", "]")
    described = [trial, trial.design, trial.correlation, trial.outcome, analysis]
    described += [analysis.working] if isinstance(analysis.working, Correlation) else []
    classes = sorted({type(part).__name__ for part in described})
    sampling = "".join(f", {name}={value}" for name, value in design.items() if value)
    arguments = "".join(f", {name}={value!r}" for name, value in options.items())
    parts = "".join(
        f"    {part},\n" for part in (f"Design(schedule{sampling})", _as_given(trial.correlation), repr(trial.outcome))
    )
    return (
        f"from swjax import {', '.join(classes)}, protocol\n\n"
        f"schedule = (\n    {schedule}\n)\n"
        f"trial = Trial(\n{parts})\n"
        f"page = protocol(trial, analysis={analysis!r}{arguments})\n"
        'page.save("plan.html")'
    )
