"""A page for a study protocol, and the program that makes it again."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..messages.errors import SwjaxError, noting
from ..messages.report import Block, table
from ..planning.power import power as predicted_power
from ..planning.sample_size import SolveFor, sample_size
from ..plots.cells import design
from ..plots.contours import power_contour
from ..plots.curves import power_curve
from ..schedules.splines import Spline
from ..simulation.simulated_power import simulate_power
from ..trial.analysis import Analysis, as_fitted, named_test, overridden
from ..trial.correlations import Correlation
from ..trial.lowering import with_test
from ..trial.trial import Trial
from .contents import NOT_POSSIBLE, PageContents, contents_of, sensitivity_tables
from .page import CITATION, Page, Part, picture
from .paragraph import caution_paragraphs, paragraphs


def _design(contents: PageContents) -> Iterator[Part]:
    yield picture(
        "The schedule. Each row is a sequence of clusters.",
        design,
        contents.recruited,
        analysis=contents.planned.analysis,
    )
    if contents.schedule:
        yield Block("The design as it was read.", contents.schedule, kind="schedule")


def _power(contents: PageContents) -> Iterator[Part]:
    trial, over = contents.predicted.trial, contents.solved_for or "size"
    against = {"size": f"the {'sub' * bool(trial.design.subclusters)}cluster size", "effect": "the effect"}.get(
        over, f"the number of {over}"
    )
    caption = f"Predicted power against {against}{', after attrition' if contents.attrition else ''}."
    yield picture(caption, power_curve, trial, over, target=contents.target, **contents.options)
    yield from replace(contents.predicted, warnings=())._blocks()


def _sensitivity(contents: PageContents) -> Iterator[Part]:
    for caption, rows in sensitivity_tables(contents):
        gaps = any(NOT_POSSIBLE in row for row in rows)
        note = " A dash marks values that are not possible in this trial." if gaps else ""
        yield table(f"{caption}.{note}", rows)
    trial = contents.predicted.trial
    if len(trial.correlation.parameters) > 1:
        caption = "Predicted power over the correlations."
        yield picture(caption, power_contour, trial, target=contents.target, **contents.options)


def _simulation(contents: PageContents) -> Iterator[Part]:
    rows = [
        [
            run._rate_name.capitalize().replace(" i ", " I "),
            *(f"{run.power:.2%}", f"{run.mc_error:.2%}", f"{run.predicted:.2%}"),
            *(f"{run.replicates:,}", f"{run.failures:,}", str(run.to_dict()["seed"])),
        ]
        for run in contents.simulations
    ]
    if rows:
        heading = ["", "simulated", "Monte Carlo error", "predicted", "trials", "failed fits", "seed"]
        yield table("", [heading, *rows])


def _as_given(correlation: Correlation) -> str:
    inputs = correlation.inputs
    if "cac" not in inputs or "within_individual" in inputs:
        return repr(correlation)
    return f"{type(correlation).__name__}.from_icc({', '.join(map(repr, inputs.values()))})"


def _as_code(rows: list[list[Any]]) -> str:
    runs = "\n    + ".join(f"[{row}] * {len(list(same))}" for row, same in itertools.groupby(rows))
    return f"(\n    {runs.replace('.0,', ',').replace('.0]', ']')}\n)"


def python_script(trial: Trial, analysis: Analysis, options: Mapping[str, Any]) -> str:
    """`options` are the other arguments of `protocol`."""
    design = trial.design.to_dict()
    constrained = bool(design.pop("allocations", None))
    schedule = design.pop("schedule")
    if isinstance(schedule, dict):
        schedule = "{" + "".join(f"\n{name!r}: {_as_code(rows)}," for name, rows in schedule.items()) + "\n}"
    else:
        schedule = _as_code(schedule)
    described = [trial, trial.design, trial.correlation, trial.outcome, analysis]
    described += [part for part in vars(analysis).values() if isinstance(part, Correlation | Spline)]
    classes = sorted({type(part).__name__ for part in described} | ({"Randomisation"} if constrained else set()))
    sampling = "".join(f", {name}={value}" for name, value in design.items() if value)
    sampling += ', allocations=Randomisation.load("randomisation.json").design.allocations' * constrained
    arguments = "".join(f", {name}={value!r}" for name, value in options.items())
    parts = "".join(
        f"    {part},\n" for part in (f"Design(schedule{sampling})", _as_given(trial.correlation), repr(trial.outcome))
    )
    return (
        f"from swjax import {', '.join(classes)}, protocol\n\n"
        f"schedule = {schedule}\n"
        f"trial = Trial(\n{parts})\n"
        f"page = protocol(trial, analysis={analysis!r}{arguments})\n"
        'page.save("plan.html")'
    )


@dataclass(frozen=True, repr=False, eq=False)
class Protocol(Page):
    """The page that `protocol` returns.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> "the predicted power is 80.5%" in sw.protocol(trial).text
        True
    """

    _contents: PageContents

    _usual_title = "Sample size and power"

    def _sections(self) -> dict[str, Iterable[Part]]:
        contents = self._contents
        return {
            "Sample size": [
                *map(Block, paragraphs(contents)),
                *(Block(text, kind="caution") for text in caution_paragraphs(contents)),
            ],
            "Design": _design(contents),
            "Power": _power(contents) if contents.planned.has_power else (),
            "Sensitivity to the correlations": _sensitivity(contents) if contents.planned.has_power else (),
            "Simulation": _simulation(contents),
        }

    @property
    def warnings(self) -> tuple[str, ...]:
        """The cautions on the page."""
        return self._contents.shown_cautions

    @property
    def text(self) -> str:
        """The sample size statement, any cautions and the reference, as plain text."""
        return "\n\n".join([*paragraphs(self._contents), *caution_paragraphs(self._contents), CITATION])


def _calculate(
    trial: Trial, options: dict[str, Any], search: dict[str, Any], simulation: dict[str, Any]
) -> PageContents:
    if search and "power" not in search:
        raise SwjaxError(f"{next(iter(search))}= is for sizing the trial. Give the target too, such as power=0.8.")
    if simulation and "replicates" not in simulation:
        raise SwjaxError("seed= is for a simulation. Ask for one, such as with replicates=10_000.")
    result = sample_size(trial, **options, **search) if search else predicted_power(trial, **options)
    contents = contents_of(result, solved_for=search.get("solve_for", "size") if search else None, null=None)
    analysed, analysis = contents.predicted.trial, result.analysis
    trials = dict.fromkeys([analysed, contents.planned.null_trial]) if simulation else {}
    return contents._replace(
        simulations=tuple(simulate_power(each, analysis=analysis, **simulation) for each in trials)
    )


def protocol(
    trial: Trial,
    *,
    analysis: Analysis | None = None,
    power: float | None = None,
    solve_for: SolveFor | None = None,
    attrition: float | None = None,
    simulate: bool | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    title: str | None = None,
) -> Protocol:
    """The sample size statement for a protocol or a grant, and a page that supports it.

    The page has the statement, any cautions, the design's picture, the power curve, the sensitivity to the
    correlations, any simulation, and the program that makes the page again.

    Args:
        trial: The trial.
        analysis: The planned analysis. The page names its test.
        power: A target power. If it is given, `sample_size` sizes the trial first. If not, the trial stays as it is.
        solve_for: With `power`, whether to choose the "size" (the default), the "clusters" or the "subclusters".
        attrition: With `power`, the share of them that is expected to be lost.
        simulate: As in `power`. The statement says whether its power was simulated.
        replicates: If it is given, this many simulated trials check the power, and as many the type I error.
        seed: The seed of those simulations. The default is 0.
        title: The page's heading, such as the trial's name.

    Returns:
        The page. Its `text` is the statement, and `save(path)` writes the HTML file.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> print(sw.protocol(trial, power=0.9).text)
        This is a stepped wedge cluster randomised trial with 15 clusters and 4 periods. ... closed cohort of 38 ...
    """

    def given(**options: Any) -> dict[str, Any]:
        """As Python's own values, which the program on the page can spell."""
        return {name: np.asarray(value).tolist() for name, value in options.items() if value is not None}

    analysis = overridden(analysis)
    search = given(power=power, solve_for=solve_for, attrition=attrition)
    simulation = given(replicates=replicates, seed=seed)
    with noting() as cautions:
        contents = _calculate(trial, {"analysis": as_fitted(analysis), "simulate": simulate}, search, simulation)
    analysis = with_test(analysis, named_test(contents.planned.analysis) or "small_sample")
    script = python_script(trial, analysis, search | simulation | given(simulate=simulate, title=title))
    return Protocol(title, script, contents._replace(cautions=tuple(cautions)))
