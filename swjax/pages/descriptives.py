"""The tables that describe a trial's data: its cells, and its outcome and covariates by condition and by period."""

from typing import Any

import numpy as np

from ..core.means.families import Family
from ..files.records.records import Records
from ..fitting.reduction import cell_table, outcome_totals, people_by_row
from ..messages.report import Block, number, table
from ..schedules.treatments import earliest_first


def _people(records: Records) -> Any:
    people = people_by_row(records)
    return np.ones(len(records.outcome)) if people is None else people


def _mean_and_sd(values: Any, people: Any, within: Any = 0) -> str:
    """`within` is each row's sum of squares, or None if that is not known."""
    mean = np.average(values, weights=people)
    if within is None or people.sum() < 2:
        return number(mean)
    return f"{number(mean)} ({number((np.sum(people * (values - mean) ** 2 + within) / (people.sum() - 1)) ** 0.5)})"


def _count(inside: Any, people: Any) -> str:
    return f"{inside:,.0f} ({inside / people:.1%})"


def _outcome(records: Records, family: Family, rows: Any) -> dict[str, str]:
    people, total = _people(records)[rows], outcome_totals(records)[rows].sum()
    if family.binary:
        return {"events, n (%)": _count(total, people.sum())}
    if records.person_time is not None:
        time = (people * records.person_time[rows]).sum()
        return {"events": number(total), "person-time": number(time), "rate": number(total / time)}
    within = (
        0
        if records.people is None
        else None
        if records.outcome_sd is None
        else (people - 1) * records.outcome_sd[rows] ** 2
    )
    return {"outcome, mean" + " (SD)" * (within is not None): _mean_and_sd(records.outcome[rows], people, within)}


def _covariates(records: Records, rows: Any) -> dict[str, str]:
    people, found = _people(records)[rows], {}
    named = [*zip(records.covariate_names, records.covariate_sources, records.covariates.T, strict=False)]
    for source in dict.fromkeys(records.covariate_sources):
        own = {name: values for name, each, values in named if each == source}
        if source in records.reference_levels:
            own = {f"{source}[{records.reference_levels[source]}]": 1 - sum(own.values())} | own
        for name, values in own.items():
            if np.isin(values, (0, 1)).all():
                label = name if source in records.reference_levels else f"{name} = 1"
                found[f"{label}, n (%)"] = _count(people @ values[rows], people.sum())
            else:
                found[f"{name}, mean (SD)"] = _mean_and_sd(values[rows], people)
    return found


def _described(records: Records, family: Family, rows: Any) -> dict[str, str]:
    sizes = {
        "clusters": f"{len(np.unique(records.cluster[rows])):,}",
        "observations": f"{_people(records)[rows].sum():,.0f}",
    }
    return sizes | _covariates(records, rows) | _outcome(records, family, rows)


def _conditions(records: Records) -> dict[str, Any]:
    if (treatments := records.treatments).several:
        numbers, names = treatments.conditions
        return {name: numbers[records.cluster, records.period] == k for k, name in enumerate(names)}
    treatment = records.treatment
    found = {"control": treatment == 0, "partial": (treatment > 0) & (treatment < 1), "intervention": treatment == 1}
    return {name: rows for name, rows in found.items() if rows.any()}


def by_condition(records: Records, family: Family) -> Block:
    columns = {name: _described(records, family, rows) for name, rows in _conditions(records).items()}
    rows = [[label, *(column[label] for column in columns.values())] for label in next(iter(columns.values()))]
    caption = "The observations by condition. These crude figures do not allow for the trend in time."
    return table(caption, [["", *columns], *rows])


def by_period(records: Records, family: Family) -> Block:
    conditions = _conditions(records)
    cells = {
        f"{label}, {name}": _described(records, family, inside)
        for period, label in enumerate(records.period_labels)
        for name, rows in conditions.items()
        if (inside := rows & (records.period == period)).any()
    }
    rows = [[label, *each.values()] for label, each in cells.items()]
    return table("The observations by period and condition.", [["period", *next(iter(cells.values()))], *rows])


def cell_sizes(records: Records) -> Block:
    sizes, schedule, treatments = cell_table(records, people_by_row(records)), records.schedule(), records.treatments
    marks = np.where(schedule > 0, np.char.add(" ", treatments.cells) if treatments.several else "*", "")
    rows = [
        [
            str(records.cluster_labels[i]),
            *(f"{n:,.0f}{mark}" if n else "" for n, mark in zip(sizes[i], marks[i], strict=True)),
        ]
        for i in earliest_first(schedule)
    ]
    marked = "Any treatments are named" if treatments.several else "A star marks the intervention"
    caption = f"The observations of each cluster in each period. {marked}, and a blank has no data."
    return table(caption, [["cluster", *map(str, records.period_labels)], *rows])
