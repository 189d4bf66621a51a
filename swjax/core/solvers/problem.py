"""What is fitted, how, to which data, and how a fit can end."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..covariance.random_terms import Nesting, RandomTerms
from ..covariance.region import Region
from ..covariance.structures import Structure
from ..data.cells import Cells
from ..data.groups import Groups, extent
from ..means.families import GAUSSIAN, Family
from ..means.mean_model import MeanModel
from ..numerics.lanes import STATIC, pad_axes
from .equations import ClusterInformation
from .inverses import inverse_for
from .inverses.interface import Inverse, ResidualSums
from .inverses.outer_effects import OuterEffectsInverse
from .leverage import Series
from .sandwich import DEFAULT_ZETA
from .term_steps import term_region


class Status(IntEnum):
    """The values of a fit's `status` array. The estimates are usable up to `BOUNDARY`.

    Examples:
        >>> from swjax import core
        >>> core.Status(2).message
        'The iteration did not converge.'
    """

    CONVERGED = 0
    BOUNDARY = 1
    NOT_CONVERGED = 2
    SEPARATION = 3
    SINGULAR = 4
    LAPLACE_FAILED = 5

    @property
    def message(self) -> str:
        """What happened."""
        return _EXPLANATIONS[self][0]

    @property
    def remedy(self) -> str:
        """What to do about it."""
        return _EXPLANATIONS[self][1]


_EXPLANATIONS = {
    Status.CONVERGED: ("The iteration converged.", "Nothing needs to be done."),
    Status.BOUNDARY: (
        "The iteration converged, with the correlation held at the edge of its valid region.",
        "The effect can be used. Do not plan a trial on these correlations, and compare a simpler structure.",
    ),
    Status.NOT_CONVERGED: (
        "The iteration did not converge.",
        "Allow more iterations, or use QLS or a simpler correlation structure.",
    ),
    Status.SEPARATION: (
        "Some outcomes can be predicted exactly, or a fitted mean ran to the end of its range.",
        "Merge or drop the periods or covariate levels in which the outcome never varies, or use the default link.",
    ),
    Status.SINGULAR: (
        "The equations gave a value that is not finite.",
        "Check the data for values that are not finite, collinear columns, and counts that disagree with their masks. "
        "Or use a simpler structure.",
    ),
    Status.LAPLACE_FAILED: (
        "The Laplace approximation failed, as it can when each person has only a few binary outcomes. It then favours "
        "a variance between people that is far too large.",
        "Use a GEE, which needs no such approximation: method='maqls' with working='block_exchangeable'.",
    ),
}


class Estimate(NamedTuple):
    theta: Array
    """The coefficients of the mean model."""
    alpha: Array
    """The first-stage correlation parameters."""
    gamma: Array
    """The second-stage ones, which are consistent."""
    dispersion: Array
    """For the negative binomial family, its k."""


class Likelihood(NamedTuple):
    """What a mixed model gives beside its estimates."""

    value: Array
    """The log-likelihood."""
    components: dict[str, Array]
    covariance: Array
    """(p, p): the model-based one, at a dispersion of 1."""
    dof: Callable[[Array], Array]
    """Its degrees of freedom for a contrast."""
    joint_moments: Callable[[Array], tuple[Array, Array]] | None = None
    """For contrasts (q, p) without lanes, A1 and A2 of Kenward and Roger (1997)."""


class State(NamedTuple):
    estimate: Estimate
    memory: Any
    """The solver's own. Once the iteration has ended, only its `root` is kept."""
    iterations: Array
    status: Array
    """`NOT_CONVERGED` until the iteration ends some other way."""


class Conclusion(NamedTuple):
    variance: Array
    """The effect's model-based one, at a dispersion of 1."""
    status: Array
    likelihood: Likelihood | None = None
    settled: Any = True
    """False where the iteration may have failed only because of a short cut."""


class Solver(ABC):
    """A way to fit. Its memory speeds the iteration, and does not move the fixed point."""

    mixed: Any = False
    """Whether it has a likelihood, in which no variance component is negative."""
    conditional = False
    """Whether its estimate has a further field, `predictor`, which holds the random effects."""

    def start(self, problem: "Problem", usual: Estimate) -> Any:
        """The first estimate."""
        return usual

    @abstractmethod
    def init(self, problem: "Problem", estimate: Any, root: Array | None = None) -> Any:
        """The memory before a first pass from this estimate."""

    @abstractmethod
    def step(self, problem: "Problem", estimate: Any, memory: Any) -> tuple[Any, Any, Array]:
        """The next estimate and memory, and the full step of the linear predictors. A fit is a fixed point."""

    @abstractmethod
    def information(self, problem: "Problem", estimate: Any) -> ClusterInformation:
        """What each cluster contributes to the equations for the mean."""

    @abstractmethod
    def conclude(self, problem: "Problem", state: State, information: ClusterInformation, whole: bool) -> Conclusion:
        """At the end of the iteration. A likelihood is costly, so it is found only if the `whole` is wanted."""

    def log_likelihood(self, problem: "Problem", estimate: Any) -> Array:
        """That of a mixed model."""
        raise NotImplementedError

    def root(self, memory: Any) -> Array | None:
        """The part of the memory that must settle too, and from which derivatives start."""
        return None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equations:
    """Pass it to `jit` as an ordinary argument: only its structure, family and shortcuts are static."""

    structure: Structure = field(metadata=STATIC)
    family: Family = field(metadata=STATIC)
    method: Any
    """A `Solver`."""
    nonnegative: ArrayLike = False
    fixed: Any = None
    """(k,), without lanes: the values of the parameters that are held, and NaN for the others."""
    estimate_dispersion: ArrayLike | None = None
    """By default it is estimated for Gaussian outcomes, and is 1 for others."""
    zeta: ArrayLike = DEFAULT_ZETA
    kenward_roger: ArrayLike = False
    """Whether a mixed model takes Kenward and Roger's covariance and degrees of freedom, and not Satterthwaite's."""
    leverage_series: Series | None = None
    """If they are given, they replace an inverse a cluster. The fit says whether they settled."""
    exact_stage_two: bool = field(default=False, metadata=STATIC)
    """Whether each pass follows stage two, or a mode, to its root, as derivatives need, and does not just step."""
    rough_curvature: bool = field(default=False, metadata=STATIC)
    """Whether REML may leave out the curvature of log|O|, and Laplace may find its variance by a loop.

    REML then crawls if one cluster dominates O, and the variance has no derivative.
    """
    thinned: bool = field(default=False, metadata=STATIC)
    """Whether cells may have been set aside, so that a trial may be left with one period."""


class Problem(NamedTuple):
    estimator: Equations
    data: Groups | Cells
    mean: MeanModel
    nesting: Nesting | None = None
    """For `RandomTerms`."""

    @property
    def groups(self) -> Groups:
        """The counts and means of the data."""
        if isinstance(self.data, Groups):
            return self.data
        if self.nesting is None or self.nesting.parent is None:
            return self.data.groups
        # The rows of the cells are subclusters, of which each cluster has the same number.
        parent = self.nesting.parent
        return self.data.groups._replace(cluster=parent.ravel(), weight=self.data.weight[:: parent.shape[1]])

    @property
    def solver(self) -> Solver:
        return self.estimator.method

    @property
    def inverse(self) -> Inverse:
        """For a structure of correlations."""
        return inverse_for(self.estimator.structure, self.data)

    @property
    def levels(self) -> OuterEffectsInverse:
        """For any structure."""
        return OuterEffectsInverse(self.estimator.structure, self.data, self.groups, self.nesting or Nesting())

    @property
    def _fixed(self) -> Any:
        structure, fixed, groups = self.estimator.structure, self.estimator.fixed, self.groups
        if not (self.estimator.thinned and (held := held_in_one_period(structure, self.estimator.family))):
            return fixed
        own = jnp.array([held.get(name, jnp.nan) for name in structure.parameters], groups.mean.dtype)
        own = jnp.where(extent(structure, groups).periods[None] > 1, jnp.nan, own[:, None])
        return own if fixed is None else jnp.where(jnp.isnan(fixed[:, None]), own, fixed[:, None])

    @property
    def region(self) -> Region:
        estimator = self.estimator
        region = region_of(estimator.structure, self.groups, estimator.nonnegative, self._fixed, estimator.family)
        if estimator.structure.in_sds:
            return region
        if isinstance(self.data, Cells) and self.data.visitors is not None:
            region = region._replace(extent=region.extent._replace(size=self.data.most_people))
        return region._replace(mixed=self.solver.mixed)

    def at(self, estimate: Any) -> "Problem":
        """With the family's variance at the estimate. It must stay inside the traced function that made it."""
        return self._replace(estimator=replace(self.estimator, family=self.estimator.family.at(estimate.dispersion)))

    def overdispersion(self, estimate: Estimate) -> Array | None:
        return estimate.dispersion if self.estimator.family.overdispersed else None

    def information(self, theta: Array, parameters: Array) -> ClusterInformation:
        return self.levels.information(self.estimator.family, self.mean, theta, parameters)

    def information_at(self, estimate: Estimate) -> ClusterInformation:
        return self.solver.information(self, estimate)

    def reported(self, estimate: Estimate) -> Array:
        """The correlations, or the SDs of random terms."""
        return self.estimator.structure.reported(estimate.gamma, self.dispersion(estimate))

    def residual_sums(self, theta: Array, shifts: Array | None = None) -> ResidualSums:
        if shifts is None:
            shifts = jnp.zeros((len(self.data.weight), *theta.shape), theta.dtype)
        return self.inverse.residual_sums(self.estimator.family, self.mean, theta, shifts)

    def dispersion(self, estimate: Any) -> Array:
        """The one that the model-based variance takes."""
        wanted, family = self.estimator.estimate_dispersion, self.estimator.family
        return jnp.where(
            family.continuous if wanted is None or family.overdispersed else wanted, estimate.dispersion, 1
        )


def held_in_one_period(structure: Structure, family: Family) -> dict[str, float]:
    """The parameters that one period cannot tell from the others, with values that leave its model as it is."""
    lost = {"between_period", "within_individual", "rho", *["individual_sd"] * family.binary}
    lost |= {f"{level}_period_sd" for level in ("cluster", "subcluster") if f"{level}_sd" in structure.parameters}
    return {name: 0.5 * (name == "rho") for name in structure.parameters if name in lost}


def region_of(
    structure: Structure,
    groups: Groups,
    nonnegative: ArrayLike = False,
    fixed: ArrayLike | None = None,
    family: Family = GAUSSIAN,
) -> Region:
    held = None if fixed is None else pad_axes(jnp.asarray(fixed, groups.counts.dtype), groups.weight.ndim)
    if isinstance(structure, RandomTerms):
        return term_region(structure, family, groups, nonnegative, held)
    return Region(structure, groups.lags, extent(structure, groups), nonnegative, held)
