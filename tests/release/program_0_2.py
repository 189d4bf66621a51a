"""A user's program, written against swjax 0.2.0 (commit 86d1b54). It uses what that release added.

Under that commit, these functions gave the answers in `tests/reference/release-0.2/recorded.json`, and wrote both
checkpoints in `checkpoint-format-2*`. Those files are never regenerated.
"""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
from release.program_0_1 import AEP, DATA, aep, binary, printed

import swjax as sw
from swjax import core

SMALL_SAMPLE = sw.Analysis.small_sample()
MIXED = sw.Analysis(working="exchangeable", method="reml", variance="mb", dof="kenward-roger")
RANDOMISED = sw.Analysis(test="randomisation", permutations=199)
COMMANDS = {
    "small sample": f"power {AEP} --small-sample --ramp 0.5,1 --estimand average --pool-after 2",
    "held": f"size {AEP} --fixed rho=0.5 --trend linear --solve-for clusters",
    "simulate": f"simulate {AEP} --replicates 2000 --seed 4 --small-sample",
    "fit": "fit DATA --test randomisation --permutations 199 --seed 2 --no-jackknife",
    "compare": "fit DATA --compare --paper",
}


def unequal():
    design = sw.stepped_wedge([2] * 4, size=[11, 62, 20, 35, 15, 50, 28, 24])
    return sw.Trial(design, sw.NestedExchangeable(0.03, 0.02), sw.Continuous(0.35))


def planned():
    building = unequal().replace(ramp=(0.3, 0.7, 1))
    return {
        "unequal": (unequal(), sw.Analysis.paper()),
        "small sample": (unequal(), SMALL_SAMPLE),
        "mixed model": (unequal(), MIXED),
        "model-based GEE": (unequal(), sw.Analysis(working="exchangeable", variance="mb", test="z")),
        "randomisation": (unequal(), RANDOMISED),
        "constant under a ramp": (building, sw.Analysis.paper()),
        "average": (building, sw.Analysis.paper(estimand="average", pool_after=3, trend="quadratic")),
        "held": (unequal(), sw.Analysis.paper(fixed={"between_period": 0})),
        "varying effect": (aep().replace(effect_sd=0.1), sw.Analysis(variance="bc2", dof="I-p")),
    }


def results():
    """Of each kind that swjax 0.1.0 did not have."""
    fit = sw.fit(DATA, analysis=sw.Analysis.small_sample(estimand="average"))
    return {
        "fit": fit,
        "contrast": fit.contrast({"exposure 2": 1, "exposure 1": -1}),
        "constant_effect_test": fit.constant_effect_test(),
        "protocol": sw.protocol(aep()),
    }


def verb_answers(found):
    fit, simulated = found["fit"], sw.simulate_power(aep(), analysis=SMALL_SAMPLE, replicates=2000, seed=1)
    mixed = sw.fit(DATA, analysis=dataclasses.replace(MIXED, working="block_exchangeable"))
    return {name: sw.power(trial, analysis=analysis).to_dict() for name, (trial, analysis) in planned().items()} | {
        "sample_size": sw.sample_size(unequal(), analysis=SMALL_SAMPLE, power=0.7).to_dict(),
        "detectable_effect": sw.detectable_effect(unequal(), analysis=MIXED),
        "sensitivity": sw.sensitivity(unequal(), analysis=SMALL_SAMPLE).to_dict(),
        "power_grid": sw.power_grid(unequal(), analysis=SMALL_SAMPLE, effect=[0.2, -0.4]).to_dict("records"),
        "fit": fit.to_dict(),
        "effect curve": fit.effect_curve().to_dict("records"),
        "contrast": found["contrast"].to_dict(),
        "covariance": [fit.covariance(name).to_numpy() for name in ("average", "mb")],
        "cic": fit.cic,
        "mixed fit": mixed.to_dict(),
        "mixed fit, other rule": mixed.using(dof="satterthwaite").to_frame().to_dict("records"),
        "simulate_power": simulated.to_dict(),
        "rates": [simulated.rejection_rate("bc2"), simulated.coverage("bc0", "z")],
        "estimates": simulated.estimates().head(3).to_dict("records"),
    }


def core_answers():
    schedule, noise = aep().design.schedule, np.random.RandomState(0).normal
    line = core.MeanModel(schedule[:, None, :, None], np.array([0.0, 0, 1]), np.vander(np.arange(4.0), 2))

    @jax.jit
    def fit(outcomes):
        groups, structure = core.complete_groups(outcomes, schedule), core.STRUCTURES["nested_exchangeable"]
        found = core.fit_groups(groups, structure, mean=line, method=core.METHODS["reml"], nonnegative=True)
        shown = ("effect", "coefficients", "covariances", "correlation", "standard_errors", "effect_dof", "status")
        return {name: getattr(found, name) for name in shown}

    with jax.enable_x64(True):
        return {"fit_groups": fit(jnp.asarray(noise(size=(15, 22, 4)) + noise(scale=0.3, size=(15, 1, 1))))}


def command_answer(name):
    return json.loads(printed(f"{COMMANDS[name]} --json"))


def stored_sweep(name, **options):
    """The sweeps whose checkpoints are kept. The finished one has every kind of count that format 2 can hold."""
    if name == "unfinished":
        return sw.sweep([binary(), binary().replace(effect=0)], replicates=2148, seed=3, **options)
    analyses = {"paper": sw.Analysis(), "small": SMALL_SAMPLE, "mixed": MIXED, "exact": RANDOMISED}
    analyses["curve"] = sw.Analysis(estimand=2, trend="linear", fixed={"tau": 0.03}, variance="average")
    return sw.sweep([aep(), unequal().replace(ramp=(0.5, 1))], analyses=analyses, replicates=20, seed=1, **options)
