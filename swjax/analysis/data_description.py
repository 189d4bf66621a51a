"""What a fit keeps of the rows that it read, for its report and its figure."""

from typing import Any, NamedTuple

from ..files.overview import records_overview
from ..files.records.records import Records
from ..support.report import counted
from .cell_tables import people_by_row


class DataRead(NamedTuple):
    clusters: int
    periods: int
    people: int
    """Where the data do not say who was measured, each observation counts as a person."""
    observations: int
    rows_read: int
    rows_dropped: dict[str, int]
    """By reason."""


class DataDescription(NamedTuple):
    counts: DataRead
    lines: list[tuple[str, str]]
    """For `support.report.labelled`."""
    period_labels: list[Any]
    timed: bool
    """Whether counts came with their person-time."""
    notes: tuple[str, ...]
    """On how the file was read."""


def describe_data(records: Records) -> DataDescription:
    by_row = people_by_row(records)
    observations = len(records.outcome) if by_row is None else int(by_row.sum())
    people = records.individuals if records.person is None else int(records.person.max()) + 1
    people = people if by_row is None else None
    clusters, periods = len(records.cluster_labels), len(records.period_labels)
    counts = DataRead(clusters, periods, people or observations, observations, records.rows_read, records.dropped)

    wards = "" if records.subcluster is None else f"{records.subcluster.max() + 1:,} subclusters, "
    who = "" if people is None else f"{people:,} people, "
    dropped = ", ".join(f"{count:,} with {reason}" for reason, count in records.dropped.items())
    lines = [
        ("data", f"{clusters:,} clusters, {wards}{counted(periods, 'period')}, {who}{observations:,} observations"),
        ("rows", f"{records.rows_read:,} read, " + (f"dropped {dropped}" if dropped else "none dropped")),
    ]
    return DataDescription(
        counts, lines + records_overview(records), records.period_labels, records.person_time is not None, records.notes
    )
