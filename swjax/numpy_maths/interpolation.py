"""A smooth function at many points, from its values on a small grid."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from ..support.checks import Floats


def nodes_over(values: Floats, count: int) -> Floats:
    """Chebyshev's points over the range of `values`, with both ends."""
    return np.interp(chebyshev.chebpts2(count), (-1, 1), (values.min(), values.max()))


def interpolated(table: Floats, points: Sequence[Floats]) -> Floats:
    """`table` has an axis for each coordinate of the points, along which it holds the values at `nodes_over`."""
    coefficients, places = table, [2 * (values - values.min()) / (np.ptp(values) or 1) - 1 for values in points]
    for count in table.shape:
        basis = chebyshev.chebvander(chebyshev.chebpts2(count), count - 1)
        coefficients = np.tensordot(coefficients, np.linalg.inv(basis), (0, 1))
    found = coefficients[..., None]
    for place in places:
        found = chebyshev.chebval(place, found, tensor=False)
    return found
