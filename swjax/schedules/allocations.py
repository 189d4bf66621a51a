"""A trial's sequences, and the ways in which a randomisation could have dealt the clusters to them."""

import base64
import math
import zlib
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..messages.errors import Floats, SwjaxError
from .terms import MeanTerms
from .treatments import latest_measured

Codes = NDArray[np.int32]

COUNTLESS = 2**53
_MOST_ENTRIES = 5e8


class Sequences(NamedTuple):
    columns: Floats
    """(S, T, k): each sequence's treatment columns, with a value in every period."""
    observed: Codes
    """(I,): each cluster's sequence."""
    inexact: str | None
    """Why the randomisation test is only approximate for this design, if it is."""


class Listed(NamedTuple):
    rows: Codes
    """(P, I): each cluster's sequence under each allocation."""
    sampled: bool
    """Whether these are random draws. Otherwise they are all of the allocations, with the observed one."""


def find_sequences(columns: Floats, measured: NDArray[np.bool_], strata: Any = None) -> Sequences:
    """From each cluster's treatment columns (I, T, k), and the cells that are measured (I, T).

    A cluster that misses cells joins a fuller row that agrees with it. Other gaps take the nearest earlier cell.
    """
    rows = np.where(measured[:, :, None], columns, 0)
    fullest: list[int] = []
    leader, ambiguous = np.empty(len(rows), int), False
    for i in np.argsort(-measured.sum(axis=1), kind="stable"):
        cells = np.ix_(fullest, measured[i])
        agreeing = measured[cells].all(axis=1) & (rows[cells] == rows[i, measured[i]]).all(axis=(1, 2))
        if not agreeing.any():
            fullest.append(int(i))
        leader[i] = fullest[agreeing.argmax()] if agreeing.any() else i
        ambiguous |= agreeing.sum() > 1

    filled = np.take_along_axis(rows, latest_measured(measured)[:, :, None], axis=1)
    distinct, codes = np.unique(filled[fullest], axis=0, return_inverse=True)
    observed = np.empty(len(rows), np.int32)
    observed[fullest] = codes.ravel()
    observed = observed[leader]
    reasons = (_why_inexact(measured[rows], observed[rows], ambiguous) for rows in _members(observed, strata))
    # Batches are measured alike only within their strata. In a small stratum, one chance gap would look like design.
    return Sequences(
        distinct, observed, _why_inexact(measured, observed, ambiguous) and next(filter(None, reasons), None)
    )


def _why_inexact(measured: NDArray[np.bool_], observed: Codes, ambiguous: bool) -> str | None:
    by_sequence = np.array([measured[observed == s].any(axis=0) for s in np.unique(observed)])
    if (by_sequence != by_sequence[0]).any():
        return "the periods that are measured differ between the sequences, as they do with transition periods"
    return "some clusters miss the periods that would tell which sequence they are in" if ambiguous else None


def _members(observed: Codes, strata: NDArray[np.integer] | None) -> list[NDArray[np.intp]]:
    if strata is None:
        return [np.arange(len(observed))]
    return [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]


def count_allocations(table: Any) -> int:
    """How many allocations have this table, up to `COUNTLESS`."""
    if sum(math.lgamma(row.sum() + 1) - sum(map(math.lgamma, row + 1)) for row in table) > math.log(COUNTLESS):
        return COUNTLESS
    return math.prod(
        math.comb(total, n) for row in table.tolist() for total, n in zip(accumulate(row), row, strict=True)
    )


def _arrangements(codes: Codes) -> Codes:
    """Every distinct order of some codes."""
    values, counts = np.unique(codes, return_counts=True)
    rows = np.full((1, len(codes)), values[-1], np.int32)
    for value, count in zip(values[:-1], counts[:-1], strict=True):
        free = np.nonzero(rows == values[-1])[1].reshape(len(rows), -1)
        choices = np.array(list(combinations(range(free.shape[1]), count)))
        rows = np.repeat(rows, len(choices), axis=0)
        np.put_along_axis(rows, free[:, choices].reshape(len(rows), count), value, axis=1)
    return rows


def every_allocation(observed: Codes, strata: Any) -> Codes:
    """Each way to deal these sequences anew within the strata."""
    rows = observed[None]
    for members in _members(observed, strata):
        own = _arrangements(observed[members])
        rows, count = np.tile(rows, (len(own), 1)), len(rows)
        rows[:, members] = np.repeat(own, count, axis=0)
    return rows


class Space(NamedTuple):
    """The allocations that a randomisation allowed, with the sequences in any one numbering."""

    allowed: Codes
    """(K, I)."""
    drawn: Codes
    """(I,)."""

    def among(self, clusters: Any) -> "Space":
        """If a whole sequence is among the others, nothing shows its treatment. They then keep their sequences."""
        allowed, lost = self.allowed, np.setdiff1d(np.arange(len(self.drawn)), clusters)
        if not np.isin(self.drawn, self.drawn[clusters]).all():
            allowed = allowed[(allowed[:, lost] == self.drawn[lost]).all(axis=1)]
        return Space(allowed[:, clusters], self.drawn[clusters])


def packed(allowed: Codes) -> str:
    """As short text. This is a part of a stored format."""
    return base64.b64encode(zlib.compress(allowed.astype("<u2").tobytes())).decode()


def unpacked(text: str, clusters: int) -> Codes:
    raw = zlib.decompressobj().decompress(base64.b64decode(text), int(_MOST_ENTRIES))
    return np.frombuffer(raw, "<u2").reshape(-1, clusters).astype(np.int32)


@dataclass(frozen=True, eq=False)
class Allocations:
    """The list that a trial was drawn from: a `space`, or every way to deal its clusters within any strata."""

    terms: MeanTerms
    strata: Any
    """(I,): each row's, from 0. None without strata."""
    counts: Any = None
    """How many clusters each row of the terms stands for, if that is not 1."""
    space: Space | None = None

    @cached_property
    def sequences(self) -> Sequences:
        found = find_sequences(self.terms.columns, self.terms.measured, self.strata)
        if self.space is None or self.counts is not None:
            return found
        # The cluster with the most data shows each sequence best.
        fullest = np.argsort(self.terms.measured.sum(axis=1), kind="stable")
        shown = dict(zip(self.space.drawn[fullest], found.observed[fullest], strict=True))
        return found._replace(observed=np.array([shown[each] for each in self.space.drawn], np.int32))

    @property
    def _stratum(self) -> Any:
        return np.zeros(len(self.terms.columns), int) if self.strata is None else self.strata

    @property
    def first_of_stratum(self) -> Any:
        """For each row."""
        return np.unique(self._stratum, return_index=True)[1][self._stratum]

    @cached_property
    def table(self) -> Any:
        """The clusters of each stratum in each sequence."""
        table = np.zeros((self._stratum.max() + 1, len(self.sequences.columns)), int)
        np.add.at(table, (self._stratum, self.sequences.observed), 1 if self.counts is None else self.counts)
        return table

    @property
    def possible(self) -> int:
        return count_allocations(self.table) if self.space is None else len(self.space.allowed)

    @property
    def have_mirror_images(self) -> bool:
        """Whether each has another whose statistic differs in its sign alone, as with two equal arms.

        The sequences must pair off about their mean, and the trend must be able to follow that mean.
        """
        columns, table, basis = self.sequences.columns, self.table, self.terms.time_basis
        mean = np.tensordot(table.sum(axis=0) / table.sum(), columns, 1)
        if basis is not None and not np.allclose(basis @ np.linalg.lstsq(basis, mean)[0], mean):
            return False
        keys = [[(row.round(9) + 0.0).tobytes() for row in side] for side in (columns - mean, mean - columns)]
        own, mirrored = (dict(zip(side, table.T.tolist(), strict=True)) for side in keys)
        return own == mirrored

    def listed(self, most: int, seed: int) -> Listed:
        """All of them if there are at most so many, and otherwise that many independent draws."""
        observed, sampled, number = self.sequences.observed, self.possible > most, min(self.possible, most)
        if number * len(observed) > _MOST_ENTRIES:
            raise SwjaxError(
                f"{number:,} allocations of {len(observed):,} clusters would take too much memory. Use at most "
                f"permutations={int(_MOST_ENTRIES / len(observed))}."
            )
        random = np.random.default_rng(seed)
        if self.space is not None:
            codes = np.zeros(self.space.drawn.max() + 1, np.int32)
            codes[self.space.drawn] = observed
            chosen = random.integers(self.possible, size=number) if sampled else slice(None)
            return Listed(codes[self.space.allowed[chosen]], sampled)
        if not sampled:
            return Listed(every_allocation(observed, self.strata), sampled)
        rows = np.tile(observed, (number, 1))
        for members in _members(observed, self.strata):
            rows[:, members] = random.permuted(rows[:, members], axis=1)
        return Listed(rows, sampled)
