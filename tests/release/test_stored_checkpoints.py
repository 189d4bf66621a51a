"""Checkpoints that each release wrote still open. The fixtures stand for users' files, so never regenerate them."""

import io
import pickle
import shutil

import pandas as pd
import pytest
from cases import REFERENCE, aep
from pandas.testing import assert_frame_equal
from release import program_0_2, program_0_3
from scipy import stats

import swjax as sw
from swjax import core

pytestmark = [pytest.mark.in_ci, pytest.mark.filterwarnings("ignore:The checkpoint holds the test of Li")]

BINARY = sw.Trial(sw.stepped_wedge([4, 4], size=20), sw.Exchangeable(0.03), sw.Binary(0.5, 0.4))


def test_a_finished_checkpoint_of_format_1_gives_its_stored_numbers(tmp_path, calls):
    folder = shutil.copytree(REFERENCE / "checkpoint-format-1", tmp_path / "checkpoint")
    table = sw.sweep([aep(), BINARY], replicates=20, seed=1, checkpoint=folder, estimates=tmp_path / "each.csv")
    assert not calls
    assert_frame_equal(table[["power", "mean_effect", "sd_tau"]], pd.read_csv(folder / "expected.csv"))


def test_an_unfinished_checkpoint_of_format_1_resumes(tmp_path, calls):
    """The stored replicates are kept, and only the missing ones are drawn, by today's sampler."""
    folder = shutil.copytree(REFERENCE / "checkpoint-format-1-unfinished", tmp_path / "checkpoint")
    trials, run = [BINARY, BINARY.replace(effect=0)], {"replicates": 2148, "seed": 3}
    with pytest.warns(sw.SwjaxWarning, match=r"begun by swjax 0\.1\.0.*valid sample"):
        table = sw.sweep(trials, checkpoint=folder, **run)
    assert sorted(calls) == [(1024, 2048), (1024, 2048), (2048, 2148)]

    fresh = [sw.simulate_power(trial, analysis=sw.Analysis.paper(), **run).estimates() for trial in trials]
    rejected = [each["effect"].abs() > stats.t.isf(0.025, 6) * each["se_bc1"] for each in fresh]
    stored = [231 + 22, 57]
    rejections = [stored[0] + rejected[0][1024:2048].sum(), stored[1] + rejected[1][1024:].sum()]
    assert (table["power"] * 2148).round().tolist() == rejections
    released = pd.read_csv(folder / "expected.csv")
    assert list(table.columns)[: released.shape[1]] == list(released.columns)
    assert ((table["power"] - released["power"]).abs() < 3 * released["mc_error"]).all()

    calls.clear()
    with pytest.warns(sw.SwjaxWarning, match="begun by"):
        assert_frame_equal(sw.sweep(trials, checkpoint=folder, **run), table, check_exact=True)
    assert not calls


def test_a_variance_that_format_1_did_not_count_is_simulated_again(tmp_path):
    folder = shutil.copytree(REFERENCE / "checkpoint-format-1", tmp_path / "checkpoint")
    run = {"replicates": 20, "seed": 1, "variance": "average"}
    with pytest.warns(sw.SwjaxWarning, match="lack the estimates or the variance"):
        table = sw.sweep([aep(), BINARY], checkpoint=folder, **run)
    assert_frame_equal(table, sw.sweep([aep(), BINARY], **run), check_exact=True)


def read_as_written(table):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
def test_a_finished_checkpoint_of_format_2_gives_its_stored_numbers_and_columns(tmp_path, calls):
    folder = shutil.copytree(REFERENCE / "checkpoint-format-2", tmp_path / "checkpoint")
    table = program_0_2.stored_sweep("finished", checkpoint=folder, estimates=tmp_path / "each.csv")
    assert not calls
    expected, estimates = (pd.read_csv(folder / name) for name in ("expected.csv", "estimates.csv"))
    assert_frame_equal(read_as_written(table)[expected.columns], expected, rtol=1e-6)
    each = pd.read_csv(tmp_path / "each.csv").query("replicate <= 2").reset_index(drop=True)
    assert_frame_equal(each[estimates.columns], estimates)


def test_an_unfinished_checkpoint_of_format_2_resumes(tmp_path, calls):
    folder = shutil.copytree(REFERENCE / "checkpoint-format-2-unfinished", tmp_path / "checkpoint")
    with pytest.warns(sw.SwjaxWarning, match=r"begun by swjax 0\.2\.0"):
        table = program_0_2.stored_sweep("unfinished", checkpoint=folder)
    expected = pd.read_csv(folder / "expected.csv")
    assert sorted(calls) == [(0, 1024), (1024, 2048), (2048, 2148)]
    assert_frame_equal(read_as_written(table)[expected.columns], expected, rtol=1e-4)


def reopened(name, tmp_path, **options):
    """The columns that release 0.3 gave for a stored sweep, as they are today and as they were."""
    folder = shutil.copytree(program_0_3.FOLDER / f"checkpoint-{name}", tmp_path / "checkpoint")
    table, expected = program_0_3.stored_sweep(name, checkpoint=folder, **options), pd.read_csv(folder / "expected.csv")
    return read_as_written(table)[expected.columns], expected


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
def test_a_finished_checkpoint_of_0_3_gives_its_stored_numbers_and_estimates(tmp_path, calls):
    assert_frame_equal(*reopened("finished", tmp_path, estimates=tmp_path / "each.csv"), rtol=1e-6)
    assert not calls
    estimates = pd.read_csv(program_0_3.FOLDER / "estimates.csv")
    each = pd.read_csv(tmp_path / "each.csv").query("replicate <= 2").reset_index(drop=True)
    assert_frame_equal(each[estimates.columns], estimates)


@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
@pytest.mark.parametrize("name", ["smooth", "own-functions", "own-method"])
def test_a_checkpoint_of_0_3_with_smoothing_or_a_users_code(name, tmp_path, calls, add_estimator):
    add_estimator(core.Method(program_0_3.without_correlation))
    assert_frame_equal(*reopened(name, tmp_path), rtol=1e-6)
    assert not calls


@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
def test_an_unfinished_checkpoint_of_0_3_resumes(tmp_path, calls):
    assert_frame_equal(*reopened("unfinished", tmp_path), rtol=1e-4)
    assert sorted(calls) == [(0, 1024), (1024, 2048), (2048, 2148)]


@pytest.mark.parametrize("analysis", [None, sw.Analysis.paper()])
def test_a_stored_default_stays_the_papers_test(analysis, tmp_path, calls):
    folder = shutil.copytree(REFERENCE / "checkpoint-format-1", tmp_path / "checkpoint")
    table = sw.sweep([aep(), BINARY], analysis=analysis, replicates=20, seed=1, checkpoint=folder)
    assert not calls and table["named_test"].tolist() == ["paper"] * 2
    assert ("holds the test of Li" in " ".join(table.attrs["warnings"])) == (analysis is None)


def test_descriptions_that_a_release_pickled_still_open():
    trial, mixed, analysis, model = pickle.loads((REFERENCE / "release-0.3" / "descriptions.pickle").read_bytes())
    assert trial == model.trial == aep() and dict(analysis.fixed) == {"rho": 0.2}
    assert mixed.design.subclusters and mixed.replace(effect=0).design == mixed.design
    assert sw.power(trial).power == pytest.approx(float(model.power())) == pytest.approx(0.8052, abs=1e-4)
