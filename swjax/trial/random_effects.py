"""The truth as a mixed model states it."""

from dataclasses import dataclass, fields
from typing import ClassVar

from ..core.covariance.random_terms import RandomTerms, random_terms
from ..messages.errors import CLOSED_CORRELATION, STANDARD_DEVIATION, Range, check_number
from ..messages.report import assignments
from .correlations import Correlation


@dataclass(frozen=True, kw_only=True, repr=False)
class RandomEffects(Correlation):
    """Normal random effects, by their standard deviations on the scale of the link.

    The outcome's `effect` and `control_mean` are then those of a cluster whose random effects are 0. The `sd` of a
    continuous outcome is still the total. A term that is left out is no part of the model.

    Args:
        cluster_sd: Of the cluster's effect, `(1 | cluster)` in R.
        cluster_period_sd: Of a cluster's further effect in each period, `(1 | cluster:period)`.
        individual_sd: Of a person's effect, `(1 | individual)`. If it is given, the trial follows a cohort.
        subcluster_sd: Of a subcluster's effect, in a design that has `subclusters`.
        subcluster_period_sd: Of a subcluster's further effect in each period.
        rho: The correlation of the cluster's effect from one period to the next.

    Examples:
        >>> import swjax as sw
        >>> print(sw.RandomEffects(cluster_sd=0.4, cluster_period_sd=0.2))
        random effects, cluster_sd = 0.4, cluster_period_sd = 0.2
    """

    cluster_sd: float = 0.0
    cluster_period_sd: float | None = None
    individual_sd: float | None = None
    subcluster_sd: float | None = None
    subcluster_period_sd: float | None = None
    rho: float = 1.0
    _optional: ClassVar = ("cluster_period_sd", "individual_sd", "subcluster_sd", "subcluster_period_sd")

    def __post_init__(self) -> None:
        for name, allowed in self._ranges.items():
            if not (name in self._optional and getattr(self, name) is None):
                object.__setattr__(self, name, check_number(name, getattr(self, name), allowed))

    @property
    def structure(self) -> RandomTerms:
        given = [name for name in self._optional if getattr(self, name) is not None]
        return random_terms(["cluster_sd", *given, *["rho"] * (self.rho != 1)])

    @property
    def _ranges(self) -> dict[str, Range]:
        return {field.name: STANDARD_DEVIATION for field in fields(self)} | {"rho": CLOSED_CORRELATION}

    def __str__(self) -> str:
        return f"random effects, {assignments(self.parameters)}"

    def __repr__(self) -> str:
        return f"RandomEffects({', '.join(f'{name}={value!r}' for name, value in self.parameters.items())})"
