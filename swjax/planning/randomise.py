"""Drawing the allocation of a trial's clusters to its sequences."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import __version__
from ..files.clusters import label_key, read_clusters
from ..files.randomisation import Randomisation
from ..files.records.columns import as_list
from ..messages.errors import PROBABILITY, Caution, Floats, Range, SwjaxError, check_number, check_whole, warn
from ..messages.report import counted, keeping_warnings, listed
from ..schedules.allocations import COUNTLESS, Allocations
from ..schedules.lottery import best_share, candidates, drawn_from, imbalances, shared_out
from ..schedules.mean_choice import MeanChoice
from ..schedules.treatments import latest_measured
from ..trial.design import Design, treatments_of
from ..trial.trial import strata_text

_KEPT = Range(0, 1, includes_high=True, meaning="It is a share of the allocations, and not a percentage.")


def _ranked(labels: Sequence[Any]) -> Any:
    """Codes from 0, in an order that no sorting of the file changes."""
    distinct = sorted(set(labels), key=label_key)
    return np.array([*map(distinct.index, labels)], np.int32)


def _example(design: Design, strata: list[Any] | None, codes: Any, seed: int) -> Any:
    """One allowed allocation. A design that has strata says how many of each go to each sequence."""
    _, counts, which = treatments_of(design).sequences
    if design.strata is None:
        return shared_out(counts, codes, seed)
    planned, found = ([label_key(label)[0] for label in labels] for labels in (design.strata, strata or ()))
    if Counter(planned) != Counter(found):
        has = f"has {dict(Counter(strata))}" if strata else "names none"
        raise SwjaxError(
            f"The design's strata are {strata_text(design)}, but the table {has}. Name a column with those strata as "
            "strata=, or leave them out of the design."
        )
    example = np.empty(len(which), np.int32)
    example[np.argsort(found, kind="stable")] = which[np.argsort(planned, kind="stable")]
    return example


def _exposed(design: Design) -> Floats:
    """Each sequence's share of periods under each treatment. A cell that is not measured is like the last one."""
    treatments = treatments_of(design)
    filled = np.take_along_axis(treatments.shares, latest_measured(treatments.measured)[:, :, None], axis=1)
    shares = filled[treatments.sequences.first].mean(axis=1)
    if np.ptp(shares, axis=0).max() < 1e-12:
        raise SwjaxError(
            "All sequences are treated for equally long, so every allocation has the same balance. Leave out balance=, "
            "or use strata=."
        )
    return shares


def _check_enough(drawn: Randomisation, alpha: float) -> None:
    design = drawn.design
    terms = MeanChoice().terms(treatments_of(design), strata=design.strata)
    least = (1 + Allocations(terms, terms.strata).have_mirror_images) / len(drawn.space)
    if least <= alpha:
        return
    finding = (
        f"Only {counted(len(drawn.space), 'allocation')} would be allowed. The smallest p-value of the randomisation "
        f"test is then {min(least, 1):.3g}, which cannot reach alpha = {alpha:g}."
    )
    if drawn._compared > len(drawn.space) or drawn._strata:
        remedies = ["raise keep="] * (drawn._compared > len(drawn.space)) + ["use fewer strata"] * bool(drawn._strata)
        raise SwjaxError(f"{finding} Nothing was drawn: {listed(remedies, 'or')}.")
    warn(Caution(finding, "Add clusters or sequences, or plan another test."))


@keeping_warnings
def randomise(
    design: Design,
    clusters: Any,
    *,
    seed: int,
    strata: str | Sequence[str] | None = None,
    balance: str | Sequence[str] = (),
    keep: float = 0.1,
    alpha: float = 0.05,
    cluster: str | None = None,
    categorical: str | Sequence[str] = (),
    as_written: str | Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Randomisation:
    """Allocate the clusters to the sequences: simply, within strata, or so that their covariates are balanced.

    Args:
        design: It gives the sequences, and the number of clusters in each.
        clusters: A DataFrame or a file with a row for each cluster, or a list of their names.
        seed: The same seed and clusters give the same allocation, in any order of the rows and in later releases.
        strata: The columns whose values make the strata. Each stratum is spread evenly over the sequences, unless
            the design has the same strata and so says how.
        balance: The columns to balance between the clusters that are treated early and those that are treated late.
        keep: With `balance`, the draw is from this share of the allocations: those with the least imbalance.
        alpha: Strata or a balance are refused if they leave a two-sided test too few allocations to reach this level.
        cluster: The column of the names. The default is the one named "cluster", or else the first that is free.
        categorical: Columns of `balance` whose numbers are codes.
        as_written, encoding, decimal, sheet: As in `fit`.

    Returns:
        A `Randomisation`. Save it, and give it to `fit`.

    Examples:
        >>> import swjax as sw
        >>> hospitals = {"cluster": list("ABCDEFGH"), "beds": [120, 450, 300, 80, 610, 200, 150, 380]}
        >>> drawn = sw.randomise(sw.stepped_wedge([2] * 4, size=30), hospitals, seed=1, balance="beds")
        >>> sorted(drawn.to_frame()["sequence"])
        [1, 1, 2, 2, 3, 3, 4, 4]
    """
    design = getattr(design, "design", design)
    if not isinstance(design, Design) or design.allocations is not None:
        raise SwjaxError(
            f"design must be one that is yet to be randomised, such as stepped_wedge(...), not {design!r:.60}."
        )
    seed, alpha = check_whole("seed", seed, 0), check_number("alpha", alpha, PROBABILITY)
    keep, columns = check_number("keep", keep, _KEPT), (as_list(strata), as_list(balance))
    file: Any = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
    labels, of_clusters, covariates, notes = read_clusters(
        clusters, cluster, *columns, as_list(categorical), as_written, **file
    )
    if len(labels) != design.clusters:
        raise SwjaxError(
            f"The table has {counted(len(labels), 'cluster')}, but the design has {design.clusters}. Make them agree."
        )
    places = _ranked(labels)
    order = np.argsort(places)
    in_order = of_clusters and [of_clusters[row] for row in order]
    codes = _ranked(in_order or [0] * len(labels))
    allowed, possible = candidates(_example(design, in_order, codes, seed), codes, seed, bool(covariates))
    compared = len(allowed)
    if covariates:
        allowed = allowed[
            best_share(imbalances(allowed, _exposed(design), np.transpose([*covariates.values()])[order]), keep)
        ]
    sequence, names = (drawn_from(allowed, seed)[places] + 1).tolist(), ([*map(str, each)] for each in columns)
    how = covariates, keep if covariates else None, compared, possible if possible < COUNTLESS else None
    given: Any = seed, allowed[:, places] + 1, design, labels, sequence, of_clusters, *names, *how, notes, __version__
    _check_enough(drawn := Randomisation(*given), alpha)
    return drawn
