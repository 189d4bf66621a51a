"""Figures. Each function draws on `ax`, or on a new figure, and returns the matplotlib Axes.

They need matplotlib: `pip install ".[plot]"`. See docs/figures.md.
"""

from .cells import design, information
from .contours import power_contour, variance_ratio
from .curves import design_effect, power_curve
from .fits import effect_curve, fitted_means, forest
from .monte_carlo import simulation

__all__ = [
    "design",
    "design_effect",
    "effect_curve",
    "fitted_means",
    "forest",
    "information",
    "power_contour",
    "power_curve",
    "simulation",
    "variance_ratio",
]
