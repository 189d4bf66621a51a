"""What planning, `fit`, simulation and the reports ask of an estimator. The answers here are those of a GEE."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..core.covariance.structures import Structure, nonnegative_parts
from ..core.formula.expected_fit import quasi_least_squares_limit
from ..core.formula.forecast import SandwichError, model_based_error_of_gee
from ..core.formula.true_moments import Scope
from ..core.means.families import Family
from ..core.solvers.problem import Equations, Solver
from ..core.solvers.sandwich import AVERAGED, MODEL_BASED, SANDWICHES, UNBIASED, VARIANCES, mean_of
from ..core.solvers.solver import METHODS, fixed_values
from ..core.solvers.tuned import TunedFitter
from ..messages.errors import Caution, SwjaxError
from ..messages.report import assignments
from ..runtime.digests import code_digest
from ..schedules.mean_choice import MeanChoice

_LEAST_RATIO = 0.95
ESTIMATED_DOF = ("satterthwaite", "kenward-roger")
"""The rules whose degrees of freedom depend on the fit, and not on counts alone."""
ESTIMATORS: dict[str, type["Estimator"]] = {}
"""By the name that `Analysis` takes as `method`."""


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


@dataclass(frozen=True)
class Estimator:
    """A subclass is found by its `titles`."""

    name: str
    mean: MeanChoice
    error: StandardError
    dof_rule: str | None
    """One of `ESTIMATED_DOF`, if the test takes its degrees of freedom from the fit."""
    nonnegative: bool
    fixed: Mapping[str, float]

    titles: ClassVar[dict[str, str]] = {}
    """Each name that a subclass answers to, and what it stands for."""
    model: ClassVar[str] = "GEE"
    usual_structure: ClassVar[str] = "proportional_decay"
    """What `fit` estimates by default, if people are measured again."""
    has_dispersion: ClassVar[bool] = True
    """Whether it can estimate one. If not, totals by cell serve it without their spread."""
    likelihood_title: ClassVar[str] = ""
    mixed: ClassVar[bool] = False
    """Whether it is a mixed model. Its variance components are never negative, and its own error is to be trusted."""
    has_model_based_dof: ClassVar[bool] = False
    """Whether Satterthwaite's rule serves its model-based variance too."""
    limit = staticmethod(quasi_least_squares_limit)
    """What its estimates tend to under a wrong structure."""

    def __init_subclass__(cls) -> None:
        ESTIMATORS.update(dict.fromkeys(vars(cls).get("titles", ()), cls))

    def __post_init__(self) -> None:
        if self.dof_rule is not None:
            self.check_dof_rule()
        if self.mean.pool_after and self.mean.constant:
            raise SwjaxError(
                "pool_after= pools the effects of exposure times, but a constant effect is one already. Add "
                "estimand='average', or leave it out."
            )
        if not self.mean.constant and [*filter(None, (self.mean.contrast or {"": 1}).values())] != [1]:
            raise SwjaxError(
                "Each treatment has its own exposure times, so an estimand= over them is about one treatment. Name "
                "only that one in contrast=, with the weight 1, or use a constant effect."
            )
        for name, value in self.fixed.items():
            if value < self.lowest(is_rate=name == "rho"):
                raise SwjaxError(
                    f"{name} is fixed at {value:g}, but this analysis allows no negative value. Fix it at 0 or more."
                )

    def model_title(self, family: Family) -> str:
        return "generalised estimating equations (GEE)"

    def structure_for(self, named: Structure) -> Structure:
        """What it estimates when `working` names this structure."""
        return named

    def nearest_structure(self, truth: Structure) -> str:
        """The name of what it estimates by default, under a true structure of correlations."""
        return truth.name

    def scope(self, structure: Structure) -> Scope:
        """The random effects on which its effect is conditional."""
        return Scope()

    def check_dof_rule(self) -> None:
        if self.dof_rule != "satterthwaite":
            raise SwjaxError(
                "The Kenward-Roger rule is for a mixed model. Use it with method='reml' and variance='mb'."
            )
        if self.error.model_based:
            raise SwjaxError(
                "The model-based variance has Satterthwaite's degrees of freedom only under method='reml'. Use that "
                "method, or a sandwich variance such as variance='average'."
            )

    def lowest(self, *, is_rate: bool) -> int:
        """The least value that it allows a decay rate, or else a correlation."""
        return 0 if self.nonnegative or (self.mixed and not is_rate) else -1

    def forbids(self, structure: Structure, values: Sequence[Any]) -> Any:
        """Whether these parameters make something negative that it keeps at 0 or above. They may be arrays."""
        parts = nonnegative_parts(structure, values)
        return reduce(or_, (value < 0 for value, rate in parts if self.lowest(is_rate=rate) == 0), False)

    @property
    def trusts_model(self) -> bool:
        """Whether its test has a mixed model's own standard error."""
        return self.mixed and self.error.model_based

    @property
    def adjusts_error(self) -> bool:
        """Whether its rule for the degrees of freedom changes the model-based error, which no other test can share."""
        return False

    @property
    def dof_flags(self) -> dict[str, bool]:
        """As `conclude_effect` takes them."""
        names = VARIANCES if self.trusts_model and self.dof_rule else SANDWICHES
        return {name: name == self.error.parts[0] for name in names}

    @property
    def method(self) -> Solver:
        return METHODS[self.name]

    @property
    def users_method(self) -> str:
        """A digest of its method, if it was written outside swjax. Its name alone then does not identify it."""
        return "" if type(self).__module__.startswith(f"{__package__}.") else code_digest(self.method)

    def equations(self, structure: Structure, family: Family, **settings: Any) -> Equations:
        """As the core takes it. `settings` are further fields of `Equations`."""
        if family.overdispersed and settings.get("estimate_dispersion"):
            raise SwjaxError(
                "A negative binomial fit always estimates its overdispersion. Leave out estimate_dispersion=."
            )
        for name, value in self.fixed.items():
            if name not in structure.parameters:
                raise SwjaxError(
                    f"fixed= gives {name}, but the working structure, {structure}, has "
                    f"{' and '.join(structure.parameters) or 'no parameters'}. Change fixed=, or the structure."
                )
            if abs(value) == 1 and not name.endswith("_sd") and (name != "rho" or structure.decay_limit < 1):
                raise SwjaxError(f"Under {structure}, {name} cannot be fixed at {value:g}. Keep it between -1 and 1.")
        held: Any = np.array(fixed_values(structure, self.fixed)) if self.fixed else None
        if self.fixed and self.forbids(structure, held):
            raise SwjaxError(
                "between_period is fixed above another correlation, which makes a variance component negative, and "
                "this analysis allows none. Fix between_period at no more than tau and within_individual."
            )
        if self.fixed and structure.in_sds:
            if structure.has("effect_correlation") and self.fixed.keys() & {"cluster_sd", "effect_sd"}:
                raise SwjaxError(
                    "Under 'correlated_treatment', the cluster's SD and the effect's are estimated together, so "
                    "neither can be held. Use 'treatment' in random=, or leave them out of fixed=."
                )
            held[[name.endswith("_sd") for name in structure.parameters]] **= 2
        return Equations(structure, family, self.method, self.nonnegative, held, **settings)

    def tuned_fitter(self) -> TunedFitter | None:
        """How the tuned path fits it to complete Gaussian cohorts under proportional decay, if it can."""
        return None

    def error_forecast(self, *, structure_differs: bool, mean_fits: bool) -> Any:
        """`ForecastOptions.error`."""
        if self.error.model_based:
            return model_based_error_of_gee if structure_differs else None
        is_right = mean_fits and self.dof_rule is None and self.error.parts == UNBIASED
        return None if is_right else SandwichError(self.error.parts)

    def power_allowances(self, dof: float, events_per_person: float) -> tuple[dict[str, float], dict[str, float]]:
        """By its cause, how far the true power may lie above and below the formula's, on the probit scale."""
        return {}, {}

    def breakdown(self, events_per_person: float, truth: Mapping[str, float]) -> dict[str, float]:
        """As the allowances below the formula, if many fits of a binary outcome may fail."""
        return {}

    def wrong_model_cautions(self, error_ratio: Any) -> list[Caution]:
        """For a plan whose working structure or mean may be wrong. `error_ratio` is that of its `Forecast`."""
        if not self.error.model_based or error_ratio is None or (ratio := np.nanmin(error_ratio)) > _LEAST_RATIO:
            return []
        finding = (
            f"The model-based standard error is only {ratio:.0%} of the true one, because the model is wrong. The "
            "test rejects a true null hypothesis too often, and this power is inflated."
        )
        return [Caution(finding, "Use variance='bc1'.")]

    def leverage_cautions(self, clusters: Sequence[Any]) -> list[Caution]:
        """For the clusters without any one of which the effect cannot be estimated."""
        finding = (
            f"Cluster {', '.join(map(str, clusters[:5]))} has leverage 1: the effect cannot be estimated without it. "
            "No residual shows that cluster's error, so the sandwich standard errors are too small, and the test "
            "rejects a true null hypothesis too often."
        )
        remedy = "Use variance='mb', or put at least two clusters in its sequence."
        return [Caution(finding, remedy)] if len(clusters) and not self.error.model_based else []

    @property
    def title(self) -> str:
        title = self.titles[self.name]
        return title if self.label.lower() in title.lower() else f"{title} ({self.label})"

    @property
    def label(self) -> str:
        return self.name.upper()

    @property
    def error_label(self) -> str:
        return f"{self.error.label}{' (adjusted)' * self.adjusts_error} standard error"

    def correlation_sentence(self, structure: Structure) -> str:
        """For a protocol."""
        estimated = f", estimated by {self.title}" * bool(set(structure.parameters) - set(self.fixed))
        return f"The working correlation will be {structure}{estimated}."

    def describe(self, correlation: str) -> str:
        """For a report, with some words for its working correlation."""
        held = f", with {assignments(self.fixed)} held" if self.fixed else ""
        bounded = "; no negative variance component" * self.nonnegative
        return f"{self.model} ({self.label}) with {self.mean.trend_text} and {correlation}{held}{bounded}"
