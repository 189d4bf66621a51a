"""A trial's data, once read."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...schedules.treatments import TREATMENT, Treatments, exposure_times


@dataclass(frozen=True, eq=False)
class Records:
    """One entry for each row kept, in the order of the source."""

    cluster: np.ndarray  # codes into cluster_labels
    person: np.ndarray | None  # codes that are unique across clusters
    period: np.ndarray  # codes into period_labels
    treatment: np.ndarray  # with several, the most of any
    outcome: np.ndarray
    trials: np.ndarray | None
    covariates: np.ndarray  # rows x covariate_names
    covariate_names: list[str]
    cluster_labels: list[Any]
    period_labels: list[Any]
    times: np.ndarray | None  # None unless period_times was given
    rows_read: int
    dropped: dict[str, int]  # each row counts under one reason
    person_time: np.ndarray | None = None  # above 0
    people: np.ndarray | None = None  # if given, the outcome is the mean of this many
    outcome_sd: np.ndarray | None = None  # their sample SD, and 0 for one person
    exposure: np.ndarray | None = None  # periods since the crossover, from 1, where read_data counted them
    strata: np.ndarray | None = None  # one code a cluster
    clusters_lost: tuple[Any, ...] = ()  # in the source, but without a usable row
    treatment_coding: dict[str, float] = field(default_factory=dict)  # each label, and what it was read as
    covariate_sources: tuple[Hashable, ...] = ()  # for each of covariate_names, its entry in covariates=
    calendar: np.ndarray | None = None  # one whole number a period, with room for periods that have no data
    individuals: int | None = None  # the people in the column counted_individual, if there is one
    subcluster: np.ndarray | None = None  # codes that are unique across clusters, and in their order
    stratum_labels: tuple[Any, ...] = ()
    notes: tuple[str, ...] = ()  # on how the file was read
    reference_levels: dict[Hashable, str] = field(default_factory=dict)  # of the categorical covariate_sources
    named: dict[str, np.ndarray] = field(default_factory=dict)  # the columns of treatments=, if that was given

    @property
    def by_treatment(self) -> dict[str, np.ndarray]:
        return self.named or {TREATMENT: self.treatment}

    @cached_property
    def treatments(self) -> Treatments:
        shape = len(self.cluster_labels), len(self.period_labels), len(self.by_treatment)
        schedules = np.full(shape, np.nan)
        schedules[self.cluster, self.period] = np.column_stack([*self.by_treatment.values()])
        exposure = np.stack([exposure_times(each, self.calendar) for each in np.moveaxis(schedules, 2, 0)], axis=2)
        if self.exposure is not None:
            exposure[self.cluster, self.period] = self.exposure.reshape(len(self.period), -1)
        return Treatments(tuple(self.by_treatment), np.nan_to_num(schedules), ~np.isnan(schedules[:, :, 0]), exposure)

    def schedule(self) -> np.ndarray:
        """Clusters x periods, with NaN where a cell has no data."""
        schedule = np.full((len(self.cluster_labels), len(self.period_labels)), np.nan)
        schedule[self.cluster, self.period] = self.treatment
        return schedule

    def among(self, rows: np.ndarray) -> "Records":
        """The periods keep their numbers, even if one is left without a row."""
        names = "period", "treatment", "outcome", "trials", "covariates", "person_time", "people", "outcome_sd"
        kept = {name: values[rows] for name in (*names, "exposure") if (values := getattr(self, name)) is not None}
        for name in ("cluster", "person", "subcluster"):
            if (codes := getattr(self, name)) is not None:
                kept[name] = np.unique(codes[rows], return_inverse=True)[1]
        clusters = np.unique(self.cluster[rows])
        strata = None if self.strata is None else self.strata[clusters]
        labels, named = [self.cluster_labels[i] for i in clusters], {name: x[rows] for name, x in self.named.items()}
        return replace(self, cluster_labels=labels, strata=strata, named=named, **kept)
