"""A randomisation that was drawn, and its record on disk.

Format 1 is one JSON object: `format`, `version`, `content` with the fields of `Randomisation`, and the `sha256` of that
content when it is written with sorted keys.
"""

import hashlib
import json
import os
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from ..messages.errors import SwjaxError
from ..messages.report import Block, Reported, labelled, listed, table
from ..schedules.allocations import packed, unpacked
from ..trial.design import Design, has_sizes_by_sequence, stratum_codes, treatments_of, with_rows
from .writing import FilePath, as_path, atomic_file, check_destination

FORMAT, FORMAT_VERSION = "swjax randomisation", 1
_NEARLY_ALWAYS = 0.8
_MOST_PAIRS = 20


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True, repr=False, eq=False)
class Randomisation(Reported):
    """The allocation that `randomise` drew, with all that it was drawn from. Print it for a report.

    Attributes:
        seed: The seed of the draw.
        space: The allowed allocations, with a row for each and a column for each cluster of `to_frame()`. They give
            the sequences from 1. If there are too many to list, these are the sample that the draw was made from.

    Examples:
        >>> import swjax as sw
        >>> drawn = sw.randomise(sw.stepped_wedge([2, 2, 2], size=20), list("ABCDEF"), seed=1)
        >>> drawn.space.shape, drawn.design.clusters
        ((90, 6), 6)
    """

    seed: int
    space: Any
    _planned: Design
    _clusters: list[Any]
    _sequence: list[int]
    _strata: list[Any] | None
    _strata_columns: list[str]
    _balance_columns: list[str]
    _covariates: dict[str, list[float]]
    _keep: float | None
    _compared: int
    _possible: int | None
    """None if they are countless."""
    _notes: list[str]
    _swjax: str

    @cached_property
    def design(self) -> Design:
        """With a row for each cluster of `to_frame()`. Its randomisation test uses the allowed allocations.

        Sizes that belong to the sequences go with them. Other sizes are taken to be in the order of the clusters.
        """
        planned = replace(self._planned, strata=None)
        drawn = with_rows(planned, treatments_of(planned).sequences.first[np.array(self._sequence) - 1])
        size = drawn.size if has_sizes_by_sequence(planned) else planned.size
        if np.ndim(size) == 2:  # A cluster brings its usual size to a cell that is new to it.
            size = np.where(size > 0, size, size.mean(axis=1, where=size > 0, keepdims=True).round())
        numbers = np.zeros(self.space.max() + 1, int)
        numbers[self._sequence] = treatments_of(drawn).sequences.which + 1
        allowed = numbers[self.space] if self._covariates else None
        return replace(drawn, size=size, strata=self._strata, allocations=allowed)

    def to_frame(self) -> pd.DataFrame:
        """One row a cluster, with any stratum, its sequence from 1 in the design's order, and its schedule."""
        treatments, strata = treatments_of(self.design), {} if self._strata is None else {"stratum": self._strata}
        cells = {
            f"{name} " * (len(treatments.names) > 1) + f"period {t + 1}": treatments.schedules[:, t, k]
            for k, name in enumerate(treatments.names)
            for t in range(self.design.periods)
        }
        whole = {name: cell if (cell % 1 != 0).any() else cell.astype(int) for name, cell in cells.items()}
        return pd.DataFrame({"cluster": self._clusters, **strata, "sequence": self._sequence, **whole})

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """The pairs of clusters that the balance puts in one sequence nearly always (a `share` of 80%), or never."""
        sequence, stratum = np.array(self._sequence), stratum_codes(self.design)
        members, unit = stratum[:, None] == stratum, np.eye(len(sequence))
        share = without = np.zeros(members.shape)
        for number in np.unique(sequence) if self._covariates else ():
            inside, places = (self.space == number).astype(np.float32), members @ (1.0 * (sequence == number))
            share, without = share + inside.T @ inside, without + places[:, None] * (places - members)
        sizes = members.sum(axis=1)
        share, without = share / len(self.space), without / (sizes[:, None] * (sizes - members) + unit)
        odd = ((share >= _NEARLY_ALWAYS) & (without < _NEARLY_ALWAYS)) | ((share == 0) & (without > 0))
        first, second = np.nonzero(np.triu(odd, 1))
        labels = np.array(self._clusters, object)
        return pd.DataFrame({"first": labels[first], "second": labels[second], "share": share[first, second]})

    @property
    def _method(self) -> str:
        """Such as "at random within strata of region"."""
        text = "at random" + f" within strata of {listed(self._strata_columns or ['the design'])}" * bool(self._strata)
        if not self._covariates:
            return text
        among = f"all {self._compared:,}" if self._compared == self._possible else f"a sample of {self._compared:,}"
        return (
            f"{text}, from the {len(self.space):,} of {among} allocations that best balance "
            f"{listed(self._balance_columns)}"
        )

    def _blocks(self) -> list[Block]:
        sequence, pairs = np.array(self._sequence), self.pairs
        lines = [("method", self._method), ("seed", str(self.seed)), *(("note", note) for note in self._notes)]
        for title, some in (
            ("nearly always together", pairs[pairs["share"] > 0]),
            ("never together", pairs[pairs["share"] == 0]),
        ):
            named = [f"{first} and {second}" for first, second, _ in some.to_numpy()]
            more = f"; and {len(named) - _MOST_PAIRS:,} more pairs" * (len(named) > _MOST_PAIRS)
            lines.append((title, "; ".join(named[:_MOST_PAIRS]) + more or "no pair" * bool(self._covariates)))
        numbers, labels = np.unique(sequence), np.array(self._clusters, object)
        dealt = [(f"sequence {number}", ", ".join(map(str, labels[sequence == number]))) for number in numbers]
        means = [
            [name, *(f"{np.mean(values, where=sequence == number):.4g}" for number in numbers)]
            for name, values in self._covariates.items()
        ]
        title = f"{len(sequence)} clusters randomised to {len(numbers)} sequences"
        balance = table("Means by sequence", [["", *map(str, numbers)], *means])
        return [labelled(title, lines + self._caution_lines), labelled("Allocation", dealt), *[balance] * bool(means)]

    def _content(self) -> dict[str, Any]:
        content = {each.name.lstrip("_"): getattr(self, each.name) for each in fields(self)}
        return content | {"planned": self._planned.to_dict(), "space": packed(self.space), "warnings": [*self.warnings]}

    def _values(self) -> dict[str, Any]:
        content = {name: value for name, value in self._content().items() if name != "space"}
        return content | {"allowed": len(self.space), "pairs": self.pairs.to_dict("records")}

    def save(self, path: FilePath) -> None:
        """Write the record, which every later release of swjax opens. A file that exists is never written over.

        Args:
            path: A name that ends in `.json`.
        """
        content = self._content()
        record = {"format": FORMAT, "version": FORMAT_VERSION, "sha256": _checksum(content), "content": content}
        with atomic_file(check_new_record(path), must_be_new=True) as file:
            file.write(json.dumps(record, indent=1).encode())

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Open a record.

        Args:
            path: A file that `save` or `swjax randomise --save` wrote.

        Returns:
            The same `Randomisation`.
        """
        path = as_path("randomisation", path)
        try:
            record = json.loads(path.read_bytes())
            version, content = (record[name] if record["format"] == FORMAT else None for name in ("version", "content"))
            is_later, is_whole = version > FORMAT_VERSION, record["sha256"] == _checksum(content)  # type: ignore[operator]
        except OSError as error:
            raise SwjaxError(f"Cannot read {path}: {error.strerror}.") from None
        except (ValueError, LookupError, TypeError, RecursionError):
            raise SwjaxError(
                f"{path} is not a whole record of a randomisation. Give the .json file that swjax saved, and not "
                "the list."
            ) from None
        if is_later:
            raise SwjaxError(
                f"{path} has format {version}, and this swjax reads up to {FORMAT_VERSION}. Upgrade swjax."
            )
        if not is_whole or content is None:
            raise SwjaxError(f"{path} has been changed since it was saved. Use an untouched copy.")
        content |= {"planned": Design(**content["planned"]), "warnings": tuple(content["warnings"])}
        content["space"] = unpacked(content["space"], len(content["clusters"]))
        return cls(**{each.name: content[each.name.lstrip("_")] for each in fields(cls)})


def check_new_record(given: FilePath) -> Path:
    if os.path.lexists(path := check_destination(given, (".json",))):
        raise SwjaxError(f"{path} exists, and a record of a randomisation is never written over. Give another name.")
    return path


def as_randomisation(given: Any) -> Randomisation:
    return given if isinstance(given, Randomisation) else Randomisation.load(given)
