"""From outcomes that swjax did not draw to the data that a fit takes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..covariance.structures import Structure, period_lags
from ..data.cells import CellTable, History, Observed, Sums, shifted
from ..data.groups import Groups, Histories
from ..numerics.lanes import STATIC, in_blocks
from ..solvers.inverses import Past, needs_people, past_for
from .people import as_histories
from .summaries import People, SampleSums, as_cells, by_subcluster, raw_sums

_NUMBERS_IN_THE_CACHE = 2**16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Layout:
    """A design, as far as the reduction needs it. Arrays are (I, T)."""

    schedule: Array
    measured: Array
    latest: Array
    """The last measured period up to each cell."""
    gap: Array | None
    level: Array
    """About the outcomes' mean. Sums are taken from it, which keeps their digits."""
    one_scale: bool = field(metadata=STATIC)
    """Whether the outcome's variance is free of its mean."""
    dropout: bool = field(metadata=STATIC)
    churn: bool = field(metadata=STATIC)
    follows_treatment: bool = field(metadata=STATIC)
    """Whether the analysis can take any treatment that a table has. Otherwise it must be the schedule."""
    by_person: bool = field(default=False, metadata=STATIC)
    """Whether each person is kept apart. That is slow, and serves any pattern of visits."""
    subclusters: int = field(default=1, metadata=STATIC)
    """If the analysis has their effects, so many rows of the arrays are one cluster's."""
    each_count: bool = field(default=False, metadata=STATIC)
    """Whether the likelihood needs every outcome, and not their sums."""

    def _of_table(self, table: CellTable) -> tuple[SampleSums, Array | None, None]:
        counts = jnp.where(self.measured, table.counts, 0)
        treatment = jnp.where(self.measured, table.treatment, 0)
        valid = jnp.all(counts >= 0) & (self.follows_treatment | jnp.all(treatment == self.schedule))
        sums = Sums(jnp.where(valid, counts, 1), jnp.where(valid, table.mean - self.level, jnp.nan), table.squares)
        sums = Sums(sums.counts, *(jnp.where(sums.counts > 0, part, 0) for part in sums[1:]))
        return SampleSums(sums), treatment if self.follows_treatment else None, None

    def _of_people(self, outcomes: Array, past: Past) -> tuple[SampleSums, None, Array | None]:
        outcomes = jnp.swapaxes(outcomes, 0, 1)
        seen = ~jnp.isnan(outcomes) & self.measured[None]
        people, regular = People(jnp.where(seen, outcomes - self.level, 0), seen), None
        leaving = self.dropout or past is not History
        if past is not None:
            value, present = (jnp.take_along_axis(part, self.latest[None], axis=2) for part in people[:2])
            later = self.latest > self.latest[:, :1]
            visits, arrives = seen.sum(axis=2), (seen & later[None] & ~jax.vmap(shifted)(present)).any(axis=2)
            member = ~arrives if leaving else visits == self.measured.sum(axis=1)[None]
            visiting = (visits == 1) & self.churn
            people = People(value, seen, visiting[:, :, None] if self.churn else None)
            regular = jnp.all(member | visiting | (visits == 0))
        return raw_sums(people, past, outcomes.dtype, leaving=leaving).centred(past), None, regular

    def table(self, data: Array | CellTable) -> CellTable:
        """Of one trial."""
        data = jax.tree.map(lambda part: jnp.asarray(part, self.schedule.dtype), data)
        sums, treatment, _ = self._of_table(data) if isinstance(data, CellTable) else self._of_people(data, None)
        counts, mean, squares = sums.members
        treatment = self.schedule if treatment is None else treatment
        return CellTable(counts, jnp.where(counts > 0, mean + self.level, 0), squares, treatment)

    @property
    def _weight(self) -> Array:
        return self.measured.any(axis=1, keepdims=True).astype(self.schedule.dtype)

    def _as_groups(self, people: Array, own_patterns: bool) -> Groups:
        """A group for each person, from their outcomes and then any covariates: (I, N, T, 1 + k, lanes)."""
        seen, cluster = ~jnp.isnan(people[:, :, :, 0]) & self.measured[:, None, :, None], jnp.arange(len(people))
        people, masks = jnp.where(seen[:, :, :, None], people, 0), jnp.ones_like(seen[:1, 0, :, :1])
        if own_patterns:
            cluster = jnp.repeat(cluster, people.shape[1])
            seen, people = (part.reshape(len(cluster), 1, *part.shape[2:]) for part in (seen, people))
            masks = seen[:, 0]
        fields = seen.astype(people.dtype), people[:, :, :, 0], None, people[:, :, :, 1:], cluster
        lags = period_lags(seen.shape[2])[..., None]
        return Groups(*fields, jnp.arange(len(cluster)) * own_patterns, masks, self._weight, lags, ())

    def _rows(self, part: Array, absent: float) -> Array:
        """With one for each subcluster that the analysis knows, and for each cluster that pads the trial."""
        part = jnp.asarray(part, self.schedule.dtype)
        part = part if self.subclusters == 1 else by_subcluster(part, self.subclusters)
        return jnp.pad(part, [(0, len(self.schedule) - len(part))] + [(0, 0)] * (part.ndim - 1), constant_values=absent)

    def with_covariates(self, outcomes: Array, covariates: Array, working: Structure) -> Observed:
        """From (lanes, I, N, T), and each person's own covariates (lanes, I, N, T, k)."""
        people = jnp.concatenate(
            [outcomes[..., None], jnp.broadcast_to(covariates, (*outcomes.shape, covariates.shape[-1]))], axis=4
        )
        rows = jax.vmap(jax.vmap(lambda part: self._rows(part, jnp.nan), -1, -1), out_axes=-1)(people)
        return Observed(self._as_groups(rows, working.cohort and not needs_people(working, self.one_scale)))

    def observe(
        self, trial: Callable[[Array], Any], numbers: Array, working: Structure, count: Array | None, at_once: bool
    ) -> Observed:
        """With a lane for each of `numbers`. `trial(number)` gives outcomes (I, N, T) or a `CellTable`."""

        apart = needs_people(working, self.one_scale) or self.each_count

        @jax.jit  # So that it is traced once.
        def given(number: Array) -> Any:
            data = trial(number)
            return jax.tree.map(lambda part: self._rows(part, 0 if isinstance(data, CellTable) else jnp.nan), data)

        def summed(number: Array) -> Any:
            data = given(number)
            if isinstance(data, CellTable):
                return self._of_table(data)
            return data if self.by_person or apart else self._of_people(data, past_for(working, self.one_scale))

        size = sum(leaf.size for leaf in jax.tree.leaves(given.eval_shape(numbers[0])))
        lanes = len(numbers) if at_once else 2 ** max((_NUMBERS_IN_THE_CACHE // size).bit_length() - 1, 1)
        found = in_blocks(jax.vmap(summed, out_axes=-1), (numbers,), lanes, count)
        if apart:
            seen = ~jnp.isnan(found) & self.measured[:, None, :, None]
            histories = Histories(seen.astype(found.dtype), jnp.where(seen, found, 0))
            return Observed(as_histories([histories], self._weight))
        if self.by_person:
            return Observed(self._as_groups(found[:, :, :, None], own_patterns=True))
        origin, gap = jnp.full_like(self.schedule, self.level), self.gap
        return Observed(as_cells(found[0], origin, self.measured, gap), *found[1:])
