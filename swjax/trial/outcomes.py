"""What is measured, and what the treatment does to it."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np

from ..core.means.families import FAMILIES, NEGATIVE_BINOMIAL, Family
from ..messages.errors import (
    CLOSED_CORRELATION,
    FINITE,
    POSITIVE,
    PROBABILITY,
    STANDARD_DEVIATION,
    Range,
    SwjaxError,
    as_floats,
    check_choice,
    check_number,
    check_range,
)
from ..messages.report import assignments, listed
from ..runtime.bridge import numpy_kernel
from ..schedules.treatments import TREATMENT
from .analysis_fields import by_treatment

Means = float | tuple[float, ...]
Effect = float | Mapping[str, float]


_RAMP_SHARE = Range(-10, 10, meaning="It is a share of the effect, such as 0.5, not a percentage.")
_OPTIONAL_FIELDS = {"ramp": [], "effect_sd": 0, "effect_correlation": 0, "person_time": 1, "overdispersion": None}
_VARIATION_RANGES = {"effect_sd": STANDARD_DEVIATION, "effect_correlation": CLOSED_CORRELATION}

_FAMILY_ALIASES = {"continuous": "gaussian", "binary": "binomial", "count": "poisson"}

_link_difference = numpy_kernel(lambda family, a, b: family.link(a) - family.link(b), static=1, work="small")


def find_family(name: str, link: str | None) -> Family:
    """The family with this link, or with its default link for None."""
    name = _FAMILY_ALIASES.get(name, re.sub("[ -]", "_", name)) if isinstance(name, str) else name
    check_choice("family", name, dict.fromkeys(family for family, _ in FAMILIES))
    links = [link_name for family, link_name in FAMILIES if family == name]
    link = links[0] if link is None else link
    check_choice(f"For a {name} outcome, link", link, links)
    return FAMILIES[name, link]


def _checked_ramp(ramp: Any) -> tuple[float, ...] | None:
    if ramp is None:
        return None
    shares = check_range("Each share in ramp", ramp, _RAMP_SHARE)
    if shares.ndim != 1 or not shares.any():
        raise SwjaxError(
            "ramp must list the share of the effect at exposure times 1, 2, ..., such as (0.3, 0.7, 1), and one "
            f"share must differ from 0. It is {ramp!r:.60}."
        )
    return tuple(shares.tolist())


class Outcome:
    effect: Any
    control_mean: Any
    link: str
    ramp: Any
    effect_sd: float
    effect_correlation: float
    _family_name: Any
    _ranges: ClassVar[dict[str, Range]]

    def __post_init__(self) -> None:
        object.__setattr__(self, "link", self.family.link_name)
        object.__setattr__(self, "ramp", _checked_ramp(self.ramp))
        for name, allowed in self._ranges.items():
            value = getattr(self, name)
            if name == "control_mean" and as_floats(name, value).ndim == 1:
                object.__setattr__(self, name, tuple(check_range(name, value, allowed).tolist()))
            elif name == "effect" and isinstance(value, Mapping):
                object.__setattr__(self, name, by_treatment(name, value))
            elif value is not None or name != "overdispersion":
                object.__setattr__(self, name, check_number(name, value, allowed))

    @property
    def family(self) -> Family:
        """The link and variance function as `swjax.core` knows them."""
        return find_family(self._family_name, self.link)

    @classmethod
    def from_means(cls, control_mean: float, treated_mean: Effect, **options: Any) -> Self:
        """The outcome whose effect takes the mean from one value to another.

        Args:
            control_mean: The mean under control.
            treated_mean: The mean under the full effect. With several treatments, a dict of the mean under each alone.
            **options: The class's other arguments, such as `sd` or `link`.

        Returns:
            An outcome of this class.

        Examples:
            >>> import swjax as sw
            >>> round(sw.Binary.from_means(0.2, 0.3).effect, 3)
            0.539
        """
        make: Any = cls
        control = make(effect=0.0, control_mean=check_number("control_mean", control_mean), **options)

        def effect_of(mean: Any) -> float:
            treated = check_number("treated_mean", mean, cls._ranges["control_mean"])
            return float(_link_difference(control.family, treated, control.control_mean))

        several = isinstance(treated_mean, Mapping)
        effect = {name: effect_of(mean) for name, mean in treated_mean.items()} if several else effect_of(treated_mean)  # type: ignore[union-attr]
        return make(effect=effect, control_mean=control_mean, **options)

    def to_dict(self) -> dict[str, Any]:
        fields = asdict(self) | {"control_mean": np.asarray(self.control_mean).tolist()}  # type: ignore[call-overload]
        fields["ramp"] = list(self.ramp or ())
        fields["effect"] = dict(self.effect) if isinstance(self.effect, Mapping) else self.effect
        fields = {name: value for name, value in fields.items() if value != _OPTIONAL_FIELDS.get(name)}
        return {"family": self._family_name, "link": self.link, **fields}

    def _effect_and_means(self) -> str:
        ratio = self.family.ratio
        scale = f"{ratio} {effects_text(self, np.exp)}" if ratio else "a difference in means"
        means = ", ".join(f"{mean:.4g}" for mean in np.atleast_1d(self.control_mean))
        return f"{self.link} link, effect {effects_text(self)} ({scale}), control mean {means}"


@dataclass(frozen=True)
class Continuous(Outcome):
    """A continuous outcome.

    Args:
        effect: The difference in means that the treatment makes. With several treatments, it is a dict by their names.
            The effects of those that a cell has add up.
        sd: The total standard deviation under control, within and between clusters.
        control_mean: The mean under control: one number, or one for each period.
        ramp: The share of `effect` at exposure times 1, 2, and so on. The last share lasts. Exposure time is 1
            in a cluster's first treated period. By default the full effect comes at once.
        effect_sd: The standard deviation of the effect from cluster to cluster. A cluster's own departure from
            `effect` is the same at every exposure time. The trial's correlation is then the one under control.
        effect_correlation: The correlation of that departure with the cluster's lasting random intercept.

    Examples:
        >>> import swjax as sw
        >>> print(sw.Continuous(0.325, sd=2))
        continuous, effect 0.325, total SD 2
    """

    effect: Effect
    sd: float = 1.0
    control_mean: Means = 0.0
    _: KW_ONLY
    ramp: Sequence[float] | None = None
    effect_sd: float = 0.0
    effect_correlation: float = 0.0
    link = "identity"
    _family_name = "gaussian"
    _ranges: ClassVar[dict[str, Range]] = {
        "effect": FINITE,
        "sd": Range(0, 1e100),
        "control_mean": FINITE,
        **_VARIATION_RANGES,
    }

    def __str__(self) -> str:
        return f"continuous, effect {effects_text(self)}, total SD {self.sd:.4g}"


@dataclass(frozen=True)
class Binary(Outcome):
    """A binary outcome.

    Args:
        effect: The effect on the scale of the link. With the default link, it is the log odds ratio. With several
            treatments, it is a dict.
        control_mean: The probability under control: one number, or one for each period.
        link: "logit", "log" or "identity".
        ramp: The share of `effect` at exposure times 1, 2, and so on. The last share lasts.
        effect_sd, effect_correlation: As in `Continuous`, on the scale of the link. They need `RandomEffects`.

    Examples:
        >>> import swjax as sw
        >>> print(sw.Binary(0.5, control_mean=0.2))
        binary, logit link, effect 0.5 (odds ratio 1.649), control mean 0.2
    """

    effect: Effect
    control_mean: Means
    link: Literal["logit", "log", "identity"] = "logit"
    _: KW_ONLY
    ramp: Sequence[float] | None = None
    effect_sd: float = 0.0
    effect_correlation: float = 0.0
    _family_name = "binomial"
    _ranges: ClassVar[dict[str, Range]] = {"effect": FINITE, "control_mean": PROBABILITY, **_VARIATION_RANGES}

    def __str__(self) -> str:
        return f"binary, {self._effect_and_means()}"


@dataclass(frozen=True)
class Count(Outcome):
    """A count outcome.

    Args:
        effect: The effect on the scale of the link. With the default link, it is the log rate ratio. With several
            treatments, it is a dict.
        control_mean: The mean count under control: one number, or one for each period.
        link: "log" or "identity".
        dispersion: The variance divided by the mean. It is 1 for a Poisson count. With `RandomEffects`, it is
            that of a count whose random effects are known.
        ramp: The share of `effect` at exposure times 1, 2, and so on. The last share lasts.
        effect_sd, effect_correlation: As in `Continuous`, on the scale of the link. They need `RandomEffects`.
        person_time: Each person's time at risk in a period. `control_mean` is then the rate in a unit of time.
        overdispersion: In place of `dispersion`, the k of a negative binomial count, whose variance is mu + k mu^2.
            The analysis is then negative binomial too, and estimates k. It may be 0.

    Examples:
        >>> import swjax as sw
        >>> print(sw.Count(-0.2, control_mean=3))
        count, log link, effect -0.2 (rate ratio 0.8187), control mean 3, dispersion 1
    """

    effect: Effect
    control_mean: Means
    link: Literal["log", "identity"] = "log"
    dispersion: float = 1.0
    _: KW_ONLY
    ramp: Sequence[float] | None = None
    effect_sd: float = 0.0
    effect_correlation: float = 0.0
    person_time: float = 1.0
    overdispersion: float | None = None
    _ranges: ClassVar[dict[str, Range]] = {
        "effect": FINITE,
        "control_mean": POSITIVE,
        "dispersion": POSITIVE,
        "overdispersion": Range(0, 100, True, True, "It is the k in mu + k mu^2, and not the size, 1 / k."),
        "person_time": POSITIVE,
        **_VARIATION_RANGES,
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.person_time != 1 and self.link != "log":
            raise SwjaxError("The log of person_time= is added to the log of the mean, so it needs link='log'.")
        if self.overdispersion is not None and self.dispersion != 1:
            raise SwjaxError(
                "dispersion= and overdispersion= are two models for the variance of a count. Give only one of them."
            )

    @property
    def _family_name(self) -> str:
        return "poisson" if self.overdispersion is None else NEGATIVE_BINOMIAL

    def __str__(self) -> str:
        timed = f" per unit of time, person-time {self.person_time:.4g}" * (self.person_time != 1)
        if self.overdispersion is not None:
            return (
                f"negative binomial count, {self._effect_and_means()}{timed}, overdispersion {self.overdispersion:.4g}"
            )
        return f"count, {self._effect_and_means()}{timed}, dispersion {self.dispersion:.4g}"


def check_periods(outcome: Outcome, periods: int) -> None:
    if isinstance(outcome.control_mean, tuple) and len(outcome.control_mean) != periods:
        raise SwjaxError(
            f"control_mean has {len(outcome.control_mean)} values, but the design has {periods} periods. "
            "Give one number, or one for each period."
        )


def effects_text(outcome: Outcome, scale: Callable[[float], float] = float) -> str:
    if isinstance(outcome.effect, Mapping):
        return assignments({name: scale(effect) for name, effect in outcome.effect.items()})
    return f"{scale(outcome.effect):.4g}"


def effects_in_order(outcome: Outcome, names: Sequence[str]) -> Any:
    """That of the only treatment, or an array. No effect at all needs no names."""
    effect = outcome.effect
    if not isinstance(effect, Mapping) and (len(names) == 1 or not effect):
        effect = dict.fromkeys(names, effect)
    if not isinstance(effect, Mapping) or effect.keys() != set(names):
        remedy = f"Give each its own, as in effect={dict.fromkeys(names, 0.2)}."
        if names == (TREATMENT,):
            remedy = "Give one number, or give the design a schedule for each treatment."
        has = "one treatment" if names == (TREATMENT,) else f"the treatments {listed(map(repr, names))}"
        raise SwjaxError(f"The design has {has}, but the effect is {effects_text(outcome)}. {remedy}")
    return effect[names[0]] if len(names) == 1 else np.array([effect[name] for name in names])
