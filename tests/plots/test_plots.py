"""What the figures draw, checked against the planning verbs and the closed forms."""

import subprocess
import sys
from dataclasses import replace

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot as plt
from matplotlib.contour import ContourSet
from scipy.stats import binom

import swjax as sw
from swjax import core, plots
from swjax.cli import main

pytestmark = pytest.mark.usefixtures("by_formula")

AEP = sw.Trial(sw.stepped_wedge([5, 5, 5], size=22), sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
NESTED = sw.Trial(sw.stepped_wedge([5, 5, 5], size=100), sw.NestedExchangeable(0.05, 0.03), sw.Continuous(0.25))
FLAGS = ["--steps", "5,5,5", "--tau", "0.03", "--rho", "0.2", "--effect", "0.325"]
POWER = ["power", *FLAGS, "--size", "22"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def saved(monkeypatch):
    """The axes of each figure that the command line saves."""
    found, save = [], matplotlib.figure.Figure.savefig

    def record(figure, *arguments, **options):
        found.append(figure.axes[0])
        save(figure, *arguments, **options | {"dpi": 30})

    monkeypatch.setattr(matplotlib.figure.Figure, "savefig", record)
    return found


def line(ax, label):
    (found,) = [each for each in ax.lines if each.get_label().startswith(label)]
    return found.get_xydata()


def dashed(ax, label):
    (found,) = [each for each in ax.collections if each.get_label().startswith(label)]
    return found.get_paths()[0].vertices


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def power(trial=AEP, **inputs):
    return sw.power(trial.replace(**inputs)).power


def test_design_shows_partial_effects_and_unmeasured_cells():
    sequences = np.array([[0, 0.5, 1], [0, np.nan, 0.25]])
    ax = plots.design(sw.Design(np.repeat(sequences, [3, 1], axis=0), 10))
    np.testing.assert_array_equal(ax.collections[0].get_array().filled(np.nan), sequences)
    assert [text.get_text() for text in ax.texts] == ["50%", "25%"]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["1 (3 clusters)", "2 (1 cluster)"]
    assert legend(ax) == ["Control", "Partial effect", "Intervention", "Not measured"]


def test_a_crowded_design_has_a_colour_bar_in_place_of_text():
    ax = plots.design(sw.Design(np.tri(60) / 2, 10))
    assert not ax.texts
    assert ax.figure.axes[1].get_ylabel() == "Share of the full effect"


def test_power_curve_is_power_and_marks_the_trial():
    ax = plots.power_curve(AEP, target=0.9)
    for size, drawn in line(ax, "_power")[::9]:
        assert drawn == pytest.approx(power(size=size))
    np.testing.assert_allclose(line(ax, "This trial"), [[22, 0.8052]], atol=5e-5)
    assert line(ax, "Target: 90%")[0, 1] == 0.9
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("People per cluster", "Power")


def test_one_curve_for_each_value_with_the_options_of_power():
    ax = plots.power_curve(AEP, "clusters", rho=[0.2, 0.8], dof="I-(T+1)", alpha=0.01)
    for rho, curve in zip((0.2, 0.8), ax.lines, strict=False):
        drawn = dict(curve.get_xydata())
        larger = replace(AEP, design=sw.stepped_wedge([8, 8, 8], size=22)).replace(rho=rho)
        assert curve.get_label().endswith(f"= {rho}")
        assert min(drawn) == 6
        assert drawn[24] == pytest.approx(sw.power(larger, dof="I-(T+1)", alpha=0.01).power)


@pytest.mark.parametrize("over", ["tau", "sd", "clusters"])
def test_every_default_curve_passes_through_the_trial(over):
    ax = plots.power_curve(AEP, over)
    ((x, y),) = line(ax, "This trial")
    assert dict(line(ax, "_power"))[x] == pytest.approx(y)


def test_the_default_range_reaches_a_distant_target():
    assert line(plots.power_curve(AEP.replace(size=4)), "_power")[-1, 1] >= 0.8


def test_unequal_sizes_keep_their_ratios():
    sizes = np.tile([4, 8, 10, 18, 60], 3)
    ax = plots.power_curve(AEP.replace(size=sizes))
    drawn = dict(line(ax, "_power"))
    assert min(drawn) == 5  # Below that, the smallest cluster would be empty.
    assert drawn[40] == pytest.approx(power(size=2 * sizes))
    assert drawn[40] < power(size=40) - 0.005
    assert ax.get_xlabel() == "Mean people per cluster"


def test_a_binary_range_stops_at_the_frechet_bound():
    trial = replace(AEP, outcome=sw.Binary.from_means(0.1, 0.25))
    rho, drawn = line(plots.power_curve(trial, "rho"), "_power")[-1]
    assert 3**-0.5 - 0.01 < rho <= 3**-0.5
    assert drawn == pytest.approx(power(trial, rho=rho))
    with pytest.raises(sw.SwjaxError, match="Frechet"):
        plots.power_curve(trial, "rho", rho=[0.2, 0.5, 0.8])


def test_power_contours_lie_at_their_levels():
    ax = plots.power_contour(AEP)
    for tau, rho in dashed(ax, "Target: 80%")[::12]:
        assert power(tau=tau, rho=rho) == pytest.approx(0.8, abs=2e-4)
    assert ax.texts
    for text in ax.texts:
        tau, rho = text.get_position()
        assert f"{power(tau=tau, rho=rho):.0%}" == text.get_text()
    np.testing.assert_array_equal(line(ax, "This trial"), [[0.03, 0.2]])
    assert ax.get_xlabel().startswith("Within-period correlation")
    assert ax.get_ylabel().startswith("Autocorrelation")


def test_a_contour_takes_given_values_and_marks_no_trial_outside_them():
    ax = plots.power_contour(AEP, size=range(30, 50), tau=np.linspace(0.01, 0.1, 10))
    assert (ax.get_xlim(), ax.get_ylim()) == ((30, 49), (0.01, 0.1))
    assert legend(ax) == ["Target: 80%"]


def test_a_contour_leaves_the_invalid_region_unpainted():
    ax = plots.power_contour(NESTED)
    for tau, between in dashed(ax, "Target")[::12]:
        assert power(NESTED, tau=tau, between_period=between) == pytest.approx(0.8, abs=2e-3)
    filled = next(each for each in ax.collections if isinstance(each, ContourSet) and each.filled)
    tau, between = np.vstack([path.vertices for path in filled.get_paths()]).T
    assert np.all(1 - tau + 100 * (tau - between) > 0)
    assert "Not valid, or a negative variance" in legend(ax)


def test_design_effect_and_its_peak_match_the_closed_forms():
    ax = plots.design_effect(AEP)
    decay, drawn = ax.lines[0].get_xydata().T
    np.testing.assert_allclose(drawn, core.stepped_design_effect(3, 1, 22, 0.03, 1 - decay), rtol=1e-9)
    assert 1 - line(ax, "Peak")[0, 0] == pytest.approx(float(core.peak_rho(3)), abs=1e-5)
    np.testing.assert_allclose(line(ax, "This trial"), [[0.8, sw.design_effect(AEP)]])


def test_variance_ratio_matches_the_closed_forms():
    ax = plots.variance_ratio(AEP.replace(size=20, rho=0.7))
    with jax.enable_x64(True):
        height = float(core.equal_variance_line(4, 20, 0.03, 0.7).heights[1])
    np.testing.assert_allclose(dashed(ax, "Equal variance") @ [19, 1], height, rtol=1e-4)
    assert ax.texts
    for text in ax.texts:
        ratio = core.variance_ratio(4, 20, 0.03, 0.7, *text.get_position())
        assert ratio == pytest.approx(float(text.get_text()), rel=1e-3)
    assert legend(ax) == ["Equal variance", "Not valid"]


def test_variance_ratio_says_when_no_variances_are_equal():
    ax = plots.variance_ratio(AEP, between_period=[0, 0.01, 0.02], within_individual=[0, 0.2, 0.4])
    assert legend(ax) == ["No equal-variance line in this range"]


def test_information_shows_infinite_and_unmeasured_cells():
    schedule = np.array([[0, 1, 1, 1], [0, 0, np.nan, 1], [0, np.nan, 1, 1]])
    trial = replace(AEP, design=sw.Design(schedule, 22))
    ax, cells = plots.information(trial), sw.information_content(trial).cells
    expected = np.where(np.isnan(schedule) | np.isinf(cells), np.nan, cells)
    np.testing.assert_array_equal(ax.collections[0].get_array().filled(np.nan), expected)
    infinite = [text.get_position() for text in ax.texts if text.get_text() == "\N{INFINITY}"]
    assert infinite == [(2, 1), (2, 2)]
    assert legend(ax) == ["Not measured", "No estimate without this cell"]


def test_information_has_a_row_for_each_sequence():
    drawn = plots.information(AEP).collections[0].get_array()
    np.testing.assert_array_equal(drawn, sw.information_content(AEP).cells[::5])


def test_information_has_a_row_for_each_cluster_if_strata_have_their_own_periods():
    trial = replace(AEP, design=sw.stepped_wedge([5, 5, 5], size=22, strata=list("ABBBB" * 3)))
    analysis = sw.Analysis(trend="period_by_stratum")
    drawn = plots.information(trial, analysis=analysis).collections[0].get_array()
    np.testing.assert_array_equal(drawn, sw.information_content(trial, analysis=analysis).cells)


def test_one_simulation_shows_the_planned_test():
    result = sw.simulate_power(AEP, replicates=500, test="z", variance="bc2", progress=False)
    ax = plots.simulation(result)
    rates = [result.rejection_rate(name, "z") for name in core.VARIANCES]
    np.testing.assert_array_equal(line(ax, "Simulated")[:, 1], rates)
    np.testing.assert_array_equal(line(ax, "Planned"), [[3, result.power]])
    assert line(ax, "Predicted")[0, 1] == pytest.approx(sw.power(AEP, analysis=result.analysis).power)
    band = ax.patches[0]
    assert band.get_y() == binom.ppf(0.025, 500, result.predicted) / 500
    assert band.get_height() == pytest.approx(2 * 1.96 * result.mc_error, rel=0.2)


def test_a_sweep_shows_differences_for_size_and_power():
    table = sw.sweep([AEP.replace(effect=0), AEP], replicates=500, seed=1, progress=False)
    ax = plots.simulation(table.assign(failures=[0, 7]))
    gaps = 100 * (table["power"] - [0.05, power()])
    np.testing.assert_allclose(line(ax, "MAQLS, type I error"), [[1, gaps[0]]])
    np.testing.assert_allclose(line(ax, "MAQLS, power"), [[2, gaps[1]]])
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], [3.8, 6.9], atol=0.3)
    assert ax.get_title("right").startswith("7 of 1,000 fits failed")
    with pytest.raises(sw.SwjaxError, match="lacks predicted"):
        plots.simulation(table.drop(columns="predicted"))
    with pytest.raises(sw.SwjaxError, match="one row for each"):
        plots.simulation(table.iloc[[0, 0]])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plots.design([[0, 1]]), "Trial or a Design"),
        (lambda: plots.power_curve(AEP.design), "Expected a Trial"),
        (lambda: plots.power_curve(AEP, "taus"), "Did you mean 'tau'"),
        (lambda: plots.power_curve(AEP, target=80), "not a percentage"),
        (lambda: plots.power_curve(AEP, size=(5, 50)), "linspace"),
        (lambda: plots.power_curve(AEP, tau=[0.1], rho=[0.1]), "one input"),
        (lambda: plots.power_curve(AEP, tau=np.linspace(0, 0.1, 20)), "over='tau'"),
        (lambda: plots.power_curve(AEP, "rho", tau=[0.1, -0.5]), "not valid at any rho"),
        (lambda: plots.power_contour(AEP, ("tau", "tau")), "two different inputs"),
        (lambda: plots.power_contour(AEP, ("tau", "rho"), size=[1, 2, 3]), "two different inputs"),
        (lambda: plots.power_contour(AEP, tau=[-0.5, -0.4, -0.3]), "Too few"),
        (lambda: plots.design_effect(NESTED), "has none"),
        (lambda: plots.variance_ratio(NESTED), "proportional decay"),
        (lambda: plots.simulation(AEP), "simulate_power or sweep"),
    ],
)
def test_bad_requests_are_refused_and_leave_no_figure(draw, message):
    with pytest.raises(sw.SwjaxError, match=message):
        draw()
    assert not plt.get_fignums()


@pytest.mark.parametrize("name", sorted(set(plots.__all__) - {"simulation", "fitted_means", "effect_curve", "forest"}))
def test_each_figure_uses_the_given_axes_and_is_saved_by_the_command_line(name, saved, tmp_path):
    settings, path = dict(matplotlib.rcParams), tmp_path / "figure.png"
    assert main([*POWER, "--plot", str(path), "--figure", name.replace("_", "-")]) == 0
    assert path.read_bytes().startswith(b"\x89PNG")
    assert saved[0].get_xlabel() and saved[0].get_ylabel()
    assert not plt.get_fignums()
    assert dict(matplotlib.rcParams) == settings


def test_the_size_command_draws_its_answer_and_target(saved, tmp_path, capsys):
    path = tmp_path / "figure.SVG"
    assert main(["size", *FLAGS, "--power", "0.9", "--test", "z", "--plot", str(path)]) == 0
    found = sw.sample_size(AEP, power=0.9, test="z")
    np.testing.assert_allclose(line(saved[0], "This trial"), [[found.size, found.power]])
    assert "Target: 90%" in legend(saved[0])
    assert "<svg" in path.read_text()
    assert not capsys.readouterr().err


def test_the_command_line_warns_when_the_figure_leaves_something_out(saved, tmp_path, capsys):
    search = ["--size", "22", "--solve-for", "clusters", "--attrition", "0.2"]
    assert main(["size", *FLAGS, *search, "--plot", str(tmp_path / "figure.pdf")]) == 0
    assert saved[0].get_xlabel() == "Number of clusters"
    assert "without --attrition" in capsys.readouterr().err


def test_the_simulate_command_draws(saved, tmp_path):
    assert main(["simulate", *POWER[1:], "--replicates", "500", "--plot", str(tmp_path / "figure.png")]) == 0
    assert "Predicted: 80.5%" in legend(saved[0])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--plot", "figure.txt"], "must end in .png"),
        (["--plot", "absent/figure.png"], "directory that exists"),
        (["--figure", "design"], "needs --plot"),
        (["--plot", "a.png", "--figure", "variance-ratio", "--working", "independence"], "--working"),
        (["--plot", "a.png", "--figure", "variance-ratio", "--method", "reml", "--random", "cluster"], "--random"),
    ],
)
def test_the_command_line_fails_before_it_computes(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main([*POWER, *flags]) == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert not printed.out


def test_without_matplotlib_the_message_names_the_extra(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        plots.design(AEP)
    assert main([*POWER, "--plot", str(tmp_path / "figure.png")]) == 2
    printed = capsys.readouterr()
    assert 'pip install ".[plot]"' in printed.err
    assert not printed.out


def test_nothing_heavy_is_imported_until_a_figure_is_drawn():
    script = (
        "import sys; from swjax.cli.figures import check_figure, draw; given = {'command': 'power'}\n"
        "check_figure(given); draw(given, None)\n"
        "assert not {'matplotlib', 'pandas', 'swjax.plots'} & set(sys.modules)\n"
        "import swjax.plots; assert 'matplotlib' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_figures_take_the_analysis():
    analysis = sw.Analysis(estimand="average", pool_after=2, alpha=0.1)
    curve = line(plots.power_curve(AEP, size=[10, 22, 30], analysis=analysis), "_power")
    assert curve[1, 1] == pytest.approx(sw.power(AEP, analysis=analysis).power)
    assert f"{curve[1, 1]:.1%}" in " ".join(legend(plots.power_contour(AEP, ("size", "effect"), analysis=analysis)))
    assert f"{sw.design_effect(AEP, analysis=analysis):#.3g}" in legend(plots.design_effect(AEP, analysis=analysis))[-1]
    assert [text.get_text() for text in plots.design(AEP, analysis=analysis).texts] == ["1", "2+", "2+", "1", "2+", "1"]
    for figure in (plots.information, plots.variance_ratio, plots.design_effect, plots.power_curve):
        with pytest.raises(sw.SwjaxError, match="Exposure time 9 is never measured"):
            figure(AEP, analysis=sw.Analysis(estimand=9))
