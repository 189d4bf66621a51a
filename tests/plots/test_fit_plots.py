"""The figures of a fit show its numbers."""

import numpy as np
import pandas as pd
import pytest
from cases import data_path, sample
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import swjax as sw

pytestmark = pytest.mark.filterwarnings("ignore:The interval is probably")


def drawn_points(ax):
    return np.sort(np.concatenate([dots.get_offsets()[:, 1] for dots in ax.collections]))


def test_observed_and_fitted_means_by_sequence():
    data = sample("unequal")
    fit = sw.fit(data)
    ax = sw.plots.fitted_means(fit, ax=Figure().subplots())
    assert_allclose(drawn_points(ax), np.sort(data.groupby(["cluster", "period"])["y"].mean()))
    expected = fit.coefficients.to_numpy()[:4] + fit.effect * np.triu(np.ones((3, 4)), 1)
    assert_allclose([line.get_ydata() for line in ax.lines], expected)


def test_counts_with_person_time_are_drawn_as_rates():
    data = pd.read_csv(data_path("inputs/wards_person_time.csv"))
    fit = sw.fit(data, family="poisson", person_time="days", correlation="independence")
    ax = sw.plots.fitted_means(fit, ax=Figure().subplots())
    assert_allclose(drawn_points(ax), np.sort(data["y"] / data["days"]))
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(np.exp(fit.coefficients.iloc[-2] + fit.effect))


def test_the_effect_curve():
    fit = sw.fit(sample("unequal"), analysis=sw.Analysis(estimand="average", working="independence"))
    ax, curve = sw.plots.effect_curve(fit, ax=Figure().subplots()), fit.effect_curve()
    assert_allclose(ax.lines[0].get_ydata().astype(float), curve["effect"])
    assert_allclose([bar[:, 1] for bar in ax.collections[0].get_segments()], curve[["lower", "upper"]])
    assert f"{fit.constant_effect_test().p_value:.3g}" in ax.get_title("right")
    with pytest.raises(sw.SwjaxError, match="Expected the result of fit"):
        sw.plots.effect_curve(curve)
