"""What a trial is drawn from.

Everyone has a Gaussian vector with the covariance Id (x) A + J (x) B. It is the outcome, or else it is latent, and
the outcome is the number of thresholds that it exceeds. Under a mixed model with a link, it is their random effects.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from ..data.cells import Cells
from ..means.families import Family
from ..means.negative_binomial import Tally
from ..numerics.lanes import STATIC, stored
from ..numerics.linalg import matvec
from ..numerics.random import Stream, normal
from .summaries import SampleSums, as_cells

_SUBCLUSTER_BRANCH = 2**32 - 1  # No draw has this place.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Population:
    """Arrays are (I, T) unless noted, and have no lanes: the stream brings them.

    A cohort's cell that is not measured copies the last one that is, so the previous outcome is always next door.
    """

    schedule: Array
    measured: Array
    """A cluster that is never measured is padding."""
    size: Array
    """People, also in the cells that a cluster would have if it were dealt another row."""
    origin: Array
    """What is added to a draw: the Gaussian's mean, or the lowest count."""
    own: Array
    """A square root of A: (I, T, T) for a cohort, and otherwise its diagonal."""
    average: Array
    """(I, T, T): a square root of B + A / ceiling."""
    ceiling: Array | None = None
    """(I,): a cluster is the first few of so many people, which lets B be indefinite. None stands for infinity."""
    thresholds: Array | None = None
    """(I, T, K), rising."""
    floor: Array | None = None
    span: Array | None = None
    """A binary outcome is 1 with the chance `floor`, follows its threshold with the chance `span`, and else is 0."""
    carry_over: Array | None = None
    """The chance that a person repeats their last outcome instead."""
    retention: Array | None = None
    """The chance of still being in the cohort."""
    churn: Array | None = None
    size_cv: Array | None = None
    largest_size: Array | None = None
    """With `size_cv`, a limit so far out that hardly any draw meets it."""
    gap: Array | None = None
    """For cohorts that are not measured throughout: whole periods since they last were, or 0."""
    predictor: Array | None = None
    """Under a mixed model with a link. `own` and `average` then have as many columns as there are effects."""
    dispersion: Array | None = None
    """Of its counts, where that is not 1."""
    overdispersion: Array | None = None
    own_subcluster: Array | None = None
    """(I, T, m): as `average`, for the effects of a subcluster."""
    subclusters: int = field(default=1, metadata=STATIC)
    """So many rows are the subclusters of one cluster, and share the effects of `average`."""
    family: Family | None = field(default=None, metadata=STATIC)
    """That of a mixed model with a link."""
    dealt: bool = field(default=False, metadata=STATIC)
    """Whether the clusters take the rows in a new order in each replicate."""
    alike: bool = field(default=False, metadata=STATIC)
    """Whether all clusters have the same counts in every replicate, so that a fit can share their inverses."""
    by_person: bool = field(default=True, metadata=STATIC)
    """Whether people must be drawn one by one, or their sums can be drawn at once."""
    precise: bool = field(default=False, metadata=STATIC)
    """Whether a draw keeps all its digits, so that it can be differenced. Otherwise it is in faster float32."""
    pooled: bool = field(default=True, metadata=STATIC)
    """Whether the analysis needs only the sum of the clusters' scatter matrices, where the tuned path draws that."""
    most_people: int = field(default=0, metadata=STATIC)
    """The length of the loop over a cluster's people, where that is fixed."""
    kinds: int = field(default=0, metadata=STATIC)
    """If a likelihood takes the members of a binary cohort in groups, the number of those."""

    rooms: tuple[int, int] = field(default=(0, 0), metadata=STATIC)
    """If it takes them one by one, the most members of a cluster, and the most visitors of a cell."""
    bins: int = field(default=0, metadata=STATIC)
    """Those of a `Tally`, if a likelihood needs one."""

    @property
    def continuous(self) -> bool:
        return self.thresholds is None and self.family is None

    @property
    def cohort(self) -> bool:
        return self.own.ndim == 3

    def means(self, stream: Stream, effects: Array) -> Array:
        """Under a mixed model with a link, given the random effects."""
        assert self.family is not None and self.predictor is not None
        return stored(self.family.mean(stream.with_lanes(self.predictor).astype(effects.dtype) + effects))

    def dispersion_at(self, mean: Array) -> Array | None:
        return self.dispersion if self.overdispersion is None else 1 + self.overdispersion.astype(mean.dtype) * mean

    def empty_tally(self, stream: Stream) -> Tally | None:
        return Tally.empty(self.bins, jnp.zeros(stream.replicates.shape, self.size.dtype))

    def as_cells(self, sums: SampleSums) -> Cells:
        """The sums are those of its rows, or of its clusters."""
        each = len(self.origin) // len(sums.members.mean)
        gap = None if self.gap is None else self.gap[::each]
        return as_cells(sums, self.origin[::each], self.measured[::each], gap, self.alike)


def correlated(stream: Stream, root: Array, noise: Array) -> Array:
    """Each cluster's noise times its square root of a covariance, which may be a diagonal."""
    root = stream.with_lanes(root.astype(noise.dtype))
    return root * noise if root.ndim == noise.ndim else jax.vmap(matvec)(root, noise)


def draw_averages(stream: Stream, population: Population) -> Array:
    """The average Gaussian of the `ceiling` people of each cell. Without a ceiling, it is the random effect."""
    each, dtype = population.subclusters, population.size.dtype if population.precise else jnp.float32

    def effects(own: Stream, root: Array) -> Array:
        return stored(correlated(own, root, normal(own, (len(root), root.shape[2]), dtype)))

    shared = effects(stream, population.average[::each])
    shared = shared if each == 1 else jnp.repeat(shared, each, axis=0)
    if population.own_subcluster is None:
        return shared
    return stored(shared + effects(stream.branch(_SUBCLUSTER_BRANCH), population.own_subcluster))
