"""The effect in each level of a column, from one fit in which that column modifies the treatment."""

import copy
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from ..files.records.columns import as_list
from ..files.records.records import Records
from ..files.tables.cells import name_key, plain_labels
from ..messages.errors import SwjaxError, noting, warn
from ..messages.report import Block, Reported, table
from ..schedules.mean_choice import BY_STRATUM
from ..trial.analysis import NAMED_TESTS, Analysis, resolve
from .estimates import Contrast, contrast_row, level_text
from .inference import checked_contrast
from .joint_tests import JointTest, joint_test_of
from .reduction import people_by_row

_MOST_LEVELS = 20


@dataclass(frozen=True, eq=False)
class Source:
    """What a fit was asked, so that it can be made again with one more column."""

    data: Any
    analysis: Analysis
    """As it was given, perhaps without a test."""
    keywords: dict[str, Any]
    fit: Callable[..., Any]

    @classmethod
    def of(cls, data: Any, *others: Any) -> Self:
        is_path = isinstance(data, str | os.PathLike)
        return cls(Path(data).expanduser().absolute() if is_path else copy.copy(data), *others)

    def __getstate__(self) -> dict[str, Any]:
        """A table's other columns may identify people, so a pickle does not hold it."""
        return vars(self) | {"data": self.data if isinstance(self.data, Path) else None}


@dataclass(frozen=True, repr=False, eq=False)
class Subgroups(Reported):
    """The result of `Fit.subgroups`."""

    column: Any
    test: JointTest
    """That the effect is the same in all levels."""
    _levels: dict[str, tuple[Contrast, int, int]]
    """With the clusters and the observations of each."""
    _ratio: str | None

    @property
    def p_value(self) -> float:
        """That of the joint test of interaction."""
        return self.test.p_value

    @property
    def _level(self) -> str:
        return level_text(next(iter(self._levels.values()))[0]._test)

    def to_frame(self) -> pd.DataFrame:
        """One row a level: its effect on the scale of the link, any ratio, and its clusters and observations."""

        def row(found: Contrast, clusters: int, observations: int) -> dict[str, Any]:
            with np.errstate(over="ignore"):
                ratios = zip(
                    ("ratio", "ratio_lower", "ratio_upper"), np.exp([found.effect, *found.interval]), strict=True
                )
            return (
                contrast_row(found)
                | dict(ratios if self._ratio else ())
                | {"clusters": clusters, "observations": observations}
            )

        return pd.DataFrame(
            [row(*each) for each in self._levels.values()], pd.Index(plain_labels([*self._levels]), name=self.column)
        )

    def _blocks(self) -> list[Block]:
        shown = ["ratio", "ratio_lower", "ratio_upper"] if self._ratio else ["effect", "lower", "upper"]
        rows = [
            [
                str(level),
                *(f"{row[name]:,.0f}" for name in ("clusters", "observations")),
                *(f"{row[name]:.4g}" for name in shown),
            ]
            for level, row in self.to_frame().iterrows()
        ]
        heading = [str(self.column), "clusters", "observations", self._ratio or "effect", "lower", "upper"]
        title = f"The effect by {self.column}, with {self._level} intervals. Test of interaction: {self.test}"
        return [table(title, [heading, *rows]), *(Block(f"Warning: {caution}") for caution in self.warnings)]

    def _values(self) -> dict[str, Any]:
        frame = self.to_frame().rename_axis("level").reset_index().replace([np.inf, -np.inf], None)
        return {"column": str(self.column), "levels": frame.to_dict("records"), **self.test.to_dict()}


def _with_modifier(source: Source, column: Any, analysis: Analysis) -> Any:
    def with_it(names: Any) -> list[Any]:
        return [*(name for name in as_list(names) if name_key(name) != name_key(column)), column]

    if source.data is None:
        raise SwjaxError("A pickled fit does not hold the data's other columns. Fit the data again.")
    given = source.keywords
    columns: dict[str, Any] = {
        "covariates": with_it([*dict.fromkeys([*as_list(given["covariates"]), *as_list(given["modifiers"])])])
    }
    columns |= {"modifiers": [column], "categorical": with_it(given["categorical"]), "seed": None}
    if resolve(source.analysis).test.resamples:  # That test is of all the clusters at once.
        columns["strata"] = given["strata"] if analysis.trend == BY_STRATUM else None
    try:
        return source.fit(source.data, analysis=analysis, **given | columns)
    except SwjaxError as error:
        raise type(error)(f"For the subgroups of {column!r}, that column is a categorical modifier. {error}") from None


def subgroups_of(source: Source, records: Records, column: Any) -> Subgroups:
    """`records` are those of the fit."""
    analysis = source.analysis
    if resolve(analysis).test.resamples:
        analysis = replace(analysis, **NAMED_TESTS["small_sample"], permutations=None)
    with noting(quiet=True) as cautions:
        found = _with_modifier(source, column, analysis)
    own, estimates = found._records, found._estimates
    lost = len(records.outcome) - len(own.outcome)
    if own.rows_read != records.rows_read or not (lost or np.array_equal(own.outcome, records.outcome)):
        raise SwjaxError("The data have changed since they were fitted. Fit them again.")
    named = zip(own.covariate_names, own.covariate_sources, own.covariates.T, strict=False)
    members = {name: values == 1 for name, each, values in named if each == column}
    if len(members) >= _MOST_LEVELS:
        raise SwjaxError(
            f"Column {column!r} has {len(members) + 1} values, and the limit is {_MOST_LEVELS}. Group them."
        )
    terms, people = estimates.terms, people_by_row(own)
    unit, inside = np.eye(len(terms.labels)), {own.reference_levels[column]: ~np.any([*members.values()], axis=0)}
    changes = {own.reference_levels[column]: 0 * terms.contrast}
    if terms.counted and len(terms.products) < len(members) * len(terms.mean.tested):
        raise SwjaxError(
            f"Some level of {column!r} has no events, or only events, so it has no effect of its own. Merge levels."
        )
    weights = [*terms.mean.tested.values()]
    for name, rows in members.items():
        level = name[name.index("[", len(str(column)) - 1) + 1 : -1]
        inside[level] = rows
        changes[level] = sum(weights[given] * unit[place] for place, given, each in terms.products if each == name)
    levels = {
        level: (
            checked_contrast(estimates, estimates.linear(terms.contrast + changes[level]), found.analysis),
            len(np.unique(own.cluster[rows])),
            int(rows.sum() if people is None else people[rows].sum()),
        )
        for level, rows in inside.items()
    }
    notes = [f"{lost:,} rows have no value of {column!r}, and are left out of its subgroups."] * bool(lost)
    warn(*(notes := [*notes, *cautions]))
    test = joint_test_of(estimates, np.array([*changes.values()][1:]))
    return Subgroups(column, test, levels, estimates.engine.estimator.family.ratio, warnings=tuple(notes))
