"""From rows to the groups that the core fits."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.model.groups import Groups
from ..files.records.rows import Records
from .model_checks import check_memory


class _Stack(NamedTuple):
    """Groups, one a row, before they are bundled."""

    counts: np.ndarray
    mean: np.ndarray
    scatter: np.ndarray | None
    design: np.ndarray
    cluster: np.ndarray
    pattern: np.ndarray
    masks: np.ndarray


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


def _worth_merging(numbers: np.ndarray, records: Records) -> bool:
    """A merged group needs a T x T scatter, which does not pay if most people stay alone."""
    groups = numbers.max() + 1
    return groups <= len(numbers) / 2 or not records.covariate_names


def _design_rows(records: Records) -> np.ndarray:
    return np.column_stack([records.treatment, records.covariates])


def _cohort_stack(records: Records, person: np.ndarray, outcome: np.ndarray) -> _Stack:
    people, periods, rows = person.max() + 1, len(records.period_labels), _design_rows(records)
    check_memory(people * periods * (4 + rows.shape[1]))
    kind, values = np.full((people, periods), -1), np.zeros((people, periods))
    kind[person, records.period] = _number_combinations(rows.T)
    values[person, records.period] = outcome
    seen, cluster = kind >= 0, records.cluster[_one_of_each(person)]
    pattern = _number_combinations(seen.T)
    group = _number_combinations([cluster, *kind.T])
    scatter = None
    if merged := _worth_merging(group, records):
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
    return _Stack(count, mean, scatter, design, cluster[example], pattern[example], seen[_one_of_each(pattern)])


def _cross_sectional_stack(records: Records, outcome: np.ndarray) -> _Stack:
    """Each cell's j-th kind of person goes into its cluster's j-th group."""
    periods, rows = len(records.period_labels), _design_rows(records)
    cell = records.cluster * periods + records.period
    kind = _number_combinations([cell, *records.covariates.T])
    merged = records.trials is not None or _worth_merging(kind, records)
    if not merged:
        kind = np.arange(len(cell))
    example = _one_of_each(kind)
    people = np.bincount(kind, records.trials).astype(float)
    means = np.bincount(kind, outcome) / people
    cluster, period = records.cluster[example], records.period[example]
    group = _number_combinations([cluster, _ranks_within(cell[example])])
    shape = (group.max() + 1, periods)
    check_memory(shape[0] * periods * (4 + rows.shape[1] + periods * merged))

    count, mean, design, scatter = np.zeros(shape), np.zeros(shape), np.zeros((*shape, rows.shape[1])), None
    count[group, period], mean[group, period], design[group, period] = people, means, rows[example]
    if merged:
        scatter = np.zeros((*shape, periods))
        aggregated = records.trials is not None
        squares = people * means * (1 - means) if aggregated else np.bincount(kind, (outcome - means[kind]) ** 2)
        scatter[group, period, period] = squares
    masks = np.ones((1, periods), bool)
    return _Stack(count, mean, scatter, design, cluster[_one_of_each(group)], np.zeros(shape[0], int), masks)


def _rounded_up(number: int) -> int:
    """To four leading bits, so that data sets of similar shape share a compilation."""
    unit = 2 ** max(int(number).bit_length() - 4, 3)
    return -(-number // unit) * unit


def _bundle(stack: _Stack, lags: np.ndarray) -> Groups:
    periods, clusters = len(lags), stack.cluster.max() + 1
    slot = _number_combinations([stack.cluster, stack.pattern])
    per_slot, rank = np.bincount(slot), _ranks_within(slot)
    # A bundle costs its own width, padding included, and about T more for its T x T matrices.
    widths = [2**k for k in range(9)]
    width = min(widths, key=lambda w: (-(-per_slot // w)).sum() * (w + periods))
    bundle = _number_combinations([slot, rank // width])
    example = _one_of_each(bundle)
    used, patterns = len(example), len(stack.masks)
    bundles = used if used == clusters else _rounded_up(used)
    columns = periods + stack.design.shape[-1]
    # The factors are for second derivatives of T x T matrices, and for the sandwich's p x p ones.
    check_memory(
        ((bundles if bundles > clusters else 0) + patterns + 2 * clusters) * periods**2 * 16
        + 12 * clusters * columns**2
    )

    def spread(rows: np.ndarray) -> np.ndarray:
        padded = np.zeros((bundles, width, *rows.shape[1:]))
        padded[bundle, rank % width] = rows
        return padded

    count = spread(stack.counts)
    alike = bundles == clusters and width == patterns == 1 and bool((count == count[0]).all())
    fields = (
        count[:1] if alike else count,
        spread(stack.mean),
        None if stack.scatter is None else spread(stack.scatter),
        spread(stack.design),
        np.pad(stack.cluster[example], (0, bundles - used), mode="edge"),
        np.pad(stack.pattern[example], (0, bundles - used), mode="edge"),
        np.pad(stack.masks, [(0, 0 if patterns == 1 else _rounded_up(patterns) - patterns), (0, 0)]),
        np.ones(clusters),
        lags,
    )
    return Groups._make(fields)


def reduce_to_groups(records: Records, outcome: np.ndarray, lags: np.ndarray) -> Groups:
    if records.person is None:
        return _bundle(_cross_sectional_stack(records, outcome), lags)
    return _bundle(_cohort_stack(records, records.person, outcome), lags)


def time_lags(records: Records) -> tuple[np.ndarray, float]:
    """Distances between periods in units of the typical gap, and that gap."""
    times = np.arange(len(records.period_labels))
    if records.times is None or np.all(np.diff(records.times) == 1):
        return np.abs(times[:, None] - times[None]), 1.0
    gap = float(np.median(np.diff(records.times)))
    return np.abs(records.times[:, None] - records.times[None]) / gap, gap
