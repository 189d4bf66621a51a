"""A trial's data as a user's own code gives and takes them."""

from typing import NamedTuple

from jax import Array

from .cells import Cells
from .groups import Groups


class CellTable(NamedTuple):
    """One trial, summed up by cluster and period. It is what your own estimator receives in a sweep.

    Args:
        counts: (I, T), the people who were seen. The other arrays are 0 in a cell that the design does not measure.
        mean: (I, T), their mean outcome.
        squares: (I, T), their sum of squares about that mean.
        treatment: (I, T), with 0 for control and 1 for treated.

    Examples:
        >>> import jax.numpy as jnp
        >>> from swjax import core
        >>> counts, mean = jnp.full((2, 2), 10), jnp.array([[0.2, 0.5], [0.3, 0.3]])
        >>> core.CellTable(counts, mean, counts * mean * (1 - mean), jnp.array([[0, 1], [0, 0]])).squares.shape
        (2, 2)
    """

    counts: Array
    mean: Array
    squares: Array
    treatment: Array


class Observed(NamedTuple):
    """A user's data, ready for a fit."""

    data: Cells | Groups
    treatment: Array | None = None
    """(I, T): it takes the place of the schedule."""
    regular: Array | None = None
    """False where people come and go in a way that cells cannot hold. Such a trial must be fitted person by person."""
