"""The page for a trial's paper: its methods, its design as it was observed, and its results."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from inspect import signature
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..files.records.columns import as_list
from ..fitting.estimates import interval_text, level_text, p_text
from ..fitting.result import Fit
from ..fitting.subgroups import Subgroups
from ..fitting.summary import correlation_notes, treatments_table
from ..messages.errors import SwjaxError
from ..messages.report import Block, counted, listed, number, percent, table
from ..plots.cells import design
from ..plots.fits import effect_curve, fitted_means, forest
from ..schedules.allocations import find_sequences
from ..schedules.terms import contrast_text
from ..trial.analysis import resolve
from .assumptions import kind_of_trial, named_values
from .descriptives import by_condition, by_period, cell_sizes
from .page import CITATION, Page, Part, picture

_ICCS = {
    "icc": "intracluster correlation within a period",
    "cac": "cluster autocorrelation",
    "iac": "individual autocorrelation",
    "subcluster_icc": "correlation within a subcluster and a period",
}


def _data_sentences(fit: Fit) -> Iterator[str]:
    records, data, record = fit._records, fit.data, fit._source.keywords["randomisation"]
    treatments = records.treatments
    sequences = find_sequences(treatments.shares, treatments.measured).columns.max(axis=2)
    yield f"This was a {kind_of_trial(sequences)} with {counted(data.periods, 'period')}."
    if treatments.several:
        yield f"The treatments were {listed(treatments.names)}."
    if record is not None:
        yield (
            f"The {len(record._clusters):,} clusters were allocated to {max(record._sequence)} sequences "
            f"{record._method}."
        )
    people = f" of {data.people:,} people" * (data.people < data.observations)
    within = "" if records.subcluster is None else f"{records.subcluster.max() + 1:,} subclusters of "
    yield f"The data have {data.observations:,} observations{people} in {within}{data.clusters:,} clusters."
    if data.rows_dropped:
        reasons = listed(f"{count:,} with {reason}" for reason, count in data.rows_dropped.items())
        yield f"Of {data.rows_read:,} rows, the analysis left out {reasons}."


def _model_sentences(fit: Fit) -> Iterator[str]:
    estimates, records, estimator = fit._estimates, fit._records, resolve(fit.analysis).estimator
    family, terms = estimates.engine.estimator.family, estimates.terms
    yield f"We analysed the outcome with {estimator.model_title(family)}."
    offset = ["the log of the person-time as an offset"] * (records.person_time is not None)
    effect = estimator.mean.effects_text(terms.mean)
    yield f"The model had {listed([f'the {family.link_name} link', *offset, estimator.mean.trend_text, effect])}."
    if estimand := estimator.mean.estimand_text(terms.mean):
        yield f"The estimand was {estimand}."
    if records.covariate_sources:
        yield f"The model was adjusted for {listed(map(str, dict.fromkeys(records.covariate_sources)))}."
    if terms.reference:
        yield f"The effect could differ with some of these, and the model's own effect is that where {terms.reference}."
    yield (
        estimator.correlation_sentence(estimates.structure).replace("will be", "was").replace("It was", "The model was")
    )
    if fit.overdispersion is not None:
        yield "The negative binomial variance of a count was its mean plus k times its squared mean."
        yield f"The estimate of k was {number(fit.overdispersion)}."
    if estimator.fixed:
        yield f"Some values were fixed: {named_values(estimator.fixed)}."
    if estimator.nonnegative:
        yield "No variance component or autocorrelation was allowed to be negative."


def _test_sentences(fit: Fit, subgroups: Sequence[Subgroups]) -> Iterator[str]:
    inference, error = fit._inference, resolve(fit.analysis).estimator.error.title
    test, (side, margin, alpha) = inference.test, inference.test.hypothesis
    manner = f", with {error}{test.freedom.replace(' on ', ', on ')}"
    if details := inference.verdict.details:
        which = "all" if details["seed"] is None else "a random sample of"
        manner = f", over {which} {details['allocations']:,} allowed allocations"
    yield f"The effect was tested by a {test.sides} {test.name} test at the {percent(alpha)} level{manner}."
    if side or margin:
        yield f"The test was to show that the effect {test.claim} {number(margin)} on the scale of the link."
    over = ", and over the random effects" * any(fit._estimates.estimator.scope(fit._estimates.structure))
    yield (
        f"The absolute effect comes from the model's means with and without the intervention, standardised over the "
        f"observations{over}. Its interval is by the delta method{f', with {error}' * test.resamples}."
    )
    if subgroups:
        yield (
            f"For the subgroups of {listed(str(each.column) for each in subgroups)}, we added "
            f"{'each variable in turn' if len(subgroups) > 1 else 'that variable'} and its interaction with the "
            "intervention, and tested the interaction by an F test with bias-corrected sandwich variances."
        )
    yield f"We used swjax {__version__}, which implements and extends the method of Li (2020)."


def _titles(fit: Fit) -> list[str]:
    """Of the rows of `Fit.effects`."""
    family = fit._estimates.engine.estimator.family
    noun = "risk" if family.binary else "mean" if fit._records.person_time is None else "rate"
    ratio = "ratio of means" if noun == "mean" else f"{noun} ratio"
    if not fit._estimates.terms.mean.is_against_control:
        return [
            f"{noun} under the conditions that are compared with",
            f"{noun} under those that are tested",
            f"{noun} difference",
            ratio,
            "odds ratio",
        ]
    tested = fit._estimates.terms.mean.tested
    given = contrast_text(tested) if len(tested) > 1 else "the intervention"
    return [f"{noun} under control", f"{noun} under {given}", f"{noun} difference", ratio, "odds ratio"]


def _estimates(caption: str, frame: Any, titles: Iterable[str], level: str) -> Block:
    rows = [
        [title, number(row.estimate), number(row.standard_error), f"{number(row.lower)} to {number(row.upper)}"]
        for title, row in zip(titles, frame.itertuples(), strict=False)
    ]
    return table(caption, [["", "estimate", "standard error", f"{level} interval"], *rows])


@dataclass(frozen=True, repr=False, eq=False)
class ResultsPage(Page):
    """The page that `results_page` returns."""

    _fit: Fit
    _subgroups: Sequence[Subgroups]
    warnings: tuple[str, ...]

    _usual_title = "Methods and results"

    @cached_property
    def _effects(self) -> Any:
        """Their table, or why there is none."""
        try:
            return self._fit.effects()
        except SwjaxError as error:
            return f"The absolute effects could not be found. {error}"

    def _result(self) -> Iterator[str]:
        fit, test = self._fit, self._fit._inference.test
        name, estimate, ends = (
            fit.ratio or {"name": _titles(fit)[2], "estimate": fit.effect, "interval": fit.interval}
        ).values()
        scope = fit._estimates.estimator.scope(fit._estimates.structure)
        within = f" within a {'person' if scope.people else 'cluster'}" * any(scope)
        tested = fit._estimates.terms.mean.tested
        within += f" for {contrast_text(tested)}" * (len(tested) > 1)
        yield f"The {name}{within} was {interval_text(estimate, ends, test)}, {p_text(fit.p_value)}."
        if not isinstance(self._effects, str):
            (control, treated, difference, *_), rows = _titles(fit), self._effects["estimate"]
            yield (
                f"The standardised {control} was {number(rows['control'])}, and the {treated} was "
                f"{number(rows['treated'])}."
            )
            if fit.ratio or fit._estimates.terms.modifiers:
                ends = self._effects.loc["difference", ["lower", "upper"]].tolist()
                yield f"The {difference} was {interval_text(rows['difference'], ends, test)}."
        if fit._estimates.terms.treatments.several:
            yield f"The test that no treatment has an effect gave {fit.joint_test()}."
        for each in self._subgroups:
            yield f"The test of interaction with {each.column} gave {p_text(each.p_value)}."

    @property
    def _paragraphs(self) -> list[str]:
        fit = self._fit
        methods = chain(_data_sentences(fit), _model_sentences(fit), _test_sentences(fit, self._subgroups))
        return [" ".join(methods), " ".join(self._result()), *(f"Caution: {caution}" for caution in self.warnings)]

    @property
    def text(self) -> str:
        """The methods, the main results, any cautions and the reference, as plain text."""
        return "\n\n".join([*self._paragraphs, CITATION])

    def _effect_parts(self) -> Iterator[Part]:
        fit, level = self._fit, level_text(self._fit._inference.test)
        if isinstance(self._effects, str):
            yield Block(self._effects, kind="caution")
        else:  # A ratio of means says little where the outcome's zero is arbitrary.
            shown = self._effects[:3] if fit._estimates.engine.estimator.family.continuous else self._effects
            caption = "The marginal effects: those if everybody in the analysis had had each condition."
            caption += " A marginal ratio can differ from the model's own." * bool(fit.ratio)
            titles = [f"marginal {title}" if "ratio" in title else title for title in _titles(fit)]
            yield _estimates(caption, shown, titles, level)
        if fit._estimates.terms.treatments.several:
            yield treatments_table(fit._estimates, fit.analysis)
        yield picture("The mean of each cluster in each period, and the fitted means.", fitted_means, fit)
        if fit._estimates.terms.mean.curve:
            yield picture("The effect at each exposure time.", effect_curve, fit)

    def _icc_parts(self) -> Iterator[Part]:
        fit = self._fit
        try:
            found = fit.iccs()
        except SwjaxError as error:
            yield Block(str(error))
            return
        titles = (_ICCS[name.removeprefix("latent_")] + ", latent scale" * ("latent" in name) for name in found.index)
        caption = "The correlations on the scale of the outcome, after the model's fixed effects."
        caption += " The decay is per unit of time." * bool(
            fit._estimates.time_unit and fit._estimates.structure.decay_rates
        )
        caption += " They are for untreated people." * fit._estimates.structure.in_sds
        yield _estimates(
            f"{caption} The intervals join the profile likelihood and the jackknife.",
            found,
            titles,
            level_text(fit._inference.test),
        )
        yield from map(Block, correlation_notes(fit._estimates))

    def _sections(self) -> dict[str, Iterable[Part]]:
        fit, (methods, result, *cautions) = self._fit, self._paragraphs
        records, family = fit._records, fit._estimates.engine.estimator.family
        tables = [replace(each, warnings=())._blocks()[0] for each in self._subgroups]
        height = 1 + 0.35 * sum(len(each.rows) for each in tables)
        return {
            "Methods": [Block(methods)],
            "Results": [Block(result), *(Block(text, kind="caution") for text in cautions), *self._effect_parts()],
            "Design": [picture("The design as it was observed.", design, fit), cell_sizes(records)],
            "Participants": [
                by_condition(records, family),
                by_period(records, family),
                *map(Block, fit._described.notes),
            ],
            "Correlations": self._icc_parts(),
            "Subgroups": [*tables, picture("The effect in each subgroup.", forest, self._subgroups, height=height)]
            if tables
            else [],
        }


def _script(fit: Fit, options: dict[str, Any]) -> str:
    """It names the data's file without its folder, which may be private."""
    source, defaults = fit._source, signature(fit._source.fit).parameters
    given = {
        name: repr(np.asarray(value).tolist() if isinstance(value, np.ndarray) else value)
        for name, value in source.keywords.items()
    }
    given = {name: text for name, text in given.items() if text != repr(defaults[name].default)}
    given |= {"randomisation": '"randomisation.json"'} if "randomisation" in given else {}
    data = repr(source.data.name) if isinstance(source.data, Path) else "data"
    arguments = "".join(f"    {name}={text},\n" for name, text in given.items())
    asked = "".join(f", {name}={value!r}" for name, value in options.items() if value)
    return (
        f"from swjax import *\n\nfound = fit(\n    {data},\n    analysis={source.analysis!r},\n{arguments})\n"
        f'results_page(found{asked}).save("results.html")'
    )


def results_page(fit: Fit, subgroups: Any = (), *, title: str | None = None) -> ResultsPage:
    """A page for the trial's paper.

    It has the methods and the main results in paragraphs, the design as it was observed, the outcome and the covariates
    by condition and by period, the absolute and relative effects, the ICCs, and any subgroups.

    Args:
        fit: The result of `fit`.
        subgroups: The columns by whose levels to give the effect.
        title: The page's heading, such as the trial's name.

    Returns:
        The page. Its `text` is the paragraphs, and `save(path)` writes the HTML file.

    Examples:
        >>> import swjax as sw
        >>> design = sw.stepped_wedge([5, 5, 5], size=22)
        >>> trial = sw.Trial(design, sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
        >>> print(sw.results_page(sw.fit(sw.simulate(trial, seed=1))).text)
        This was a stepped wedge cluster randomised trial with 4 periods. The data have 1,320 observations of 330 ...
    """
    if not isinstance(fit, Fit):
        raise SwjaxError(f"Expected the result of fit, not a {type(fit).__name__}.")
    found = [each if isinstance(each, Subgroups) else fit.subgroups(each) for each in as_list(subgroups)]
    cautions = dict.fromkeys(caution for each in (fit, *found) for caution in each.warnings)
    return ResultsPage(
        title, _script(fit, {"subgroups": [each.column for each in found], "title": title}), fit, found, tuple(cautions)
    )
