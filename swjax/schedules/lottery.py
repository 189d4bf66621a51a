"""Drawing an allocation. A seed must give the same one in every release, so nothing here may change its results.

The random numbers are SHAKE-256 of the seed and of their purpose, which no version of NumPy changes.
"""

import hashlib
import math
from typing import Any

import numpy as np

from ..messages.errors import Floats
from .allocations import Codes, count_allocations, every_allocation

_MOST_ENUMERATED, _SAMPLED, _SAMPLED_WITHOUT_BALANCE = 500_000, 100_000, 10_000
_MOST_ENTRIES = 20_000_000
_TIED = 1e-9


def _lots(seed: int, purpose: str, *shape: int) -> Any:
    """Independent whole numbers below 2^53."""
    stream = hashlib.shake_256(f"swjax randomisation 1, seed {seed}, {purpose}".encode())
    return np.frombuffer(stream.digest(8 * math.prod(shape)), "<u8").reshape(shape) >> 11


def shared_out(counts: Any, strata: Codes, seed: int) -> Codes:
    """A sequence for each cluster, so that each stratum has nearly its share of the sequences' `counts`.

    The places of the sequences are spread evenly round a circle, which is cut at random into the strata's arcs.
    """
    starts = _lots(seed, "places", len(counts)) / 2**53
    around = np.concatenate([(np.arange(count) + start) / count for count, start in zip(counts, starts, strict=True)])
    circle = np.repeat(np.arange(len(counts), dtype=np.int32), counts)[np.argsort(around, kind="stable")]
    dealt = np.empty_like(circle)
    order = np.argsort(_lots(seed, "strata", strata.max() + 1)[strata], kind="stable")
    dealt[order] = np.roll(circle, int(_lots(seed, "cut", 1)[0]) % len(circle))
    return dealt


def candidates(example: Codes, strata: Codes, seed: int, for_balance: bool) -> tuple[Codes, int]:
    """All ways to deal these sequences within the strata, or a large sample, in sorted order. With how many exist."""
    table = np.zeros((strata.max() + 1, example.max() + 1), int)
    np.add.at(table, (strata, example), 1)
    possible, room = count_allocations(table), _MOST_ENTRIES // len(example)
    if possible <= min(_MOST_ENUMERATED, room):
        rows = every_allocation(example, strata)
    else:
        lots = _lots(seed, "sample", min(_SAMPLED if for_balance else _SAMPLED_WITHOUT_BALANCE, room), len(example))
        rows = np.empty(lots.shape, np.int32)
        for members in (strata == stratum for stratum in range(len(table))):
            rows[:, members] = np.sort(example[members])[np.argsort(lots[:, members], axis=1, kind="stable")]
    rows = rows[np.lexsort(rows.T[::-1])]
    return rows[np.append(True, (rows[1:] != rows[:-1]).any(axis=1))], possible


def imbalances(allocations: Codes, exposed: Floats, covariates: Floats) -> Floats:
    """The l2 score of Raab and Butcher (2001). `exposed` (S, treatments) holds the shares of treated periods."""
    standard = (covariates - covariates.mean(axis=0)) / covariates.std(axis=0, ddof=1)
    return np.sum([((share[allocations] @ standard) ** 2).sum(axis=1) for share in exposed.T], axis=0)


def best_share(scores: Floats, keep: float) -> Any:
    """Flags. Those that tie with the last one kept are kept too."""
    last = np.sort(scores)[math.ceil(keep * len(scores) - _TIED) - 1]
    return scores <= last + _TIED * scores.mean()


def drawn_from(allowed: Codes, seed: int) -> Codes:
    return allowed[int(_lots(seed, "draw", 1)[0]) % len(allowed)]
