"""Correlation structures.

A cluster's correlation is R = Id_N (x) A + J_N (x) B: any two people share B, and A + B is one person's own.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..numerics.lanes import pad_axes, stored


class Blocks(NamedTuple):
    """The two T x T blocks of a correlation: any two people share `shared`, and one person has their sum.

    Examples:
        >>> import jax.numpy as jnp
        >>> from swjax import core
        >>> core.STRUCTURES["exchangeable"].blocks(jnp.array([0.25]), core.period_lags(2)).individual.tolist()
        [[0.75, 0.0], [0.0, 0.75]]
    """

    individual: Array
    """A, (T, T)."""
    shared: Array
    """B, (T, T)."""


class Extent(NamedTuple):
    """What the valid region depends on."""

    size: Array
    """The most people in a cluster (cohorts) or in a cluster-period."""
    periods: Array
    """The most periods in which a cluster is measured."""


class ScalarState(NamedTuple):
    """A cross-sectional structure with A = noise Id and B = period Id + lasting F(rate). Without decay, rate is 1."""

    noise: Array
    period: Array
    lasting: Array
    rate: Array


class Structure(NamedTuple):
    """A correlation structure: a function from its parameters to `Blocks`, and its valid region.

    `STRUCTURES` holds those that can be fitted. The contributing page shows how to write another.

    Examples:
        >>> from swjax import core
        >>> core.STRUCTURES["proportional_decay"].parameters
        ('tau', 'rho')
    """

    name: str
    parameters: tuple[str, ...]
    """Correlations first, then decay rates."""
    blocks: Callable[[Array, Array], Blocks]
    """(parameters, lags) -> blocks."""
    margins: Callable[[Array, Array, Extent], list[Array]]
    """(parameters, lags, extent) -> numbers that are all positive in the valid region.

    They are eigenvalues of R: each is 1 at independence, and linear in the correlations.
    """
    start: tuple[float, ...]
    cohort: bool
    """Whether people are followed over time. If not, A is diagonal."""
    decay_rates: int = 0
    decay_limit: float = 1.0
    """The largest size of a decay rate. Below 1 where R is singular at 1."""
    ordered: tuple[tuple[int, int], ...] = ()
    """Positions (lower, higher) of two parameters whose difference is a variance component."""
    state: Callable[[Array], ScalarState] | None = None
    """The same blocks as a scalar state, if they are one. A simulation then inverts them faster."""
    autoregressive: bool = False
    """Whether it is proportional decay, which a simulation also inverts faster."""

    def __str__(self) -> str:
        return self.name.replace("_", " ")

    # `RandomTerms` gives other answers to what follows.
    @property
    def in_sds(self) -> bool:
        """Whether it is a list of random effects, whose parameters are standard deviations."""
        return False

    def has(self, *names: str) -> bool:
        """Whether it has any of these parameters."""
        return any(name in self.parameters for name in names)

    @property
    def has_subclusters(self) -> bool:
        """Whether it has a level between the cluster and the person."""
        return self.has("subcluster_sd", "subcluster_period_sd")

    def standardised(self, values: Array, dispersion: Array) -> Array:
        """The true values as `blocks` takes them, for an outcome of variance 1."""
        return values

    def reported(self, gamma: Array, dispersion: Array) -> Array:
        """A fit's parameters as the user reads them."""
        return gamma

    def named_variances(self, gamma: Array, dispersion: Array) -> dict[str, Array]:
        """Those of the random effects and of the residual. Where they decay, each is that of one period."""
        individual, shared = self.blocks(gamma, pad_axes(period_lags(2), gamma.ndim + 1))
        if self.decay_rates:
            shares = {"cluster": shared[0, 0], "residual": individual[0, 0]}
        else:
            effects = [shared[0, 1], shared[0, 0] - shared[0, 1], individual[0, 1]][: len(gamma)]
            shares = dict(zip(("cluster", "cluster_period", "individual"), effects, strict=False))
            shares["residual"] = individual[0, 0] - individual[0, 1]
        return {name: dispersion * share for name, share in shares.items()}

    def innermost(self, gamma: Array) -> tuple["Structure", Array]:
        """The structure and the parameters of the people within its lowest level."""
        return self, gamma

    def without(self, names: Iterable[str]) -> "Structure":
        """Without these random effects, if it has them."""
        return self


def nonnegative_parts(structure: Structure, parameters: Any) -> list[tuple[Any, bool]]:
    """The numbers that are all at least 0 where no variance component or decay rate is negative.

    Each comes with whether it is a decay rate. The parameters may be any sequence, and NaN spreads to its parts.
    """
    levels = len(structure.parameters) - structure.decay_rates
    differences = [(parameters[higher] - parameters[lower], False) for lower, higher in structure.ordered]
    own = [(parameters[k], k >= levels) for k, name in enumerate(structure.parameters) if name != "effect_correlation"]
    return own + differences


def period_lags(periods: int) -> Array:
    """The distances between equally spaced periods.

    Args:
        periods: How many there are.

    Returns:
        A (T, T) array of whole numbers. Wherever the core takes lags, a floating-point type stands for true times.

    Examples:
        >>> from swjax import core
        >>> core.period_lags(3).tolist()
        [[0, 1, 2], [1, 0, 1], [2, 1, 0]]
    """
    index = jnp.arange(periods)
    return jnp.abs(index[:, None] - index[None])


def whole_power(rho: Array, lags: Array, longest: int) -> Array:
    """rho^lags by repeated squaring, since `rho ** lags` has no derivative at 0."""
    rho = jnp.expand_dims(rho, (0, 1))
    result = jnp.where(lags & 1, rho, 1)
    for bit in range(1, longest.bit_length()):
        rho = rho * rho
        result = jnp.where(lags >> bit & 1, result * rho, result)
    return result


def ar1(rho: Array, lags: Array) -> Array:
    """F(rho)."""
    if jnp.issubdtype(lags.dtype, jnp.floating):
        return jnp.exp(lags * jnp.log(jnp.expand_dims(rho, (0, 1))))
    return whole_power(rho, lags, len(lags) - 1)


def _two_level(same_period: Array, other_period: Array, lags: Array) -> Array:
    return jnp.where(lags == 0, same_period[None, None], other_period[None, None])


def _scaled(level: Array, matrix: Array) -> Array:
    return level[None, None] * matrix


def _proportional_decay(parameters: Array, lags: Array) -> Blocks:
    tau, rho = parameters
    return Blocks(_scaled(1 - tau, ar1(rho, lags)), _scaled(tau, ar1(rho, lags)))


def _separate_decay(parameters: Array, lags: Array) -> Blocks:
    tau, rho, individual_rho = parameters
    return Blocks(_scaled(1 - tau, ar1(individual_rho, lags)), _scaled(tau, ar1(rho, lags)))


def _block_exchangeable(parameters: Array, lags: Array) -> Blocks:
    tau, between, within = parameters
    return Blocks(_two_level(1 - tau, within - between, lags), _two_level(tau, between, lags))


def _exponential_decay(parameters: Array, lags: Array) -> Blocks:
    tau, rho = parameters
    return Blocks(_two_level(1 - tau, jnp.zeros_like(tau), lags), _scaled(tau, ar1(rho, lags)))


def _nested_exchangeable(parameters: Array, lags: Array) -> Blocks:
    tau, between = parameters
    return _block_exchangeable(jnp.stack([tau, between, between]), lags)


def _exchangeable(parameters: Array, lags: Array) -> Blocks:
    return _nested_exchangeable(jnp.concatenate([parameters, parameters]), lags)


def _independence(parameters: Array, lags: Array) -> Blocks:
    return _exchangeable(jnp.zeros((1, *parameters.shape[1:]), parameters.dtype), lags)


def _exponential_state(parameters: Array) -> ScalarState:
    tau, rho = parameters
    return ScalarState(1 - tau, jnp.zeros_like(tau), tau, rho)


def _nested_state(parameters: Array) -> ScalarState:
    tau, between = parameters
    return ScalarState(1 - tau, tau - between, between, jnp.ones_like(tau))


def _exchangeable_state(parameters: Array) -> ScalarState:
    return _nested_state(jnp.concatenate([parameters, parameters]))


def _independent_state(parameters: Array) -> ScalarState:
    return _nested_state(jnp.zeros((2, *parameters.shape[1:]), parameters.dtype))


def _proportional_margins(parameters: Array, lags: Array, extent: Extent) -> list[Array]:
    tau = parameters[0]
    return [1 - tau, 1 + (extent.size - 1) * tau]


def _separate_margins(parameters: Array, lags: Array, extent: Extent) -> list[Array]:
    # With two rates, a negative tau has no simple bound, and no reading as a variance component.
    tau = parameters[0]
    return [1 - tau, jnp.where(tau < 0, tau, 1)]


def _block_margins(parameters: Array, lags: Array, extent: Extent) -> list[Array]:
    tau, between, within = parameters
    others, later = extent.size - 1, extent.periods - 1
    return [
        1 - tau + between - within,
        1 - tau + later * (within - between),
        1 + others * (tau - between) - within,
        1 + others * tau + later * (others * between + within),
    ]


def _exponential_margins(parameters: Array, lags: Array, extent: Extent) -> list[Array]:
    tau, rho = parameters
    # Collatz-Wielandt: an upper bound, tight to about 1%, on the largest eigenvalue of F.
    decay = stored(ar1(stored(jnp.abs(rho)), lags))
    row_sums = stored(decay.sum(axis=1))
    largest = stored(jnp.max(stored(jnp.sum(decay * row_sums[None], axis=1)) / row_sums, axis=0))
    return [1 - tau, 1 - tau + extent.size * tau * jnp.minimum(largest, extent.periods)]


def _nested_margins(parameters: Array, lags: Array, extent: Extent) -> list[Array]:
    tau, between = parameters
    return _block_margins(jnp.stack([tau, between, between]), lags, extent)[1:]


def _exchangeable_margins(parameters: Array, lags: Array, extent: Extent) -> list[Array]:
    return _nested_margins(jnp.concatenate([parameters, parameters]), lags, extent)[::2]


def _no_margins(parameters: Array, lags: Array, extent: Extent) -> list[Array]:
    return []


_NEARLY_ONE = 1 - 1e-6

PROPORTIONAL_DECAY = Structure(
    "proportional_decay", ("tau", "rho"), _proportional_decay, _proportional_margins,
    start=(0.02, 0.2), cohort=True, decay_rates=1, decay_limit=_NEARLY_ONE, autoregressive=True,
)  # fmt: skip
BLOCK_EXCHANGEABLE = Structure(
    "block_exchangeable", ("tau", "between_period", "within_individual"), _block_exchangeable, _block_margins,
    start=(0.02, 0.01, 0.1), cohort=True, ordered=((1, 0), (1, 2)),
)  # fmt: skip
EXPONENTIAL_DECAY = Structure(
    "exponential_decay", ("tau", "rho"), _exponential_decay, _exponential_margins,
    start=(0.02, 0.5), cohort=False, decay_rates=1, state=_exponential_state,
)  # fmt: skip
NESTED_EXCHANGEABLE = Structure(
    "nested_exchangeable", ("tau", "between_period"), _nested_exchangeable, _nested_margins,
    start=(0.02, 0.01), cohort=False, ordered=((1, 0),), state=_nested_state,
)  # fmt: skip
EXCHANGEABLE = Structure(
    "exchangeable", ("tau",), _exchangeable, _exchangeable_margins,
    start=(0.01,), cohort=False, state=_exchangeable_state,
)  # fmt: skip
INDEPENDENCE = Structure(
    "independence", (), _independence, _no_margins, start=(), cohort=False, state=_independent_state
)

SEPARATE_DECAY = Structure(
    "proportional_decay", ("tau", "rho", "individual_rho"), _separate_decay, _separate_margins,
    start=(), cohort=True, decay_rates=2, decay_limit=_NEARLY_ONE,
)  # fmt: skip
"""Proportional decay in which a person's own deviation has its own rate. It can be the truth, but is not fitted."""

_FITTED = PROPORTIONAL_DECAY, BLOCK_EXCHANGEABLE, EXPONENTIAL_DECAY, NESTED_EXCHANGEABLE, EXCHANGEABLE, INDEPENDENCE
STRUCTURES = {structure.name: structure for structure in _FITTED}
"""The structures that can be fitted, by name."""
