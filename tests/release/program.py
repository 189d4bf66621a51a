"""A user's program, written against swjax 0.1.0 (commit 069144c).

Run under that commit, it wrote `tests/reference/release/`: `python program.py FOLDER`. Those files are never
regenerated. The tests run the same functions under today's code.
"""

import contextlib
import inspect
import io
import json
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import swjax as sw
from swjax import core
from swjax.cli import main

DATA = Path(__file__).parents[1] / "reference" / "simulated" / "balanced.csv"
AEP = "--steps 5,5,5 --size 22 --tau 0.03 --rho 0.2 --effect 0.325"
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
        "binary power": sw.power(binary()).to_dict(),
        "working": sw.power(trial, working="independence").power,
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
        return general._asdict() | {"effect": general.effect, "errors": general.effect_errors}, tuned._asdict()

    noise = np.random.RandomState(0).normal
    with jax.enable_x64(True):
        general, tuned = fits(jnp.asarray(noise(size=(15, 22, 4)) + noise(scale=0.3, size=(15, 1, 1))))
        return {
            "power and gradient": jax.jit(jax.value_and_grad(power))(jnp.array([0.03, 0.2])),
            "closed form": core.stepped_wedge_variance(core.design_constants(schedule), 22, 0.03, 0.2),
            "fit_groups": {name: value for name, value in general.items() if name != "iterations"},
            "fit_cohorts": tuned,
            "variances": core.VARIANCES,
            "statuses": {status.name: int(status) for status in core.Status},
            "structures": {name: structure.parameters for name, structure in core.STRUCTURES.items()},
            "families": {" ".join(key): family.link_name for key, family in core.FAMILIES.items()},
        }


def command_answer(name):
    return json.loads(printed(f"{COMMANDS[name]} --json"))


def binary_power():
    return sw.simulate_power(binary(), replicates=2000, seed=1)


def parameters(function):
    """Each name, with its kind and whether it must be given."""
    found = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, each.default is each.empty] for each in found]


def members(thing):
    """Public attributes, with the parameters of those that are swjax's methods."""
    kind, found = thing if inspect.isclass(thing) else type(thing), {}
    for name in {*dir(thing), *getattr(kind, "__dataclass_fields__", ())}:
        member = getattr(kind, name, None)
        own = inspect.isroutine(member) and (getattr(member, "__module__", None) or "").startswith("swjax")
        if not name.startswith("_") and (own or not any(hasattr(base, name) for base in (int, tuple, Exception))):
            found[name] = parameters(member) if own else None
    return found


def surface(found):
    """Every public name with its parameters, and every attribute of the classes and results."""
    described = {f"result of {name}": {"members": members(result)} for name, result in found.items()}
    for module in (sw, core, sw.plots):
        for name in module.__all__:
            thing, entry = getattr(module, name), described.setdefault(f"{module.__name__}.{name}", {})
            if inspect.isclass(thing):
                entry["members"] = members(thing)
            if callable(thing) and not (inspect.isclass(thing) and issubclass(thing, Exception | int)):
                entry["parameters"] = parameters(thing)
    return described


def flags():
    from swjax.cli.arguments import build_parser

    commands = build_parser()._subparsers._group_actions[0].choices
    return {
        command: {
            flag: {"takes a value": action.nargs != 0, "choices": action.choices}
            for action in parser._actions
            for flag in action.option_strings
        }
        for command, parser in commands.items()
    }


def plain(value):
    return json.loads(json.dumps(value, default=lambda array: np.asarray(array).tolist()))


def trials_to_pickle():
    design = sw.stepped_wedge([2, 2, 2], size=[10, 20, 30, 15, 25, 35], dropout=0.05)
    return [aep(), binary(), sw.Trial(design, sw.BlockExchangeable(0.05, 0.03, 0.3), sw.Count(0.2, 2.0))]


if __name__ == "__main__":
    folder, found = Path(sys.argv[1]), results()
    recorded = {
        "surface": surface(found),
        "flags": flags(),
        "verbs": verb_answers(found),
        "core": core_answers(),
        "commands": {name: command_answer(name) for name in COMMANDS},
        "binary": binary_power().to_dict(),
        "pickled powers": [sw.power(trial).power for trial in trials_to_pickle()],
    }
    lines = [f"{json.dumps(name)}: {json.dumps(part, sort_keys=True)}" for name, part in plain(recorded).items()]
    (folder / "recorded.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "trials.pickle").write_bytes(pickle.dumps(trials_to_pickle()))
