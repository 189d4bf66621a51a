"""The coefficients of a fit: time, treatment, strata's own period effects, covariates, and products with treatment."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..files.records.records import Records
from ..files.tables.cells import listing
from ..files.tables.reading import doubt, note, reading
from ..hypothesis_tests.wald import Test
from ..messages.errors import SwjaxError, check_memory, check_number, nearest
from ..schedules.mean_choice import BY_STRATUM
from ..schedules.rank import contrasts_treatment
from ..schedules.terms import MeanTerms, check_parameters
from ..schedules.treatments import Treatments, label_codes
from ..trial.analysis import Analysis, resolve


class Terms(NamedTuple):
    mean: MeanTerms
    labels: list[Any]
    """One for each coefficient. A period's effect has the period's own label."""
    treatments: Treatments
    modifiers: tuple[str, ...]
    """The covariates' coefficients that have a product with treatment."""
    reference: str = ""
    """The values of the modifiers at which the effect is given."""
    counted: tuple[int, int] | None = None
    """The periods and the parameters of the whole model, if some rows were set aside."""

    @property
    def schedule(self) -> np.ndarray:
        """(I, T): the most of any treatment, with NaN where a cell is not measured."""
        return self.treatments.any

    @property
    def exposure(self) -> np.ndarray:
        """(I, T): each cell's time under the treatment that is tested, and 0 without it."""
        return self.treatments.exposure[:, :, self.mean.pivot]

    @property
    def products(self) -> list[tuple[int, int, str]]:
        """Of each product of a treatment and a modifier: its coefficient, the treatment's number and the modifier."""
        pairs = (
            (f"{given}:{name}", k, name) for k, given in enumerate(self.treatments.names) for name in self.modifiers
        )
        return [(self.labels.index(label), k, name) for label, k, name in pairs if label in self.labels]

    def weighing(self, weights: np.ndarray) -> np.ndarray:
        """From weights on the treatment columns to weights on all coefficients."""
        return np.pad(weights, (self.treatment.start, len(self.labels) - self.treatment.stop))

    @property
    def titles(self) -> list[str]:
        """The labels as they are printed."""
        periods = len(self.mean.own_periods)
        return [f"period {label}" if k < periods else str(label) for k, label in enumerate(self.labels)]

    @property
    def treatment(self) -> slice:
        """Where the treatment columns are among the coefficients."""
        return slice(self.mean.time_parameters, self.mean.time_parameters + len(self.mean.weights))

    @property
    def contrast(self) -> np.ndarray:
        return self.weighing(self.mean.weights)

    def sized(self, test: Test, estimated_dof: float | None) -> Test:
        periods, parameters = self.counted or (self.schedule.shape[1], len(self.labels))
        return test.sized(len(self.schedule), periods, parameters, estimated_dof)

    @property
    def constant(self) -> np.ndarray:
        """The coefficients of a predictor that is 1 everywhere."""
        return (np.arange(len(self.labels)) < max(len(self.mean.own_periods), 1)).astype(float)


def with_modifiers(records: Records, modifiers: Sequence[Hashable]) -> tuple[Records, tuple[str, ...]]:
    """The records with each modifier's product with treatment as a further covariate, and the modifiers' names."""
    chosen = [k for k, source in enumerate(records.covariate_sources) if source in modifiers]
    if not chosen:
        return records, ()
    names = tuple(records.covariate_names[k] for k in chosen)
    products = [given[:, None] * records.covariates[:, chosen] for given in records.by_treatment.values()]
    return replace(
        records,
        covariates=np.column_stack([records.covariates, *products]),
        covariate_names=[
            *records.covariate_names,
            *(f"{given}:{name}" for given in records.by_treatment for name in names),
        ],
    ), names


def find_terms(records: Records, analysis: Analysis, modifiers: tuple[str, ...]) -> Terms:
    if len(records.cluster_labels) < 2:
        raise SwjaxError("The data have only one cluster. Check that cluster= names the unit of randomisation.")
    check_memory(4 * len(records.cluster_labels) * len(records.period_labels))
    treatments = records.treatments
    if not treatments.several and not (
        contrasts_treatment(treatments.any, treatments.measured)
        if analysis.trend in ("period", BY_STRATUM)
        else np.ptp(records.treatment)
    ):
        raise SwjaxError(
            "The effect is confounded with time: in every period, all clusters have the same treatment. Check "
            "that treatment= names the condition of each cluster in each period."
        )
    times = records.calendar if records.times is None else records.times
    mean = resolve(analysis).estimator.mean.terms(treatments, times=times, strata=records.strata)
    mean = mean.without_empty_periods()

    strata = [] if records.strata is None else [records.stratum_labels[code] for code in label_codes(records.strata)[1]]
    departures = [f"stratum {strata[stratum]}:period {records.period_labels[t]}" for stratum, t in mean.departures]
    own = [*(mean.time_names or [records.period_labels[t] for t in mean.own_periods]), *mean.names, *departures]
    names = records.covariate_names
    for name in (name for name in names if name in {*treatments.names, *map(str, own)} or names.count(name) > 1):
        raise SwjaxError(f"Covariate {name!r} has the name of another coefficient. Rename its column.")
    check_parameters(len(own + names), "Name fewer columns in covariates= or modifiers=, or use a simpler trend=.")
    return Terms(mean, own + names, treatments, modifiers, _reference(records, modifiers))


def _reference(records: Records, modifiers: tuple[str, ...]) -> str:
    named = zip(records.covariate_names, records.covariate_sources, strict=False)
    sources = dict.fromkeys(source for name, source in named if name in modifiers)
    levels = records.reference_levels
    return ", ".join(f"{each} is {levels[each]}" if each in levels else f"{each} = 0" for each in sources)


def _confounded(mean: MeanTerms) -> str:
    if len(mean.tested) > 1:
        return f"The coefficients {listing(mean.confounded)}"
    return f"The effects at exposure times {listing(mean.unidentified)}"


def named_weights(terms: Terms, weights: Mapping[Any, float]) -> np.ndarray:
    """A contrast from weights by name. A period goes by its label, or as the summary prints it."""
    if not isinstance(weights, Mapping | pd.Series):
        raise SwjaxError(f"A contrast maps names to weights, such as {{'treatment': 1}}, but got {weights!r:.60}.")
    positions = {str(name): k for names in (terms.titles, terms.labels) for k, name in enumerate(names)}
    vector = np.zeros(len(terms.labels))
    for name, weight in weights.items():
        if str(name) not in positions:
            raise SwjaxError(
                f"The fit has no coefficient {name!r}.{nearest(name, positions)} It has {listing(terms.labels, 30)}."
            )
        vector[positions[str(name)]] += check_number(f"The weight of {name!r}", weight)
    if not vector.any():
        raise SwjaxError("A contrast needs at least one weight that is not 0.")
    if vector[terms.treatment][np.isin(terms.mean.names, terms.mean.confounded)].any():
        raise SwjaxError(
            f"{_confounded(terms.mean)} cannot be told from the trend in time. "
            "Leave them out, or give your weights as estimand=, which checks that their sum can be."
        )
    return vector


def term_warnings(records: Records, terms: Terms) -> list[str]:
    """Where the reported effect may not be the one that the user has in mind."""
    notes = []
    if terms.mean.confounded:
        notes.append(
            f"{_confounded(terms.mean)} cannot be told from the trend in "
            "time. The estimand is sound, but do not read their coefficients one by one."
        )
    for name in (name for name in terms.modifiers if name in records.covariate_names):
        values = records.covariates[:, records.covariate_names.index(name)]
        if not values.min() <= 0 <= values.max():
            notes.append(
                f"The effect is reported where the modifier {name!r} is 0, but its values run from {values.min():g} "
                f"to {values.max():g}. Subtract a typical value from it. If its numbers are codes, name it in "
                "categorical=."
            )
    return notes


def with_crossovers_checked(records: Records, terms: Terms, column: str, as_written: Iterable[str]) -> Records:
    """Exposure time is in doubt if the periods before a cluster's first treated one were not measured."""
    if not terms.mean.curve or records.exposure is not None:
        return records
    assert records.calendar is not None
    gaps = {}
    for cluster, period in np.argwhere(terms.exposure[:, 1:] == 1) + np.array([0, 1]):
        earlier = records.calendar[:period][terms.treatments.measured[cluster, :period]]
        gaps[records.cluster_labels[cluster]] = records.calendar[period] - max(earlier, default=-np.inf) - 1
    if not (unseen := [label for label, gap in gaps.items() if gap]):
        return records
    with reading(as_written) as notes:
        if len(set(gaps.values())) == 1:  # The same gap everywhere is a transition, as in a planned design.
            note("Exposure time 1 is the first period that was measured after the transition.")
        else:
            doubt(
                column,
                f"The periods just before the first treated one were not measured in cluster {listing(unseen, 5)}, so "
                "the data do not show when its exposure began.",
                "If treatment began earlier, give each cluster's crossover with read_data(crossover=).",
            )
    return replace(records, notes=(*records.notes, *notes))
