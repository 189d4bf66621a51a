"""A user's program, written against swjax 0.3.0 (commit 744fba6). It uses what that release added.

Run under that commit, `python -m release.program_0_3` wrote `tests/reference/release-0.3/`. Those files are never
regenerated. The checkpoints hold digests of the source of `within_period`, `skewed` and `without_correlation`.
"""

import json
import math
import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from release.program_0_1 import AEP, DATA, aep, binary, plain, printed
from release.program_0_2 import unequal

import swjax as sw
from swjax import core

FOLDER = DATA.parents[1] / "release-0.3"
LOGISTIC = sw.Analysis.small_sample(method="laplace", random=["cluster", "cluster_period"])
GLMER = sw.Analysis(method="laplace", random=["cluster"], variance="mb", test="z")
LMER = sw.Analysis(method="reml", random=["cluster", "treatment"], variance="mb", dof="satterthwaite")
NOT_WORSE = sw.Analysis(alternative="greater", margin=math.log(0.6), alpha=0.025)
WARDS = "--steps 4,4,4,4 --subclusters 3 --cluster-sd 0.4 --subcluster-sd 0.3 --family binomial --control-mean 0.3"
COMMANDS = {
    "random effects": f"power {WARDS} --size 15 --effect 0.4 --method laplace --random cluster,subcluster --paper",
    "non-inferiority": f"size {AEP} --alternative greater --margin -0.1 --alpha 0.025",
    "nearest proportions": f"size {AEP} --power 0.9 --solve-for clusters --proportions nearest",
    "smooth": f"simulate {AEP} --replicates 2000 --seed 4 --smooth",
    "fit": "fit DATA --method reml --random cluster,individual --variance mb --dof satterthwaite --no-jackknife",
}


def wards():
    design = sw.stepped_wedge([4, 4, 4, 4], size=15, subclusters=3)
    return sw.Trial(design, sw.RandomEffects(cluster_sd=0.4, subcluster_sd=0.3), sw.Binary(0.4, 0.3))


def batches():
    design = sw.stepped_wedge([4, 4, 4], size=30, strata=["early", "late"] * 6)
    return sw.Trial(design, sw.Exchangeable.from_icc(0.04), sw.Count(0.2, 0.5, person_time=2))


def results():
    """Of each kind that swjax 0.2.0 did not have."""
    model = sw.pure(aep())
    with jax.enable_x64(True):
        noise = np.random.RandomState(0).normal
        tested = model.fit(noise(size=(15, 22, 4)) + noise(scale=0.3, size=(15, 1, 1)))
    return {"pure": model, "pure fit": tested, "pure of a fit": sw.pure(sw.fit(DATA))}


def planning_answers():
    return {
        "laplace": sw.power(wards(), analysis=sw.Analysis.paper(method="laplace")).to_dict(),
        "GEE under random effects": sw.power(wards(), analysis=sw.Analysis.small_sample()).to_dict(),
        "subclusters": sw.sample_size(wards(), analysis=LOGISTIC, solve_for="subclusters").to_dict(),
        "non-inferiority": sw.power(binary().replace(effect=0), analysis=replace(NOT_WORSE, test="t")).to_dict(),
        "strata": sw.power(batches(), analysis=sw.Analysis.small_sample(trend="period_by_stratum")).to_dict(),
        "random treatment effect": sw.power(unequal().replace(effect_sd=0.1), analysis=LMER).to_dict(),
    }


def fit_answers():
    events = {"outcome": "events", "trials": "n", "family": "binomial", "subcluster": "subcluster"}
    wide = sw.read_data(
        DATA.parents[1] / "inputs" / "trial_wide.csv", outcome=["y_1", "y_2", "y_3", "y_4"], crossover="first_treated"
    )
    return {
        "laplace": sw.fit(DATA.with_name("glmm_binary_subclusters.csv"), analysis=GLMER, **events).to_dict(),
        "random treatment effect": sw.fit(DATA.with_name("lmm_random_treatment.csv"), analysis=LMER).to_dict(),
        "one-sided": sw.fit(DATA, analysis=sw.Analysis(alternative="less", margin=0.6)).to_dict(),
        "wide": sw.fit(wide, analysis=sw.Analysis.small_sample()).to_dict(),
    }


def research_answers(found):
    model, real, tested = found["pure"], found["pure of a fit"], found["pure fit"]
    constants = core.design_constants(aep().design.schedule)
    with jax.enable_x64(True):
        weight = jnp.ones(sw.fit(DATA).data.clusters)
        return {
            "parameters": model.parameters,
            "power and gradient": jax.value_and_grad(model.power)(model.parameters),
            "draw": model.draw(jax.random.key(0), {"tau": 0.05}).shape,
            "fit": {name: getattr(tested, name) for name in ("effect", "standard_error", "dof", "p_value", "status")},
            "influence": jax.grad(lambda weight: real.fit(real.outcomes, weight=weight).effect)(weight),
            "closed forms": [
                core.limiting_variance(constants, 0.03, 0.2),
                core.standard_variance(15, 4, 22, 0.03, 0.2),
                core.stepped_design_effect(3, 1, 22, 0.03, 0.2),
                core.peak_rho(3, 1),
                core.block_exchangeable_variance(15, 4, 22, 0.03, 0.015, 0.2),
                core.variance_ratio(4, 22, 0.03, 0.2, 0.015, 0.2),
                core.equal_variance_line(4, 22, 0.03, 0.2),
            ],
        }


def command_answer(name):
    return json.loads(printed(f"{COMMANDS[name]} --json"))


def within_period(cells):
    treated = cells.treatment - cells.treatment.mean(axis=0)
    outcome = cells.mean - cells.mean.mean(axis=0)
    effect = jnp.sum(treated * outcome) / jnp.sum(treated**2)
    scores = jnp.sum(treated * (outcome - effect * treated), axis=1)
    return effect, jnp.linalg.norm(scores) / jnp.sum(treated**2), len(scores) - 2


def skewed(key, parameters):
    first, second = jax.random.split(key)
    clusters, periods = parameters["schedule"].shape
    shared = jnp.sqrt(parameters["tau"]) * (jax.random.exponential(first, (clusters, 1, 1)) - 1)
    own = jnp.sqrt(1 - parameters["tau"]) * jax.random.normal(second, (clusters, 20, periods))
    return parameters["effect"] * parameters["schedule"][:, None] + shared + own


def without_correlation(problem, estimate, information, memory):
    zero = jnp.zeros_like(estimate.gamma)
    return estimate._replace(alpha=zero, gamma=zero, dispersion=jnp.ones_like(estimate.dispersion)), memory


def stored_sweep(name, **options):
    """The sweeps whose checkpoints are kept. The last needs an estimator that is called "mine"."""
    study = sw.Trial(sw.stepped_wedge([6, 6, 6], size=20), sw.Exchangeable(0.1), sw.Continuous(0.3))
    scenarios, settings = {
        "finished": ([wards(), batches()], {"analyses": {"GEE": sw.Analysis(), "mixed": GLMER, "one": NOT_WORSE}}),
        "unfinished": ([unequal(), unequal().replace(effect=0)], {"replicates": 2148}),
        "smooth": ([aep(), unequal()], {"smooth": True}),
        "own-functions": ([study], {"analyses": {"maqls": sw.Analysis(), "own": within_period}, "generate": skewed}),
        "own-method": ([study], {"methods": ["mine"]}),
    }[name]
    return sw.sweep(scenarios, **{"replicates": 20, "seed": 1} | settings | options)


def write_checkpoints():
    from swjax.simulation.batches import LocalWorkers

    LocalWorkers.batch_seconds = 0  # One call a file, so that some can be removed, as by an interruption.
    core.METHODS["mine"] = core.Method(without_correlation)
    for name in ("finished", "unfinished", "smooth", "own-functions", "own-method"):
        folder = FOLDER / f"checkpoint-{name}"
        each = {"estimates": FOLDER / "estimates.csv"} if name == "finished" else {}
        stored_sweep(name, checkpoint=folder, **each).to_csv(folder / "expected.csv", index=False)
    pd.read_csv(FOLDER / "estimates.csv").query("replicate <= 2").to_csv(FOLDER / "estimates.csv", index=False)
    for path in sorted(FOLDER.glob("checkpoint-unfinished/*.npz"))[1::2]:
        path.unlink()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    recorded = {
        "planning": planning_answers(),
        "fits": fit_answers(),
        "research": research_answers(results()),
        "commands": {name: command_answer(name) for name in COMMANDS},
    }
    lines = [f"{json.dumps(name)}: {json.dumps(part, sort_keys=True)}" for name, part in plain(recorded).items()]
    FOLDER.mkdir()
    (FOLDER / "recorded.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    write_checkpoints()
