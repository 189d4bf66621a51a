"""What is measured, and what the treatment does to it."""

from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ..core.model.families import FAMILIES, Family
from ..support.bridge import numpy_kernel
from ..support.checks import FINITE, POSITIVE, PROBABILITY, Range, as_floats, check_number, check_range
from ..support.errors import SwjaxError, check_choice

Means = float | tuple[float, ...]

RATIO_NAMES = {
    ("binomial", "logit"): "odds ratio",
    ("binomial", "log"): "risk ratio",
    ("poisson", "log"): "rate ratio",
}

_FAMILY_ALIASES = {"continuous": "gaussian", "binary": "binomial", "count": "poisson"}

_link_difference = numpy_kernel(lambda family, a, b: family.link(a) - family.link(b), static=1, work="small")


def find_family(name: str, link: str | None) -> Family:
    """The family with this link, or with its default link for None."""
    name = _FAMILY_ALIASES.get(name, name) if isinstance(name, str) else name
    check_choice("family", name, dict.fromkeys(family for family, _ in FAMILIES))
    links = [link_name for family, link_name in FAMILIES if family == name]
    link = links[0] if link is None else link
    check_choice(f"For a {name} outcome, link", link, links)
    return FAMILIES[name, link]


class Outcome:
    effect: float
    control_mean: Any
    link: str
    _family_name: ClassVar[str]
    _ranges: ClassVar[dict[str, Range]]

    def __post_init__(self) -> None:
        object.__setattr__(self, "link", self.family.link_name)
        for name, allowed in self._ranges.items():
            value = getattr(self, name)
            if name == "control_mean" and as_floats(name, value).ndim == 1:
                object.__setattr__(self, name, tuple(check_range(name, value, allowed).tolist()))
            else:
                object.__setattr__(self, name, check_number(name, value, allowed))

    @property
    def family(self) -> Family:
        """The link and variance function as `swjax.core` knows them."""
        return find_family(self._family_name, self.link)

    @property
    def _variance_scale(self) -> float:
        return 1.0

    @classmethod
    def from_means(cls, control_mean: float, treated_mean: float, **options: Any) -> Self:
        """From the two arms' means. Other arguments, such as `sd` or `link`, are passed on."""
        make: Any = cls
        control = make(effect=0.0, control_mean=check_number("control_mean", control_mean), **options)
        treated = check_number("treated_mean", treated_mean, cls._ranges["control_mean"])
        effect = float(_link_difference(control.family, treated, control.control_mean))
        return make(effect=effect, control_mean=control_mean, **options)

    def to_dict(self) -> dict[str, Any]:
        fields = asdict(self) | {"control_mean": np.asarray(self.control_mean).tolist()}  # type: ignore[call-overload]
        return {"family": self._family_name, "link": self.link, **fields}

    def _effect_and_means(self) -> str:
        ratio = RATIO_NAMES.get((self._family_name, self.link))
        scale = f"{ratio} {np.exp(self.effect):.4g}" if ratio else "a difference in means"
        means = ", ".join(f"{mean:.4g}" for mean in np.atleast_1d(self.control_mean))
        return f"{self.link} link, effect {self.effect:.4g} ({scale}), control mean {means}"


@dataclass(frozen=True)
class Continuous(Outcome):
    """`sd` is the total marginal standard deviation. `control_mean` is one number, or one per period."""

    effect: float
    sd: float = 1.0
    control_mean: Means = 0.0
    link = "identity"
    _family_name = "gaussian"
    _ranges: ClassVar[dict[str, Range]] = {"effect": FINITE, "sd": Range(0, 1e100), "control_mean": FINITE}

    @property
    def _variance_scale(self) -> float:
        return self.sd**2

    def __str__(self) -> str:
        return f"continuous, effect {self.effect:.4g}, total SD {self.sd:.4g}"


@dataclass(frozen=True)
class Binary(Outcome):
    """`effect` is on the link scale. `control_mean` is a probability: one, or one per period."""

    effect: float
    control_mean: Means
    link: str = "logit"
    _family_name = "binomial"
    _ranges: ClassVar[dict[str, Range]] = {"effect": FINITE, "control_mean": PROBABILITY}

    def __str__(self) -> str:
        return f"binary, {self._effect_and_means()}"


@dataclass(frozen=True)
class Count(Outcome):
    """`effect` is on the link scale. The variance is `dispersion` times the mean."""

    effect: float
    control_mean: Means
    link: str = "log"
    dispersion: float = 1.0
    _family_name = "poisson"
    _ranges: ClassVar[dict[str, Range]] = {"effect": FINITE, "control_mean": POSITIVE, "dispersion": POSITIVE}

    @property
    def _variance_scale(self) -> float:
        return self.dispersion

    def __str__(self) -> str:
        return f"count, {self._effect_and_means()}, dispersion {self.dispersion:.4g}"


def check_periods(outcome: Outcome, periods: int) -> None:
    if isinstance(outcome.control_mean, tuple) and len(outcome.control_mean) != periods:
        raise SwjaxError(
            f"control_mean has {len(outcome.control_mean)} values, but the design has {periods} periods. "
            "Give one number, or one for each period."
        )
