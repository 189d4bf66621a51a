"""Labels as people type them, in every column, and files that leave the periods or their lengths unsaid."""

import numpy as np
import pandas as pd
import pytest
from cases import data_path
from pytest import approx

import swjax as sw
from swjax.cli import main
from swjax.files.records.rows import read_records

GLMER = sw.Analysis(method="laplace", random=["cluster"], variance="mb", test="z")
PARALLEL, WEEKS = (data_path(f"inputs/{name}.csv") for name in ("parallel_no_period", "wide_counts_known_weeks"))
ROLES = {"outcome": "y", "cluster": "cluster", "period": "period", "treatment": "treatment", "trials": None}


def labelled():
    design = sw.stepped_wedge([2, 2], size=4, subclusters=2, strata=["North Coast", "South Coast"] * 2)
    data = sw.simulate(sw.Trial(design, sw.RandomEffects(cluster_sd=0.3, individual_sd=0.3), sw.Count(0.2, 2)), seed=1)
    words = {"cluster": "Site", "subcluster": "Ward", "individual": "Patient", "period": "Month"}
    data = data.assign(**{name: f"{word} " + data[name].astype(str) for name, word in words.items()})
    start = np.where(data["cluster"] < "Site 3", "Month 2", "Month 3")
    treatment, race = (
        np.take(["Control", "Intervention"], data["treatment"]),
        np.resize(["Black", "Other group"], len(data)),
    )
    return data.assign(start=start, treatment=treatment, race=race, days=np.arange(len(data)) % 7 + 1)


def read(data):
    roles = {"individual": "individual", "subcluster": "subcluster", "strata": "stratum", "person_time": "days"}
    found = vars(read_records(data, covariates="race", family="poisson", **ROLES | roles))
    return {
        name: np.asarray(value).tolist() for name, value in found.items() if name not in ("notes", "treatment_coding")
    }


@pytest.mark.parametrize(
    "mistype", [str.lower, str.upper, lambda x: f" {x} ", lambda x: x.replace(" ", "  "), lambda x: x.replace(" ", "")]
)
@pytest.mark.parametrize(
    "column", ["cluster", "subcluster", "individual", "period", "treatment", "stratum", "race", "start"]
)
def test_every_column_of_labels_follows_one_rule(column, mistype):
    clean, typed = labelled(), labelled()
    rows = typed.index[[1, 50, 95]]
    typed.loc[rows, column] = typed.loc[rows, column].map(mistype)
    assert read(typed) == read(clean)
    assert read(sw.read_data(typed, crossover="start")) == read(sw.read_data(clean, crossover="start"))


@pytest.mark.mostly_long(quick=1)
@pytest.mark.parametrize("name", ["wards_lower_case_ward", "wards_lower_case_hospital", "wards"])
def test_wards_against_glmmtmb(name):
    roles = {"cluster": "hospital", "subcluster": "ward", "outcome": "events", "trials": "n", "covariates": "region"}
    analysis = sw.Analysis(method="laplace", random=["cluster", "subcluster"], variance="mb", test="z")
    fit = sw.fit(data_path(f"inputs/{name}.csv"), family="binomial", analysis=analysis, **roles)
    assert fit.effect == approx(0.621, abs=5e-4)


def test_a_parallel_trial_needs_no_column_of_periods():
    fit = sw.fit(PARALLEL, outcome="episodes", family="poisson", analysis=GLMER)
    assert [fit.effect, fit.standard_error] == approx([-0.62712, 0.40096], abs=2e-5)
    data = pd.read_csv(PARALLEL)
    by_arm = sw.read_data(data.rename(columns={"treatment": "arm"}), outcome="episodes", arm="arm", baseline=0)
    assert by_arm.drop(columns="arm").equals(sw.read_data(data, outcome="episodes"))
    assert sw.fit(by_arm, family="poisson", analysis=GLMER).effect == fit.effect


@pytest.mark.parametrize("change", [{"visit": 1}, {"Peroid": 1}, {"treatment": lambda data: data.index % 2}])
def test_a_period_that_may_have_another_name_is_asked_for(change):
    with pytest.raises(sw.SwjaxError, match="There is no column 'period'"):
        sw.fit(pd.read_csv(PARALLEL).assign(**change), outcome="episodes", family="poisson", analysis=GLMER)


def test_known_lengths_of_periods(capsys):
    data = sw.read_data(WEEKS, outcome=["y0", "y1", "y2"], arm="arm")
    fit = sw.fit(data, family="poisson", person_time=[8, 2, 2], analysis=GLMER)
    assert [fit.effect, fit.standard_error] == approx([-0.654923, 0.247732], abs=2e-5)
    weeks = np.take([8, 2, 2], data["period"].astype(int))
    column = sw.fit(data.assign(weeks=weeks), family="poisson", person_time="weeks", analysis=GLMER)
    long = sw.fit(pd.DataFrame(data.to_dict("list"))[::-1], family="poisson", person_time=(8, 2, 2), analysis=GLMER)
    assert fit.coefficients.tolist() == approx(column.coefficients.tolist()) == long.coefficients.tolist()
    flags = "--outcome y0,y1,y2 --arm arm --family poisson --person-time 8,2,2 --random cluster --method laplace"
    assert main(["fit", str(WEEKS), *flags.split(), "--no-jackknife"]) == 0
    assert capsys.readouterr().out.startswith("Effect -0.6549")
    for lengths, message in (([8, 2], "has 2 lengths, but 3 periods"), ([8, 0, 2], "must be above 0")):
        with pytest.raises(sw.SwjaxError, match=message):
            sw.fit(data, family="poisson", person_time=lengths, analysis=GLMER)


@pytest.mark.parametrize("year", ["{}", "FY{}", "{} season"])
def test_calendar_years_are_in_order(year):
    data = pd.read_csv(data_path("inputs/one_treated_year.csv"))
    data["period"] = data["period"].map(year.format)
    fit = sw.fit(data, analysis=sw.Analysis(method="reml", random=["cluster"], variance="mb", dof="satterthwaite"))
    assert [fit.effect, fit.standard_error] == approx([3.4341, 1.2159], abs=1e-4)
    assert not fit.to_dict()["notes"] and "total variance 9.181" in fit.summary(jackknife=False)
    assert not read_records(data, individual=None, covariates=(), family="gaussian", **ROLES).notes


def test_a_typed_list_of_strata_follows_the_same_rule(capsys):
    flags = "power --steps 2,2 --size 20 --correlation exchangeable --tau 0.05 --effect 0.3 --no-simulate --strata"
    assert main([*flags.split(), "North,South,north,South"]) == 0
    assert "North (2 clusters), South (2 clusters)" in capsys.readouterr().out
