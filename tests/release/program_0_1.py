"""A user's program, written against swjax 0.1.0 (commit 069144c).

Under that commit, these functions gave the answers in `tests/reference/release-0.1/recorded.json`, which is never
regenerated. The tests run them under today's code. Like the later programs, it has had the upgrade steps of
the changelog: it names the paper's test where the default is now another.
"""

import contextlib
import io
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import swjax as sw
from swjax import core
from swjax.cli import main

DATA = Path(__file__).parents[1] / "reference" / "simulated" / "balanced.csv"
AEP = "--steps 5,5,5 --size 22 --tau 0.03 --rho 0.2 --effect 0.325"
PAPER = sw.Analysis.paper()
COMMANDS = {
    "power": f"power {AEP} --dof I-(T+1) --alpha 0.1",
    "worst case": f"power {AEP} --range rho=0,1",
    "sensitivity": f"power {AEP} --sensitivity",
    "size": f"size {AEP} --power 0.9 --attrition 0.1",
    "effect": f"size {AEP} --solve-for effect",
    "simulated size": f"size {AEP} --simulate --replicates 2000",
    "simulate": f"simulate {AEP} --replicates 2000 --seed 4 --variance bc2 --method qls",
    "fit": "fit DATA --variance bc3 --test z",
}


def aep():
    return sw.Trial(sw.stepped_wedge([5, 5, 5], size=22), sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))


def binary():
    design = sw.stepped_wedge([4, 4], size=60)
    return sw.Trial(design, sw.Exchangeable(0.03), sw.Binary.from_means(0.3, 0.45))


def printed(arguments):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        assert main([str(DATA) if word == "DATA" else word for word in arguments.split()]) == 0
    return text.getvalue()


def results():
    trial = aep()
    return {
        "power": sw.power(trial, test="z", both_tails=True),
        "sample_size": sw.sample_size(trial, power=0.9, solve_for="clusters"),
        "cheapest_design": sw.cheapest_design(trial, cost_per_cluster=1000, cost_per_measurement=10),
        "worst_case": sw.worst_case(trial, tau=(0.01, 0.05)),
        "sensitivity": sw.sensitivity(trial),
        "assurance": sw.assurance(trial, rho=np.linspace(0, 0.8, 41)),
        "information_content": sw.information_content(trial),
        "optimal_allocation": sw.optimal_allocation(trial),
        "simulate_power": sw.simulate_power(trial, replicates=2000, seed=1),
        "simulate_sample_size": sw.simulate_sample_size(trial, replicates=2000),
        "fit": sw.fit(DATA),
    }


def verb_answers(found):
    trial, fit, simulated = aep(), found["fit"], found["simulate_power"]
    return {name: result.to_dict() for name, result in found.items()} | {
        "binary power": sw.power(binary(), analysis=PAPER).to_dict(),
        "working": sw.power(trial, analysis=PAPER, working="independence").power,
        "design_effect": sw.design_effect(trial),
        "detectable_effect": sw.detectable_effect(trial, power=0.9, alpha=0.01),
        "variance_limit": sw.variance_limit(trial),
        "relative_efficiency": sw.relative_efficiency(trial.replace(size=[12, 22, 32] * 5)),
        "power_grid": sw.power_grid(trial, size=[10, 20], rho=[0.1, 0.7]).to_dict("records"),
        "rates": [simulated.rejection_rate("bc2", "z"), simulated.coverage("mb", "t", "I-(T+1)")],
        "estimates": simulated.estimates().head(3).to_dict("records"),
        "sweep": sw.sweep([trial], replicates=2000, seed=1, methods=("qls", "maqls")).to_dict("records"),
        "fit using": fit.using(variance="mb", dof="I-p", alpha=0.1).interval,
        "fit table": fit.to_frame().to_dict("records"),
    }


def core_answers():
    schedule, decay = aep().design.schedule, core.STRUCTURES["proportional_decay"]

    def power(correlation):
        variance = core.effect_variance(core.make_plan(schedule, 22), decay, correlation)
        return core.wald_power(0.325, variance, core.critical_value(0.05, 13), dof=13)

    @jax.jit
    def fits(outcomes):
        groups = core.complete_groups(outcomes, schedule)
        general = core.fit_groups(groups, decay, core.FAMILIES["gaussian", "identity"], adjust=False)
        tuned = core.fit_cohorts(core.cohort_statistics(outcomes, schedule))
        shown = {name: getattr(general, name) for name in ("effect", "coefficients", "covariances", "correlation")}
        return shown | {"status": general.status}, {"effect": tuned.effect, "correlation": tuned.correlation}

    noise = np.random.RandomState(0).normal
    with jax.enable_x64(True):
        general, tuned = fits(jnp.asarray(noise(size=(15, 22, 4)) + noise(scale=0.3, size=(15, 1, 1))))
        return {
            "power and gradient": jax.jit(jax.value_and_grad(power))(jnp.array([0.03, 0.2])),
            "closed form": core.stepped_wedge_variance(core.design_constants(schedule), 22, 0.03, 0.2),
            "fit_groups": general,
            "fit_cohorts": tuned,
            "variances": core.VARIANCES,
            "statuses": {status.name: int(status) for status in core.Status},
            "structures": {name: structure.parameters for name, structure in core.STRUCTURES.items()},
            "families": {" ".join(key): key[1] for key in core.FAMILIES},
        }


def command_answer(name):
    return json.loads(printed(f"{COMMANDS[name]} --json"))


def binary_power():
    return sw.simulate_power(binary(), analysis=PAPER, replicates=2000, seed=1)


def plain(value):
    return json.loads(json.dumps(value, default=lambda array: np.asarray(array).tolist()))
