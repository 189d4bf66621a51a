"""From rows to the groups that the core fits."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.covariance.random_terms import Nesting
from ..core.data.groups import Groups, RowPlaces
from ..core.means.families import Family
from ..core.means.mean_model import MeanModel
from ..core.solvers.inverses import needs_people
from ..core.solvers.problem import Equations
from ..files.records.records import Records
from ..messages.errors import check_memory
from ..runtime.padding import padded, padded_clusters, rounded_up
from .terms import Terms

_SMALL_WORK = 1e6
"""Clusters times periods cubed. Below it, a fit is nearly all compilation."""


def cell_table(records: Records, values: np.ndarray | None = None) -> np.ndarray:
    """Sums by cluster and period. Without values, the number of rows."""
    shape = len(records.cluster_labels), len(records.period_labels)
    return np.bincount(records.cluster * shape[1] + records.period, values, shape[0] * shape[1]).reshape(shape)


def people_by_row(records: Records) -> np.ndarray | None:
    """How many people each row sums up, or None if each row is one person."""
    return records.people if records.trials is None else records.trials


def outcome_totals(records: Records, level: float = 0.0) -> np.ndarray:
    """The sum of each row's outcomes, with `level` taken from each."""
    return (records.outcome - level) * (1 if records.people is None else records.people)


def likelihood_constant(records: Records, family: Family) -> float:
    """The part of the rows' log-likelihood that depends on no parameter, and that the core leaves out."""
    people = people_by_row(records)
    return float(np.sum(family.distribution.log_ways(outcome_totals(records), 1 if people is None else people)))


def spans_periods(records: Records) -> bool:
    """Whether some cluster is measured in two periods."""
    return bool((cell_table(records) > 0).sum(axis=1).max() > 1)


class _Stack(NamedTuple):
    """Groups, one a row, before they are bundled."""

    counts: np.ndarray
    mean: np.ndarray
    scatter: np.ndarray | None
    design: np.ndarray
    cluster: np.ndarray
    pattern: np.ndarray
    masks: np.ndarray
    of_row: np.ndarray
    """Each row's group."""
    has_patterns: bool = False
    """Whether people who miss a visit have a pattern of their own."""


def _number_combinations(columns: Iterable[np.ndarray]) -> np.ndarray:
    """Number the distinct combinations of some columns from 0, in sorted order."""
    numbers: Any = 0
    for column in columns:
        codes, distinct = pd.factorize(column, sort=True)
        numbers = pd.factorize(numbers * len(distinct) + codes, sort=True)[0]
    return numbers


def _ranks_within(keys: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... among the entries of each key."""
    return pd.Series(keys).groupby(keys).cumcount().to_numpy()


def _one_of_each(numbers: np.ndarray) -> np.ndarray:
    """The position of an entry with each number."""
    positions = np.empty(numbers.max() + 1, int)
    positions[numbers] = np.arange(len(numbers))
    return positions


def _worth_merging(numbers: np.ndarray, rows: np.ndarray) -> bool:
    """A merged group needs a T x T scatter, which does not pay if most people stay alone."""
    groups = numbers.max() + 1
    return groups <= len(numbers) / 2 or rows.shape[1] == 1


def _design_rows(records: Records) -> np.ndarray:
    """What tells one kind of person from another: the treatment, the covariates, and last any person-time."""
    timed = [] if records.person_time is None else [records.person_time]
    return np.column_stack([records.treatment, records.covariates, *timed])


def _cohort_stack(records: Records, person: np.ndarray, outcome: np.ndarray, *, apart: bool) -> _Stack:
    """People who are kept `apart` are each a group, and need no patterns."""
    people, periods, rows = person.max() + 1, len(records.period_labels), _design_rows(records)
    check_memory(people * periods * (4 + rows.shape[1]))
    kind, values = np.full((people, periods), -1), np.zeros((people, periods))
    kind[person, records.period] = _number_combinations(rows.T)
    values[person, records.period] = outcome
    seen, cluster = kind >= 0, records.cluster[_one_of_each(person)]
    pattern = np.zeros(people, int) if apart else _number_combinations(seen.T)
    group = _number_combinations([cluster, *kind.T])
    scatter = None
    if merged := not apart and _worth_merging(group, rows):
        check_memory((group.max() + 1) * periods**2)
    else:
        group = np.arange(people)

    members, order, example = np.bincount(group), np.argsort(group, kind="stable"), _one_of_each(group)
    starts = np.cumsum(members) - members
    mean = np.add.reduceat(values[order], starts) / members[:, None]
    if merged:
        deviations = (values - mean[group])[order]
        scatter = np.stack([np.add.reduceat(deviations * column[:, None], starts) for column in deviations.T], 1)
    design = np.zeros((len(members), periods, rows.shape[1]))
    design[group[person], records.period] = rows
    count = members[:, None] * seen[example].astype(float)
    masks = seen[_one_of_each(pattern)] | apart
    return _Stack(count, mean, scatter, design, cluster[example], pattern[example], masks, group[person], not apart)


def _within_rows(records: Records) -> Any:
    return 0.0 if records.people is None or records.outcome_sd is None else (records.people - 1) * records.outcome_sd**2


def _squares(records: Records, level: float, kind: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Each kind's sum of squares about its mean. Means without their SDs give only the part between rows."""
    squares = (records.outcome - level - means[kind]) ** 2
    if records.people is not None:
        squares = records.people * squares + _within_rows(records)
    return np.bincount(kind, squares)


def _cross_sectional_stack(records: Records, level: float, *, binary: bool, apart: bool) -> _Stack:
    """Each cell's j-th kind of person goes into its cluster's j-th group. Rows that are kept `apart` are each a
    kind.
    """
    periods, rows = len(records.period_labels), _design_rows(records)
    cell = records.cluster * periods + records.period
    kind = _number_combinations([cell, *rows.T[1:]])
    merged = people_by_row(records) is not None or (not apart and _worth_merging(kind, rows))
    if not merged:
        kind = np.arange(len(cell))
    example = _one_of_each(kind)
    people = np.bincount(kind, people_by_row(records)).astype(float)
    means = np.bincount(kind, outcome_totals(records, level)) / people
    cluster, period = records.cluster[example], records.period[example]
    group = _number_combinations([cluster, _ranks_within(cell[example])])
    shape = (group.max() + 1, periods)
    check_memory(shape[0] * periods * (4 + rows.shape[1] + periods * merged))

    count, mean, design, scatter = np.zeros(shape), np.zeros(shape), np.zeros((*shape, rows.shape[1])), None
    count[group, period], mean[group, period], design[group, period] = people, means, rows[example]
    if merged:
        scatter = np.zeros((*shape, periods))
        squares = people * means * (1 - means) if binary else _squares(records, level, kind, means)
        scatter[group, period, period] = squares
    masks = np.ones((1, periods), bool)
    return _Stack(
        count, mean, scatter, design, cluster[_one_of_each(group)], np.zeros(shape[0], int), masks, group[kind]
    )


def _bundle(stack: _Stack, lags: np.ndarray, terms: Terms, clusters: int) -> tuple[Groups, np.ndarray]:
    """With the number of each row's group. Every axis is padded, so that similar data share a compilation."""
    periods, own_clusters = len(lags), stack.cluster.max() + 1
    slot = _number_combinations([stack.cluster, stack.pattern])
    per_slot, rank = np.bincount(slot), _ranks_within(slot)
    # A bundle costs its own width, padding included, and about T more for its T x T matrices.
    widths = [2**k for k in range(9)]
    width = min(widths, key=lambda w: (-(-per_slot // w)).sum() * (w + periods))
    bundle = _number_combinations([slot, rank // width])
    example = _one_of_each(bundle)
    used, is_small = len(example), clusters * periods**3 < _SMALL_WORK
    # One missed visit would give a complete cohort another pattern and another bundle, so it has room for them.
    roomy = is_small and stack.has_patterns
    patterns = 1 if len(stack.masks) == 1 and not roomy else rounded_up(len(stack.masks), 4)
    one_each = used == own_clusters and not roomy
    bundles = clusters if one_each else rounded_up(max(used, 2 * clusters if roomy else clusters + 1), 4)
    # The factors are for second derivatives of T x T matrices, and for the sandwich's p x p ones.
    check_memory(
        ((bundles if bundles > clusters else 0) + patterns + 2 * clusters) * periods**2 * 16
        + 12 * clusters * len(terms.labels) ** 2
        + 3 * bundles * width * periods * (len(terms.labels) - terms.treatment.start)
    )

    def spread(rows: np.ndarray) -> np.ndarray:
        places = np.zeros((bundles, width, *rows.shape[1:]))
        places[bundle, rank % width] = rows
        return places

    count, own = spread(stack.counts), slice(0, own_clusters)
    alike = one_each and not is_small and width == patterns == 1 and bool((count[own] == count[0]).all())
    fields: Any = (
        count[:1] if alike else count,
        spread(stack.mean),
        None if stack.scatter is None else spread(stack.scatter),
        spread(stack.design),
        np.arange(clusters) if one_each else np.pad(stack.cluster[example], (0, bundles - used), mode="edge"),
        np.pad(stack.pattern[example], (0, bundles - used), mode="edge"),
        padded(stack.masks, patterns),
        padded(np.ones(own_clusters), clusters),
        lags,
    )
    return Groups(*fields), (bundle * width + rank % width)[stack.of_row]


def _row_places(records: Records, group: np.ndarray, level: float) -> RowPlaces:
    person = None if records.person is None else _one_of_each(records.person)[records.person]
    people, to_mean = people_by_row(records), 1.0 if records.trials is None else 1 / records.trials
    numbers = 1.0 if people is None else people, to_mean, _within_rows(records), level
    return RowPlaces(records.outcome, group, records.period, person, *(np.asarray(each, float) for each in numbers))


class Reduced(NamedTuple):
    groups: Groups
    mean: MeanModel
    level: float
    """What was taken out of the linear predictor, and must be put back into the terms of time."""
    rows: RowPlaces
    nesting: Nesting | None


def reduce_to_groups(records: Records, terms: Terms, lags: np.ndarray, equations: Equations) -> Reduced:
    """The terms of time absorb a Gaussian outcome's level, or the unit of person-time.

    Leaving those out keeps digits, and starts the iteration near its end.
    """
    family, structure, nesting = equations.family, equations.structure, None
    clusters, units, room = records.cluster, records.subcluster, padded_clusters(len(terms.schedule), 5)
    if structure.in_sds:
        nesting = Nesting._make([padded(np.nan_to_num(terms.schedule), room), None, None])
        if units is not None and structure.has_subclusters:  # They are reduced as if they were the clusters.
            records = replace(records, cluster=units)
    level = float(records.outcome.mean()) if family.continuous else 0.0
    if records.person is None:
        stack = _cross_sectional_stack(
            records, level, binary=family.binary, apart=structure.in_sds and family.overdispersed
        )
    else:
        stack = _cohort_stack(
            records, records.person, records.outcome - level, apart=needs_people(structure, family.continuous)
        )
    by_unit = records.cluster is not clusters
    # The core takes as many subclusters as clusters to be the clusters themselves.
    rows_of_units = padded_clusters(max(records.cluster.max() + 1, room + 1), 5) if by_unit else room
    groups, group_of_row = _bundle(stack, lags, terms, rows_of_units)
    if nesting and by_unit:
        parent: Any = clusters[_one_of_each(records.cluster)]
        parent = np.pad(parent, (0, rows_of_units - len(parent)), constant_values=room - 1)
        nesting, weight = nesting._replace(subcluster=groups.cluster, parent=parent), np.ones(len(terms.schedule))
        groups = groups._replace(cluster=parent[groups.cluster], weight=padded(weight, room))  # type: ignore[arg-type]
    rows = _row_places(records, group_of_row, level)

    design: Any = groups.design
    offset = np.zeros(design.shape[:3])
    if records.person_time is not None:
        unit, design, times = records.person_time.mean(), design[..., :-1], design[..., -1]
        offset, level = np.log(times / unit, out=offset, where=times > 0), -float(np.log(unit))
    if terms.mean.curve or terms.mean.cell_columns.shape[2] > 1:
        treatment = padded(terms.mean.cell_columns, room)[groups.cluster, None]
        design = np.concatenate([treatment.repeat(design.shape[1], axis=1), design[..., 1:]], axis=3)
    mean = MeanModel._make([design, terms.contrast, terms.mean.time_basis, offset])
    return Reduced(groups._replace(design=design), mean, level, rows, nesting)


def time_lags(records: Records) -> tuple[np.ndarray, float]:
    """Distances between periods in units of the typical gap, and that gap."""
    times = np.arange(len(records.period_labels))
    if records.times is None or np.all(np.diff(records.times) == 1):
        return np.abs(times[:, None] - times[None]), 1.0
    gap = float(np.median(np.diff(records.times)))
    return np.abs(records.times[:, None] - records.times[None]) / gap, gap
