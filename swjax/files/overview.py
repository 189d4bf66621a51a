"""What was read from a file, as rows for `messages.report.labelled`, so that a misreading can be seen."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from ..messages.report import Lines, counted
from .records.records import Records
from .tables.cells import as_text, listing

_MOST_SEQUENCES = 12
_MOST_CELLS = 24  # a longer sequence is written in runs
_MOST_LABELS = 6


def records_overview(records: Records) -> Lines:
    """A trial's schedule, treatment coding, range of the outcome, and any cluster that was lost whole."""
    rows = schedules_overview(records.treatments.by_name, records.cluster_labels, records.period_labels)
    rows += [("treatment", _coding(records.treatment_coding)), ("outcome", _outcome_range(records))]
    if lost := records.clusters_lost:
        rows.append(("lost", f"{counted(len(lost), 'cluster')} without a usable row: {listing(lost, _MOST_LABELS)}"))
    return rows + [("note", note) for note in records.notes]


def schedules_overview(schedules: Mapping[str, np.ndarray], clusters: Sequence[Any], periods: Sequence[Any]) -> Lines:
    """That of each treatment, under its name if there are several."""
    lines = []
    for name, schedule in schedules.items():
        (label, heading), *rest = schedule_overview(schedule, clusters, periods)
        lines += [(label, f"{name}: " * (len(schedules) > 1) + heading), *rest]
    return lines


def schedule_overview(schedule: np.ndarray, clusters: Sequence[Any] = (), periods: Sequence[Any] = ()) -> Lines:
    """One line a sequence, for a matrix of clusters x periods with NaN where a cell is not measured."""
    heading = counted(schedule.shape[1], "period") + (f" ({_span(periods)})" if len(periods) else "")
    heading += "; 0 is control, 1 is treated" + (", a dot is not measured" if np.isnan(schedule).any() else "")
    sequences = _sequences(schedule)
    shown = sequences[:_MOST_SEQUENCES]
    lines = []
    for picture, (pattern, members) in zip(_pictures([pattern for pattern, _ in shown]), shown, strict=True):
        names = f": {_names([clusters[i] for i in members])}" if len(clusters) else ""
        gaps = int((np.isnan(schedule[members]) & ~np.isnan(pattern)).sum())
        note = f" ({counted(gaps, 'more cell')} not measured)" if gaps else ""
        lines.append(f"{picture}   {counted(len(members), 'cluster')}{names}{note}")
    if rest := sequences[_MOST_SEQUENCES:]:
        in_rest = sum(len(members) for _, members in rest)
        lines.append(f"and {counted(len(rest), 'more sequence')}, with {counted(in_rest, 'cluster')}")
    return [("schedule", heading), *(("", line) for line in lines)]


def _sequences(schedule: np.ndarray) -> list[tuple[np.ndarray, list[int]]]:
    """Each pattern with its clusters, earliest treated first."""
    members: dict[bytes, list[int]] = {}
    for cluster, row in enumerate(np.nan_to_num(schedule, nan=-1)):
        members.setdefault(row.tobytes(), []).append(cluster)
    sequences = [(schedule[clusters[0]], clusters) for clusters in members.values()]
    if len(sequences) > _MOST_SEQUENCES:
        sequences = _without_stray_gaps(sequences)
    return sorted(sequences, key=lambda sequence: tuple(-np.nan_to_num(sequence[0])))


def _without_stray_gaps(sequences: list[tuple[np.ndarray, list[int]]]) -> list[tuple[np.ndarray, list[int]]]:
    """Clusters that only miss some cells of a fuller pattern join it."""
    patterns = np.empty((len(sequences), len(sequences[0][0])))
    members: list[list[int]] = []
    for pattern, clusters in sorted(sequences, key=lambda sequence: np.isnan(sequence[0]).sum()):
        fits = ((patterns[: len(members)] == pattern) | np.isnan(pattern)).all(axis=1)
        if fits.any():
            members[fits.argmax()] += clusters
        else:
            patterns[len(members)] = pattern
            members.append(list(clusters))
    return [(pattern, sorted(clusters)) for pattern, clusters in zip(patterns, members, strict=False)]


def _pictures(patterns: list[np.ndarray]) -> list[str]:
    cells = [["." if np.isnan(value) else f"{value:.3g}" for value in pattern] for pattern in patterns]
    if len(cells[0]) <= _MOST_CELLS:
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return [" ".join(map(str.rjust, row, widths)) for row in cells]
    runs = [[f"{cell} x{len(list(run))}" for cell, run in groupby(row)] for row in cells]
    pictures = [_names(row, _MOST_CELLS // 2) for row in runs]
    return [picture.ljust(max(map(len, pictures))) for picture in pictures]


def _names(labels: Sequence[Any], most: int = _MOST_LABELS) -> str:
    return ", ".join(map(str, labels[:most])) + (", ..." if len(labels) > most else "")


def _span(periods: Sequence[Any]) -> str:
    return _names(periods) if len(periods) <= _MOST_LABELS else f"{_names(periods, 3)}, {periods[-1]}"


def _coding(coding: dict[str, float]) -> str:
    if all(label == as_text(value) for label, value in coding.items()):
        return f"read as written: {_names([f'{value:.3g}' for value in coding.values()])}"
    return _names([f"{label!r} is {value:.3g}" for label, value in coding.items()])


def _outcome_range(records: Records) -> str:
    def span(values: np.ndarray) -> str:
        return f"from {values.min():.6g} to {values.max():.6g}"

    if records.trials is not None:
        return f"events {span(records.outcome)}, out of {span(records.trials).removeprefix('from ')} trials"
    if records.people is not None:
        return f"means {span(records.outcome)}, of {span(records.people).removeprefix('from ')} people"
    timed = "" if records.person_time is None else f", with person-time {span(records.person_time)}"
    return span(records.outcome) + timed
