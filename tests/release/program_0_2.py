"""A user's program, written against swjax 0.2.0 (commit 86d1b54). It uses what that release added to `program.py`.

Run under that commit, it wrote `tests/reference/release-0.2/` and both checkpoints of format 2:
`python -m release.program_0_2 REFERENCE`, from `tests`. Those files are never regenerated.
"""

import dataclasses
import json
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from release import program
from release.program import AEP, DATA, aep, binary, plain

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
    "compare": "fit DATA --compare",
}


def unequal():
    design = sw.stepped_wedge([2] * 4, size=[11, 62, 20, 35, 15, 50, 28, 24])
    return sw.Trial(design, sw.NestedExchangeable(0.03, 0.02), sw.Continuous(0.35))


def planned():
    building = unequal().replace(ramp=(0.3, 0.7, 1))
    return {
        "unequal": (unequal(), sw.Analysis()),
        "small sample": (unequal(), SMALL_SAMPLE),
        "mixed model": (unequal(), MIXED),
        "model-based GEE": (unequal(), sw.Analysis(working="exchangeable", variance="mb", test="z")),
        "randomisation": (unequal(), RANDOMISED),
        "constant under a ramp": (building, sw.Analysis()),
        "average": (building, sw.Analysis(estimand="average", pool_after=3, trend="quadratic")),
        "held": (unequal(), sw.Analysis(fixed={"between_period": 0})),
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


def without_correlation(problem, estimate, information, memory):
    """A method of the user's own."""
    zero = jnp.zeros_like(estimate.gamma)
    return estimate._replace(alpha=zero, gamma=zero, dispersion=jnp.ones_like(estimate.dispersion)), memory


def own_method():
    core.METHODS["mine"] = core.Method(without_correlation)
    try:
        return sw.fit(DATA, method="mine", correlation="exchangeable").to_dict()
    finally:
        del core.METHODS["mine"]


def core_answers():
    schedule, noise = aep().design.schedule, np.random.RandomState(0).normal
    line = core.MeanModel(schedule[:, None, :, None], np.array([0.0, 0, 1]), np.vander(np.arange(4.0), 2))

    @jax.jit
    def fit(outcomes):
        groups, structure = core.complete_groups(outcomes, schedule), core.STRUCTURES["nested_exchangeable"]
        found = core.fit_groups(groups, structure, mean=line, method=core.METHODS["reml"], nonnegative=True)
        return found._asdict() | {"standard_errors": found.standard_errors, "iterations": None}

    with jax.enable_x64(True):
        found = fit(jnp.asarray(noise(size=(15, 22, 4)) + noise(scale=0.3, size=(15, 1, 1))))
    found["effect_dof"] = np.asarray(found["effect_dof"])
    return {"fit_groups": found, "options": {name: method.options for name, method in core.METHODS.items()}}


def command_answer(name):
    return json.loads(program.printed(f"{COMMANDS[name]} --json"))


def stored_sweep(name, **options):
    """The sweeps whose checkpoints are kept. The finished one has every kind of count that format 2 can hold."""
    if name == "unfinished":
        return sw.sweep([binary(), binary().replace(effect=0)], replicates=2148, seed=3, **options)
    analyses = {"paper": sw.Analysis(), "small": SMALL_SAMPLE, "mixed": MIXED, "exact": RANDOMISED}
    analyses["curve"] = sw.Analysis(estimand=2, trend="linear", fixed={"tau": 0.03}, variance="average")
    return sw.sweep([aep(), unequal().replace(ramp=(0.5, 1))], analyses=analyses, replicates=20, seed=1, **options)


def write_checkpoints(reference):
    from swjax.simulation.running.local import LocalWorkers

    LocalWorkers.batch_seconds = 0  # One call a file, so that some can be removed, as by an interruption.
    with tempfile.TemporaryDirectory() as scratch:
        folder, each = reference / "checkpoint-format-2", Path(scratch) / "estimates.csv"
        stored_sweep("finished", checkpoint=folder, estimates=each).to_csv(folder / "expected.csv", index=False)
        pd.read_csv(each).query("replicate <= 2").to_csv(folder / "estimates.csv", index=False)
    folder = reference / "checkpoint-format-2-unfinished"
    stored_sweep("unfinished", checkpoint=folder).to_csv(folder / "expected.csv", index=False)
    for path in sorted(folder.glob("*.npz"))[1::2]:
        path.unlink()


def analyses_to_pickle():
    return [SMALL_SAMPLE, sw.Analysis(working=sw.Exchangeable(0.1), fixed={"tau": 0.1}, estimand=[0.5, 0.5])]


def without_warning_texts(answer):
    """A warning's words may be improved, and a fit may learn to give more of them."""
    if isinstance(answer, dict):
        return {name: None if name == "warnings" else without_warning_texts(value) for name, value in answer.items()}
    return list(map(without_warning_texts, answer)) if isinstance(answer, list) else answer


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    reference, found = Path(sys.argv[1]), results()
    recorded = {
        "surface": program.surface(program.results() | found),
        "flags": program.flags(),
        "verbs": verb_answers(found),
        "own method": own_method(),
        "core": core_answers(),
        "commands": {name: command_answer(name) for name in COMMANDS},
    }
    recorded = {
        name: without_warning_texts(part) if name != "surface" else part for name, part in plain(recorded).items()
    }
    lines = [f"{json.dumps(name)}: {json.dumps(part, sort_keys=True)}" for name, part in recorded.items()]
    (reference / "release-0.2").mkdir()
    (reference / "release-0.2" / "recorded.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (reference / "release-0.2" / "analyses.pickle").write_bytes(pickle.dumps(analyses_to_pickle()))
    write_checkpoints(reference)
