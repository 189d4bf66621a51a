"""The standard errors that an analysis can choose."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..core.fitting.sandwich import AVERAGED, MODEL_BASED, mean_of


class StandardError(NamedTuple):
    parts: tuple[str, ...]
    """It is the mean of these of the core's `VARIANCES`, and has the degrees of freedom of the first."""
    label: str
    title: str

    @property
    def model_based(self) -> bool:
        return self.parts == (MODEL_BASED,)

    def among(self, errors: Mapping[str, Any]) -> Any:
        return mean_of(errors, self.parts)


STANDARD_ERRORS = {
    MODEL_BASED: StandardError((MODEL_BASED,), "MB", "the model-based standard error"),
    "bc0": StandardError(("bc0",), "BC0", "the uncorrected sandwich standard error"),
    "bc1": StandardError(("bc1",), "BC1", "the Kauermann-Carroll bias-corrected sandwich standard error"),
    "bc2": StandardError(("bc2",), "BC2", "the Mancl-DeRouen bias-corrected sandwich standard error"),
    "bc3": StandardError(("bc3",), "BC3", "the Fay-Graubard bias-corrected sandwich standard error"),
    "average": StandardError(
        AVERAGED,
        "average of BC1 and BC2",
        "the mean of the Kauermann-Carroll and Mancl-DeRouen bias-corrected sandwich standard errors",
    ),
}
