"""How many programs a sequence of calls may compile."""

import jax
import pytest
from cases import PAPER

import swjax as sw
from swjax.core.sampling.steps import STAGES
from swjax.runtime import bridge

pytestmark = pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
DESIGN = sw.stepped_wedge([4, 4, 4], size=6, subclusters=2)
EFFECTS = sw.RandomEffects(cluster_sd=0.3, cluster_period_sd=0.2, subcluster_sd=0.2, individual_sd=0.5)
FITS = {
    "cohort": (sw.Continuous(0.3), {}),
    "cross-sectional": (sw.Binary(0.3, 0.4), {"family": "binomial", "correlation": "exponential_decay"}),
    "covariate": (sw.Continuous(0.3), {"covariates": "age", "correlation": "nested_exchangeable"}),
    "subclusters": (sw.Continuous(0.3), {"method": "reml", "subcluster": "subcluster"}),
    "laplace": (sw.Count(0.3, 2), {"family": "poisson", "method": "laplace", "correlation": "block_exchangeable"}),
}


@pytest.mark.mostly_long(quick=2)
@pytest.mark.parametrize("name", FITS)
def test_a_fit_with_one_cluster_or_one_row_fewer_compiles_nothing(name, compilations):
    outcome, options = FITS[name]
    data = sw.simulate(sw.Trial(DESIGN, EFFECTS, outcome), seed=1).assign(age=lambda rows: rows["individual"] ** 0.5)
    effects = [sw.fit(data, analysis=PAPER, **options).effect]
    compilations.clear()
    for fewer in (data.drop(index=7), data[data["cluster"] != 2]):
        effects.append(sw.fit(fewer, analysis=PAPER, **options).effect)
    assert not compilations and len(set(effects)) == 3


@pytest.mark.mostly_long(quick=1)
@pytest.mark.parametrize("verb", [sw.power, sw.sensitivity])
def test_a_plan_with_one_cluster_fewer_compiles_nothing(verb, compilations, by_formula):
    def power_with(clusters):
        design = sw.Design(DESIGN.schedule[:clusters], list(range(10, 10 + clusters)))
        return verb(sw.Trial(design, sw.Exchangeable(0.05), sw.Binary(0.3, 0.4)), analysis=PAPER).power

    most = power_with(12)
    compilations.clear()
    assert most > power_with(11) > power_with(9) and not compilations


@pytest.fixture
def compiled_by():
    """The names of the stages that a call compiles."""

    def programs():
        static = {"draw_stage": 2, "resampling_stage": 2}
        kernels = {each.__name__: (each, static.get(each.__name__, 1), "solver", "cpu") for each in STAGES}
        return {name: bridge.jitted(*kernel)._cache_size() for name, kernel in kernels.items()}

    def run(call, *arguments, **options):
        before = programs()
        call(*arguments, replicates=64, seed=1, **options)
        return {name.removesuffix("_stage") for name, count in programs().items() if count > before[name]}

    return run


@pytest.mark.long
def test_studies_share_the_stages_that_they_have_in_common(compiled_by):
    design, analysis = sw.stepped_wedge([3, 3, 3, 2], size=9), sw.Analysis.paper(working="exchangeable")
    trial = sw.Trial(design, sw.Exchangeable(0.05), sw.Binary(0.3, 0.4))
    compiled_by(sw.simulate_power, trial, analysis=analysis)
    other_truth = sw.Trial(design, sw.RandomEffects(cluster_sd=0.3, cluster_period_sd=0.1), trial.outcome)
    assert compiled_by(sw.simulate_power, other_truth, analysis=analysis) == {"draw"}
    assert compiled_by(sw.simulate_power, trial, analysis=analysis, test="randomisation") == {"draw", "resampling"}
    assert not compiled_by(sw.simulate_power, trial.replace(tau=0.02), analysis=analysis, variance="bc2")

    def generator(draw):
        return lambda key, parameters: 1.0 * (draw(key, (11, 9, 5)) > 0.4)

    for draw in (jax.random.uniform, jax.random.normal):
        assert compiled_by(sw.sweep, [trial], analysis=analysis, generate=generator(draw)) == {"draw"}
