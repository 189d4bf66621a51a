"""The Python program that makes a page again."""

import itertools
from collections.abc import Mapping
from typing import Any

from ...trial.analysis import Analysis
from ...trial.correlations import Correlation
from ...trial.trial import Trial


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
    return (
        f"from swjax import {', '.join(classes)}, protocol\n\n"
        f"schedule = (\n    {schedule}\n)\n"
        f"trial = Trial(\n    Design(schedule{sampling}),\n    {trial.correlation!r},\n    {trial.outcome!r},\n)\n"
        f"page = protocol(trial, analysis={analysis!r}{arguments})\n"
        'page.save("plan.html")'
    )
