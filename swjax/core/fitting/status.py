"""How a fit ended."""

from enum import IntEnum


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
