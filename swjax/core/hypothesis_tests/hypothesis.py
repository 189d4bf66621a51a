"""What is tested, and on which side."""

from typing import Any, NamedTuple


def towards(side: Any, difference: Any) -> Any:
    """How far a difference goes towards the alternative: above 0 (`side` 1), below it (-1), or either way (0)."""
    return side * difference + (side == 0) * abs(difference)


class Hypothesis(NamedTuple):
    """Its methods take NumPy and JAX arrays alike."""

    side: Any = 0
    margin: Any = 0.0
    alpha: Any = 0.05

    @property
    def tails(self) -> Any:
        return 2 - abs(self.side)

    @property
    def two_sided_alpha(self) -> Any:
        """The level of the two-sided test that has the same critical value. The interval is that test's."""
        return self.alpha * 2 / self.tails

    def distance(self, effect: Any) -> Any:
        """From the margin, towards the alternative. The null hypothesis holds where it is not above 0."""
        return towards(self.side, effect - self.margin)

    def holds_at(self, effect: Any) -> Any:
        """Whether the null hypothesis holds, but for rounding."""
        return self.distance(effect) <= 1e-12 * abs(self.margin)
