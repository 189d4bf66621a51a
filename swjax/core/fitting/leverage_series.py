"""The same powers of Id - H_i by Chebyshev series, which only multiply by H_i.

The series hold for leverages up to a given one. A direction of leverage 1 needs no care: no score has a part in it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..numerics.lanes import stored
from ..numerics.linalg import matvec
from .information import ClusterInformation, own_share
from .leverage import Powers

_MOST_TERMS = 512
_ERROR_OF_A_REFINEMENT = 0.1


class Polynomial(NamedTuple):
    terms: Any
    coefficients: Any
    """(functions, terms), padded with zeros. A new leverage then compiles nothing."""


class Series(NamedTuple):
    largest: Any
    """The leverage up to which they hold. It may be as high as 0.999."""
    rough: Polynomial
    """For 1 / (1 - leverage), to a tenth of its value."""
    powers: Polynomial
    """For its root and for itself, to the tolerance of the fit."""


def series_up_to(largest: float, tolerance: float) -> Series:
    nodes = np.cos(np.pi * (np.arange(2 * _MOST_TERMS) + 0.5) / (2 * _MOST_TERMS))
    rest, gain = 1 - largest * (1 + nodes) / 2, np.arccosh(2 / largest - 1)

    def polynomial(terms: int, *values: np.ndarray) -> Polynomial:
        coefficients = np.stack(values) @ np.polynomial.chebyshev.chebvander(nodes, terms - 1) / _MOST_TERMS
        return Polynomial(np.int32(terms), np.pad(coefficients, [(0, 0), (0, _MOST_TERMS - terms)]))

    few = math.ceil(np.arccosh(1 / _ERROR_OF_A_REFINEMENT) / gain)
    many = math.ceil(-np.log(tolerance * np.sqrt(1 - largest)) / gain)
    error = np.cos(few * np.arccos(nodes)) / np.cosh(few * gain)  # The least that any polynomial can leave.
    return Series(np.asarray(largest), polynomial(few, (1 - error) / rest), polynomial(many, rest**-0.5, 1 / rest))


def _applied(leverage: Callable[[Array], Array], vectors: Array, largest: Array, polynomial: Polynomial) -> list[Array]:
    """Each of its functions of H_i, times v_i."""
    terms, coefficients = polynomial

    def add(order: Array, carry: tuple[Array, Array, list[Array]]) -> tuple[Array, Array, list[Array]]:
        last, term, sums = carry
        later = stored(jnp.minimum(order, 2).astype(term.dtype) * (leverage(term) * (2 / largest) - term) - last)
        return term, later, [total + each[order] * later for total, each in zip(sums, coefficients, strict=True)]

    start = jnp.zeros_like(vectors), vectors, [each[0] / 2 * vectors for each in coefficients]
    return jax.lax.fori_loop(jnp.int32(1), terms, add, start)[2]


def _own_part(information: ClusterInformation, vectors: Array) -> Array:
    return own_share(information.weight)[:, None] * information.times(vectors)


def refined_adjustment(information: ClusterInformation, pulled: Array, series: Series) -> Array:
    """Nearer to O times the `matrix_adjustment`. Unlike the adjustment, that stays clear of leverage 1 as O changes."""

    def leverage(vectors: Array) -> Array:
        return _own_part(information, information.solve(vectors))

    left = stored(information.score + leverage(pulled) - pulled)
    return pulled + _applied(leverage, left, series.largest, series.rough)[0]


def series_powers(information: ClusterInformation, contrast: Array, series: Series, tolerance: ArrayLike) -> Powers:
    def leverage(vectors: Array) -> Array:
        return information.solve(_own_part(information, vectors))

    solved = matvec(information.bread, contrast)
    first = jnp.broadcast_to(solved[None], information.score.shape)
    root, full = _applied(leverage, first, series.largest, series.powers)
    # What is left of the equation for `full`, measured by the variance that it would give to a score.
    left = stored(first - full + leverage(full))
    pulled = _own_part(information, left)
    variance = jnp.sum(stored(pulled * (left - information.solve(pulled))), axis=1)
    allowed = jnp.maximum(10 * tolerance**2, 100 * jnp.finfo(first.dtype).eps) * jnp.sum(contrast * solved, axis=0)
    return Powers(root, full, jnp.zeros_like(variance), ~jnp.any(jnp.abs(variance) > allowed[None], axis=0))
