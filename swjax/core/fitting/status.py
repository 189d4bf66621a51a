"""How a fit ended."""

from enum import IntEnum


class Status(IntEnum):
    """The values of a fit's `status` array. The estimates are usable up to `BOUNDARY`."""

    CONVERGED = 0
    BOUNDARY = 1
    """Converged, with the correlation held at the edge of its valid region."""
    NOT_CONVERGED = 2
    SEPARATION = 3
    """Some outcomes can be predicted exactly, or a fitted mean ran to the end of its range."""
    SINGULAR = 4
    """The equations gave a value that is not finite."""
