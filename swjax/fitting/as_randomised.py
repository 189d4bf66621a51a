"""Holding a trial's data against the record of its randomisation."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..files.clusters import label_key
from ..files.randomisation import Randomisation
from ..files.records.records import Records
from ..files.tables.cells import listing
from ..messages.errors import SwjaxError
from ..messages.report import counted
from ..schedules.allocations import Space
from ..schedules.treatments import label_codes
from ..trial.design import treatments_of


def _places(records: Records, record: Randomisation) -> list[int]:
    """Each cluster's, in the record."""
    keys = [*map(label_key, record._clusters)]
    known = {spelling: place for part in (0, 1) for place, key in enumerate(keys) for spelling in [key[part]]}
    places = [known.get(key[1], known.get(key[0], -1)) for key in map(label_key, records.cluster_labels)]
    if strange := [
        label
        for label, place in zip(records.cluster_labels, places, strict=True)
        if place < 0 or places.count(place) > 1
    ]:
        raise SwjaxError(
            f"The randomisation has no cluster {listing(strange, 5)}. It has {listing(record._clusters)}. Give the "
            "clusters the same names in the data, and check that this is the record of this trial."
        )
    return places


def _periods(records: Records, measured: Any) -> Any:
    """Each period's place in the design."""
    count, labels = len(measured), records.period_labels
    if len(labels) == count:
        return np.arange(count)
    if len(labels) == measured.sum():
        return np.flatnonzero(measured)
    if all(isinstance(label, int) and 1 <= label <= count for label in labels):
        return np.array(labels) - 1
    raise SwjaxError(
        f"The data have {counted(len(labels), 'period')}, but the design that was randomised has {count}. Number the "
        f"periods as in that design, from 1 to {count}, and leave out the rows of any others."
    )


def as_randomised(records: Records, record: Randomisation) -> Records:
    """With the record's strata, once the schedules are found to agree."""
    places, design = _places(records, record), record.design
    planned, found = treatments_of(design), records.treatments
    if (planned.several or found.several) and set(planned.names) != set(found.names):
        raise SwjaxError(
            f"The randomisation has the treatments {listing(planned.names)}, but the fit has {listing(found.names)}. "
            "Give their columns those names, and name them all in treatments=."
        )
    for name, seen in found.by_name.items():
        cells = planned.by_name.get(name, planned.any)[places][:, _periods(records, design.measured.any(axis=0))]
        for cluster, period in np.argwhere(abs(cells - seen) > 1e-3)[:1]:
            raise SwjaxError(
                f"Cluster {records.cluster_labels[cluster]!r} has the treatment {f'{name} = ' * found.several}"
                f"{seen[cluster, period]:g} in period {records.period_labels[period]!r}, but its sequence "
                f"({record._sequence[places[cluster]]}) has {cells[cluster, period]:g}. To analyse the trial as it was "
                f"randomised, give each row its planned treatment. For any other analysis, leave out randomisation=."
            )
    if lost := [label for place, label in enumerate(record._clusters) if place not in places]:
        records = replace(
            records, notes=(*records.notes, f"These clusters were randomised, but have no data: {listing(lost)}.")
        )
    if design.strata is None or records.strata is not None:
        return records
    codes, labels = label_codes(design.strata[place] for place in places)
    return replace(records, strata=codes, stratum_labels=tuple(labels))


def space_for(records: Records, record: Randomisation) -> Space:
    return Space(record.space, np.array(record._sequence, np.int32)).among(_places(records, record))
