"""Natural cubic splines, over time or over exposure time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..messages.errors import Floats, check_whole


@dataclass(frozen=True, repr=False)
class Spline:
    """A natural cubic spline with equally spaced knots, for the `trend` or the `curve` of an `Analysis`.

    Args:
        df: Its degrees of freedom beside the constant, as in R's `ns`. It has `df + 1` knots, from the first time to
            the last. `Spline(1)` is a line.

    Examples:
        >>> import swjax as sw
        >>> sw.Analysis(trend=sw.Spline(3))
        Analysis(trend=Spline(3))
    """

    df: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "df", check_whole("A spline's df", self.df, 1, 199))

    def __repr__(self) -> str:
        return f"Spline({self.df})"

    def __str__(self) -> str:
        return f"spline({self.df})"


def spline_text(spline: Spline) -> str:
    return f"a natural spline with {spline.df} degree{'s' * (spline.df > 1)} of freedom"


def spline_basis(df: int, times: Any) -> tuple[Floats, Floats]:
    """The knots, and a basis in which each coefficient is the curve's value at its knot."""
    from scipy.interpolate import CubicSpline

    knots = np.linspace(times[0], times[-1], df + 1)
    return knots, CubicSpline(knots, np.eye(df + 1), bc_type="natural")(times).round(14)
