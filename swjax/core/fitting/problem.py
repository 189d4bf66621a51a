"""What is fitted, how, and to which data."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..model.cells import Cells
from ..model.families import GAUSSIAN, Family
from ..model.groups import Groups, extent
from ..model.mean import MeanModel
from ..model.random_terms import Nesting, RandomTerms
from ..model.region import Region
from ..model.structures import Structure
from ..numerics.lanes import near, pad_axes
from .information import ClusterInformation
from .inverses import inverse_for
from .inverses.interface import LocalDeviance, ResidualSums
from .inverses.outer_effects import OuterEffectsInverse
from .leverage_series import Series
from .sandwich import DEFAULT_ZETA
from .term_region import term_region

_STATIC = {"static": True}


class Estimate(NamedTuple):
    theta: Array
    """The coefficients of the mean model."""
    alpha: Array
    """The first-stage correlation parameters."""
    gamma: Array
    """The second-stage ones, which are consistent."""
    dispersion: Array


class Memory(NamedTuple):
    """What a method carries from pass to pass. It speeds the iteration, and does not move the fixed point."""

    alpha_step: Array
    root: Array
    """Stage two's root, before it is held to the valid region."""
    root_step: Array
    """Its last step. Random terms keep their last slope here."""
    shifts: Array | None
    """(I, p): O times the matrix adjustment, when it is found by a series. A `Solver` keeps its last step here."""


class Likelihood(NamedTuple):
    """What a mixed model gives beside its estimates."""

    value: Array
    """The log-likelihood."""
    components: dict[str, Array]
    covariance: Array
    """(p, p): the model-based one, at a dispersion of 1."""
    dof: Callable[[Array], Array]
    """Its degrees of freedom for a contrast."""


Update = Callable[["Problem", Estimate, ClusterInformation, Memory], tuple[Estimate, Memory]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Method:
    """How the correlation is estimated.

    Args:
        update: `update(problem, estimate, information, memory)` gives the next estimate and memory. It is called in
            each pass, after the coefficients have taken their step, and sets the correlation and the dispersion.
        options: Arrays that `update` may read as `problem.estimator.method.options`. New values do not compile.
        likelihood: For a mixed model, `likelihood(problem, estimate, information)` gives its `Likelihood` at the end.

    Examples:
        >>> from swjax import core
        >>> core.METHODS["maqls"].options, core.METHODS["qls"].options
        (True, False)
    """

    update: Update = field(metadata=_STATIC)
    options: Any = None
    likelihood: Callable[["Problem", Estimate, ClusterInformation], Likelihood] | None = field(
        default=None, metadata=_STATIC
    )


@jax.tree_util.register_static
@dataclass(frozen=True)
class Solver:
    """In the place of a `Method`, a likelihood whose mean is not found by the estimating equations.

    Each function takes the problem and an estimate, which may have more fields than `Estimate`.
    """

    start: Callable[..., Any]
    """The first estimate, from the usual one."""
    update: Callable[..., tuple[Any, Memory, Array]]
    """It also takes the memory, and is a whole pass."""
    information: Callable[..., ClusterInformation]
    likelihood: Callable[..., Likelihood]
    effect_variance: Callable[..., Array]
    """The model-based one."""
    status: Callable[..., Array]
    """From the problem and the iteration's last state, how the fit ended."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equations:
    """Pass it to `jit` as an ordinary argument: only its structure, family and shortcuts are static."""

    structure: Structure = field(metadata=_STATIC)
    family: Family = field(metadata=_STATIC)
    method: Any
    """A `Method` or a `Solver`."""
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
    exact_stage_two: bool = field(default=False, metadata=_STATIC)
    """Whether each pass follows stage two, or a mode, to its root, as derivatives need, and does not just step."""
    rough_curvature: bool = field(default=False, metadata=_STATIC)
    """Whether REML may leave out the curvature of log|O|, and a `Solver` may find its variance by a loop.

    REML then crawls if one cluster dominates O, and the variance has no derivative.
    """
    thinned: bool = field(default=False, metadata=_STATIC)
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
    def solver(self) -> Solver | None:
        return self.estimator.method if isinstance(self.estimator.method, Solver) else None

    @property
    def inverse(self) -> Any:
        """An `Inverse`, or as much of one as REML needs."""
        if isinstance(structure := self.estimator.structure, RandomTerms):
            return OuterEffectsInverse(structure, self.data, self.groups, self.nesting or Nesting(), inverse_for)
        return inverse_for(structure, self.data)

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
        if isinstance(estimator.structure, RandomTerms):
            return region
        if isinstance(self.data, Cells) and self.data.visitors is not None:
            region = region._replace(extent=region.extent._replace(size=self.data.most_people))
        return region._replace(mixed=self.estimator.method.likelihood is not None)

    def information(self, theta: Array, parameters: Array) -> ClusterInformation:
        return self.inverse.information(self.estimator.family, self.mean, theta, parameters)

    def information_at(self, estimate: Estimate) -> ClusterInformation:
        return (
            self.solver.information(self, estimate) if self.solver else self.information(estimate.theta, estimate.gamma)
        )

    def local_deviance(self, theta: Array, at: Array, exact: bool) -> LocalDeviance:
        if isinstance(self.estimator.structure, RandomTerms):
            return self.inverse.local_deviance(self.mean, theta, at, exact)
        functions = [near(each, at) for each in (self.inverse.log_determinant, self.residual_sums(theta).form)]
        return LocalDeviance(lambda point: tuple(each(point) for each in functions), partial(self.information, theta))

    def reported(self, estimate: Estimate) -> Array:
        """The correlations, or the SDs of random terms."""
        structure = self.estimator.structure
        return structure.reported(*estimate[2:4]) if isinstance(structure, RandomTerms) else estimate.gamma

    def residual_sums(self, theta: Array, shifts: Array | None = None) -> ResidualSums:
        if shifts is None:
            shifts = jnp.zeros((len(self.data.weight), *theta.shape), theta.dtype)
        return self.inverse.residual_sums(self.estimator.family, self.mean, theta, shifts)

    def likelihood(self, estimate: Estimate, information: ClusterInformation) -> Likelihood | None:
        likelihood = self.estimator.method.likelihood
        return None if likelihood is None else likelihood(self, estimate, information)

    def dispersion(self, estimate: Estimate) -> Array:
        """The one that the model-based variance takes."""
        wanted = self.estimator.estimate_dispersion
        return jnp.where(self.estimator.family == GAUSSIAN if wanted is None else wanted, estimate.dispersion, 1)


def held_in_one_period(structure: Structure, family: Family) -> dict[str, float]:
    """The parameters that one period cannot tell from the others, with values that leave its model as it is."""
    lost = {"between_period", "within_individual", "rho", *["individual_sd"] * (family.name == "binomial")}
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
