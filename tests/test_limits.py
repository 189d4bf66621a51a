"""No option escapes a limit, and no number meets one in silence."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import swjax as sw


def test_strata_and_exposure_times_count_towards_the_mean_parameters():
    design = sw.stepped_wedge([8] * 10, size=2, strata=np.arange(80) % 40)
    trial, analysis = (
        sw.Trial(design, sw.Exchangeable(0.05), sw.Continuous(0.3)),
        sw.Analysis(trend="period_by_stratum"),
    )
    long = sw.Trial(sw.stepped_wedge([1] * 160, size=2), trial.correlation, trial.outcome)
    for call in (
        lambda: sw.power(trial, analysis=analysis),
        lambda: sw.simulate_power(trial, analysis=analysis),
        lambda: sw.fit(sw.simulate(trial, seed=1), analysis=analysis, strata="stratum"),
        lambda: sw.power(long, analysis=sw.Analysis(estimand="average")),
    ):
        with pytest.raises(sw.SwjaxError, match=r"would have (441|321) mean parameters, and the limit is 300"):
            call()


def test_modifiers_count_too():
    cluster, period, level = np.indices((4, 3, 160)).reshape(3, -1)
    data = pd.DataFrame({"cluster": cluster, "period": period, "treatment": 1 * (period > cluster % 2), "kind": level})
    with pytest.raises(sw.SwjaxError, match="322 mean parameters"):
        sw.fit(data.assign(y=np.sin(data.index)), modifiers="kind", categorical="kind")


def test_the_limit_on_clusters_is_on_their_sum():
    for build in (lambda: sw.stepped_wedge([10**6, 1], size=2), lambda: sw.parallel(600_000, size=2)):
        with pytest.raises(sw.SwjaxError, match="clusters, and the limit is 1,000,000"):
            build()


@pytest.mark.mostly_long(quick=1)
@pytest.mark.parametrize(("mean", "dispersion"), [(1e8, 1), (1e8, 3), (2.0**20, 1), (1e13, 1)])
def test_large_counts_have_their_mean_and_their_variance(mean, dispersion):
    trial = sw.Trial(
        sw.stepped_wedge([4, 4], size=500), sw.RandomEffects(cluster_sd=0.3), sw.Count(0.2, mean, dispersion=dispersion)
    )
    cells = sw.simulate(trial, seed=1).groupby(["cluster", "period"]).agg({"y": ["mean", "var"], "treatment": "max"})
    logs = np.log(cells["y", "mean"] / mean) - 0.2 * cells["treatment", "max"]
    assert logs.groupby("cluster").std().max() < 1e-3 and abs(logs.mean()) < 0.3 and logs.std() > 0.1
    assert (cells["y", "var"] / cells["y", "mean"]).mean() == approx(dispersion, rel=0.04)
