"""One table of options, in which every pair of values meets at least once. A new option is a new factor here."""

from itertools import combinations
from typing import NamedTuple

import covertable
import numpy as np

import swjax as sw
from swjax.core import STRUCTURES
from swjax.trial.planned_trial import PlannedTrial

DESIGNS = {
    "wedge": sw.stepped_wedge([3, 3, 3], size=1),
    "transition": sw.stepped_wedge([3, 3, 3, 0], size=1, transition=1),
    "staircase": sw.staircase([3, 3, 3], size=1, after=2),
    "parallel": sw.parallel(5, size=1, baseline=1, periods=2),
    "crossover": sw.crossover(5, size=1, periods=3),
    "one a sequence": sw.stepped_wedge([1] * 5, size=1),
}
VALUES = {"tau": 0.04, "rho": 0.5, "between_period": 0.025, "within_individual": 0.2}
TRUTHS = {
    "proportional_decay": sw.ProportionalDecay,
    "block_exchangeable": sw.BlockExchangeable,
    "exponential_decay": sw.ExponentialDecay,
    "nested_exchangeable": sw.NestedExchangeable,
    "exchangeable": sw.Exchangeable,
    "independence": sw.Independence,
}
SDS = {"cluster_sd": 0.25, "cluster_period_sd": 0.15, "individual_sd": 0.5, "subcluster_sd": 0.2, "rho": 0.5}
AS_RANDOM_EFFECTS = {
    "proportional_decay": ["cluster_sd", "individual_sd", "rho"],
    "block_exchangeable": ["cluster_sd", "cluster_period_sd", "individual_sd"],
    "exponential_decay": ["cluster_sd", "rho"],
    "nested_exchangeable": ["cluster_sd", "cluster_period_sd"],
    "exchangeable": ["cluster_sd"],
    "independence": [],
}
MIXED = {
    "gaussian identity": "reml",
    "binomial logit": "laplace",
    "poisson log": "laplace",
    "negative_binomial log": "laplace",
}
"""The families that random effects can state. The log-binomial model is an analysis alone."""
MODELS = MIXED | {"binomial log": "laplace"}
TESTS = {
    "paper": {"test": "t"},
    "z": {"test": "z", "variance": "bc2"},
    "small_sample": {"variance": "average", "dof": "satterthwaite"},
    "model_based": {"variance": "mb"},
    "randomisation": {"test": "randomisation", "permutations": 199},
}
FACTORS = {
    "design": list(DESIGNS)[:-1],
    "cell": [5, 100, 5000],
    "sizes": ["equal", "unequal", "random"],
    "members": ["complete", "dropout", "churn"],
    "truth": list(TRUTHS),
    "working": list(TRUTHS),
    "family": [f"{family} {link}" for family, link in sw.core.FAMILIES],
    "events": ["common", "rare"],
    "method": ["maqls", "qls", "reml", "laplace"],
    "fixed": ["none", "first", "last"],
    "nonnegative": [False, True],
    "estimand": ["constant", "average", "spline"],
    "trend": ["period", "linear", "period_by_stratum", "spline"],
    "test": list(TESTS),
    "hypothesis": ["two-sided", "greater", "less"],
    "stated": ["correlations", "random effects", "varying effect"],
    "random": ["none", "treatment", "subcluster"],
    "subclusters": [None, 2],
    "strata": [False, True],
    "treatments": ["one", "two", "difference"],
}
REFUSED = {
    ("truth", "members"): lambda truth, members: members != "complete" and not STRUCTURES[truth].cohort,
    ("truth", "working"): lambda truth, working: STRUCTURES[working].cohort and not STRUCTURES[truth].cohort,
    ("method", "family"): lambda method, family: method in MIXED.values() and MODELS.get(family) != method,
    ("method", "working"): lambda method, working: (method, working) == ("laplace", "proportional_decay"),
    ("stated", "family"): lambda stated, family: stated != "correlations" and family not in MIXED,
    ("random", "method"): lambda random, method: random != "none" and method not in MIXED.values(),
    ("random", "family"): lambda random, family: (
        (random != "none" and family not in MODELS) or (random == "subcluster" and family not in MIXED)
    ),
    ("random", "working"): lambda random, working: random != "none" and working == "proportional_decay",
    ("random", "stated"): lambda random, stated: (random, stated) == ("subcluster", "correlations"),
    ("random", "subclusters"): lambda random, subclusters: random == "subcluster" and not subclusters,
    ("trend", "strata"): lambda trend, strata: trend == "period_by_stratum" and not strata,
    ("treatments", "estimand"): lambda treatments, estimand: treatments == "difference" and estimand != "constant",
    ("design", "estimand"): lambda design, estimand: (design, estimand) == ("crossover", "spline"),
    ("working", "fixed"): lambda working, fixed: working == "independence" and fixed != "none",
}
"""The pairs of values that cannot go together."""


class Row(NamedTuple):
    design: str = "wedge"
    cell: int = 5
    sizes: str = "equal"
    members: str = "complete"
    truth: str = "proportional_decay"
    working: str = "exchangeable"
    family: str = "gaussian identity"
    events: str = "common"
    method: str = "maqls"
    fixed: str = "none"
    nonnegative: bool = False
    estimand: str = "constant"
    trend: str = "period"
    test: str = "paper"
    hypothesis: str = "two-sided"
    stated: str = "correlations"
    random: str = "none"
    subclusters: int | None = None
    strata: bool = False
    treatments: str = "one"

    def __str__(self):
        return "-".join(map(str, self)).replace(" ", "_")

    @property
    def unit(self):
        """A modest effect, on the scale of the link."""
        return 0.1 * self.control_mean if self.family.endswith("identity") else 0.1

    @property
    def control_mean(self):
        rare = 0.15 if (self.family, self.cell) == ("binomial identity", 5) else 0.04
        return {"common": 0.3, "rare": rare}[self.events] * {"g": 10, "b": 1, "p": 4, "n": 4}[self.family[0]]

    @property
    def people(self):
        """In a cell. With fewer, many binary trials would have a mean at its limit, and so no estimate."""
        at_risk = self.family.startswith("binomial") and (self.events, self.family) != ("common", "binomial logit")
        return max(self.cell, 30) if at_risk else self.cell

    @property
    def trial(self):
        """Its effect is on the side of the alternative."""
        schedule, (family, link) = DESIGNS[self.design].schedule, self.family.split()
        ratios = np.resize([0.4, 2.4, 0.8, 1.2, 0.6, 1.6, 1], len(schedule))
        size = -(-self.people // (self.subclusters or 1))
        second = 0 * schedule + (np.arange(len(schedule))[:, None] % 3 == 0) * (np.arange(schedule.shape[1]) > 0)
        design = sw.Design(
            schedule if self.treatments == "one" else {"a": schedule, "b": second},
            np.round(size * ratios) if self.sizes == "unequal" else size,
            size_cv=0.4 * (self.sizes == "random"),
            dropout=0.1 * (self.members == "dropout"),
            churn=0.3 * (self.members == "churn"),
            subclusters=self.subclusters,
            strata=np.resize(["north", "south"], len(schedule)) if self.strata else None,
        )
        effect, varies = self.unit * (-1 if self.hypothesis == "less" else 1), self.stated == "varying effect"
        if self.treatments != "one":
            effect = {"a": effect - self.unit / 2 * (self.treatments == "difference"), "b": -self.unit / 2}
        if family == "gaussian":
            outcome = sw.Continuous(effect, 2, self.control_mean, effect_sd=0.3 * varies)
        else:
            timed = {"person_time": 1.5} if self.has_person_time else {}
            timed |= {"overdispersion": 0.4} if family == "negative_binomial" else {}
            kind = sw.Binary if family == "binomial" else sw.Count
            outcome = kind(effect, self.control_mean, link, effect_sd=0.15 * varies, **timed)
        return sw.Trial(design, self.correlation, outcome)

    def with_effect(self, effect):
        return PlannedTrial(self.trial, self.analysis).trial_at(effect=effect)

    @property
    def has_person_time(self):
        return self.family in ("poisson log", "negative_binomial log") and self.events == "rare"

    @property
    def correlation(self):
        if self.stated == "correlations":
            return TRUTHS[self.truth](*map(VALUES.get, STRUCTURES[self.truth].parameters))
        names = AS_RANDOM_EFFECTS[self.truth] + ["subcluster_sd"] * bool(self.subclusters)
        return sw.RandomEffects(**{name: SDS[name] for name in names})

    @property
    def fits_terms(self):
        """Whether the analysis has SDs in place of correlations."""
        return self.method == "laplace" or self.random != "none"

    @property
    def analysis(self):
        names, values, model = STRUCTURES[self.working].parameters or ("tau",), VALUES, {"working": self.working}
        if self.fits_terms:
            names = AS_RANDOM_EFFECTS[self.working] or ["cluster_sd"]
            values = SDS if self.method == "laplace" else dict.fromkeys(SDS, 0) | {"rho": 0.5}
        if self.random != "none":
            terms = [name.removesuffix("_sd") for name in AS_RANDOM_EFFECTS[self.working] if name != "rho"]
            model = {"working": self.working if "rho" in names else None, "random": [*terms, self.random]}
        held = {"none": (), "first": names[:1], "last": names[-1:]}[self.fixed]
        mixed = {"dof": "satterthwaite"} if (self.method, self.test) == ("reml", "model_based") else {}
        return sw.Analysis(
            **{name: getattr(self, name) for name in ("method", "nonnegative")},
            **{"curve": sw.Spline(1)} if self.estimand == "spline" else {"estimand": self.estimand},
            trend=sw.Spline(2) if self.trend == "spline" else self.trend,
            contrast={"a": 1, "b": -1} if self.treatments == "difference" else None,
            **model | TESTS[self.test] | mixed,
            fixed={name: values[name] for name in held},
            alternative=self.hypothesis,
            margin={"two-sided": 0, "greater": -1, "less": 2}[self.hypothesis] * self.unit,
        )


def _allowed(names, refuses):
    return {"operator": "fn", "requires": list(names), "evaluate": lambda row: not refuses(*map(row.get, names))}


ROWS = [
    Row(**row) for row in covertable.make(FACTORS, salt=2, constraints=[_allowed(*rule) for rule in REFUSED.items()])
]
"""Those that run. Between them they hold every pair that some trial and analysis can have."""
SLOPE_ROWS = [
    (Row(**{name: row[name] for name in FACTORS}), row["ramp"])
    for row in covertable.make(
        FACTORS | {"design": list(DESIGNS), "ramp": [None, (0.5, 1)]},
        salt=2,
        constraints=[_allowed(*rule) for rule in REFUSED.items()],
    )
]
"""For the formula alone, the table has more values. With them, too many simulated fits would fail."""
REFUSED_ROWS = [
    Row(**{first: one, second: other})
    for (first, second), refuses in REFUSED.items()
    for one in FACTORS[first]
    for other in FACTORS[second]
    if refuses(one, other)
]


def pairs_in(rows):
    return {pair for row in rows for pair in combinations(row._asdict().items(), 2)}
