"""Power by conditional probabilities, against counting in the same trials."""

import numpy as np
import pytest
from cases import aep
from pytest import approx

import swjax as sw

pytestmark = pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")

SMALL = sw.Trial(sw.stepped_wedge([2, 2, 2, 2], size=10), sw.ProportionalDecay(0.05, 0.6), sw.Continuous(0.5))
CELLS = sw.Trial(
    sw.stepped_wedge([2, 2, 2, 2, 0], size=20, transition=1), sw.ExponentialDecay(0.1, 0.6), sw.Continuous(1, 2, 7)
)
BLOCKS = sw.Trial(SMALL.design, sw.BlockExchangeable(0.1, 0.05, 0.4), SMALL.outcome)
UNEQUAL = [3, 30, 8, 12, 5, 20, 10, 4]
MIXED = {"method": "reml", "variance": "mb", "dof": "satterthwaite"}
CASES = {
    "tuned": (SMALL, {}),
    "no effect": (SMALL.replace(effect=0), {}),
    "unequal": (SMALL.replace(size=UNEQUAL), {"variance": "average", "dof": "satterthwaite"}),
    "one side": (SMALL.replace(effect=0.2, sd=2), {"alternative": "less", "margin": 1.0}),
    "dropout": (SMALL.replace(dropout=0.15), {}),
    "wrong structure": (SMALL.replace(size=UNEQUAL), {"working": "exchangeable"}),
    "reml": (CELLS, MIXED | {"working": "nested_exchangeable"}),
    "random sizes": (CELLS.replace(size_cv=0.6), {"estimand": "average", "pool_after": 2}),
    "wrong mean": (CELLS.replace(ramp=[0.5, 1], control_mean=[7, 7.5, 7, 7.2, 8, 7]), {"trend": "linear"}),
    "varying effect": (BLOCKS.replace(effect_sd=0.4, effect_correlation=0.5, dropout=0.1), MIXED),
    "open": (SMALL.replace(churn=0.4, individual_rho=0.2), {}),
    "open blocks": (BLOCKS.replace(churn=0.4), {"working": "proportional_decay", "test": "z"}),
}


@pytest.mark.long
@pytest.mark.many_trials
@pytest.mark.parametrize("case", CASES)
def test_the_mean_chance_is_the_share_of_rejections(case, tmp_path):
    trial, options = CASES[case]
    run = {"replicates": 40_000, "seed": 4, "estimates": tmp_path / "kept.parquet"}  # Or they would be drawn again.
    result = sw.simulate_power(trial, analysis=sw.Analysis(**options), smooth=True, **run)
    chances, counted = result.estimates()["rejection_chance"], result.rejection_rate()
    assert (result.power, result.mc_error) == approx((chances.mean(), chances.sem()), rel=1e-3)
    # Given its chance, each rejection is a toss of a coin.
    assert counted == approx(result.power, abs=3.5 * np.sqrt(np.mean(chances * (1 - chances)) / len(chances)))
    assert result.mc_error < 0.8 * np.sqrt(counted * (1 - counted) / len(chances))


def test_a_sweep_smooths_and_resumes(tmp_path, calls):
    options = {"replicates": 3000, "seed": 1, "smooth": True, "checkpoint": tmp_path}
    table = sw.sweep([SMALL], **options)
    calls.clear()
    assert table.equals(sw.sweep([SMALL], **options)) and not calls
    assert table["power"][0] == sw.simulate_power(SMALL, replicates=3000, seed=1, smooth=True).power
    with pytest.raises(sw.SwjaxError, match="checkpoint"):
        sw.sweep([SMALL], **options | {"smooth": False})


def test_what_cannot_be_smoothed_is_refused():
    binary = sw.Trial(aep().design, aep().correlation, sw.Binary(0.5, 0.3))
    for trial, options, reason in ((binary, {}, "continuous"), (SMALL, {"test": "randomisation"}, "Wald test")):
        with pytest.raises(sw.SwjaxError, match=reason):
            sw.simulate_power(trial, smooth=True, **options)
    for options in ({"generate": sw.pure(SMALL).draw}, {"analyses": {"mine": lambda cells: (1.0, 1.0, 9)}}):
        with pytest.raises(sw.SwjaxError, match="cannot know that"):
            sw.sweep([SMALL], replicates=10, seed=0, smooth=True, **options)
