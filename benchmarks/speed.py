"""Every speed figure of docs/performance.md, as ratios within one run: python benchmarks/speed.py

Run it alone on the machine. It uses JAX's default device, so it runs unchanged on a GPU.
"""

import argparse
import re
import tempfile
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import own_code
import trials
from measure import Timer, duration, medians, print_header, print_machine, python, ratio_row, speedup_row, timer
from peers import mixed_model_timer, r_timer, statsmodels_timer
from speed_rows import Row, with_second_treatment
from trials import paper_trial, typical

import swjax as sw

AEP_FLAGS = ["--steps", "5,5,5", "--size", "22", "--tau", "0.03", "--rho", "0.2", "--effect", "0.325"]
MANY, SOME = 2**19, 2**14

first_calls: dict[str, float] = {}
PAPERS_TEST = sw.Analysis.paper()


def simulation(name: str, trial: sw.Trial, replicates: int, analysis: sw.Analysis = PAPERS_TEST) -> Timer:
    """Seconds a replicate, once the first call has compiled."""

    def run(count: int) -> Timer:
        return timer(lambda: sw.simulate_power(trial, replicates=count, analysis=analysis, progress=False), per=count)

    first_calls.setdefault(name, run(1)())
    return run(replicates)


def random_numbers_timer(replicates: int) -> Timer:
    """The 154 float64 normals of a replicate, in chunks of the size that JAX draws fastest."""
    draw = jax.jit(lambda key, chunk: jax.random.normal(key, (154, chunk), "float64"), static_argnums=1)
    key = jax.random.key(0)

    def in_chunks(chunk: int) -> Timer:
        def run() -> None:
            with jax.enable_x64(True):
                for _ in range(replicates // chunk):
                    draw(key, chunk).block_until_ready()

        return timer(run, per=replicates)

    timers = {str(chunk): in_chunks(chunk) for chunk in (1024, 4096, 16384)}
    times = medians(timers, 3)
    return timers[min(times, key=times.get)]


def against_peers(repeats: int) -> None:
    small = sw.stepped_wedge([3] * 4, size=20)
    blocks = sw.Trial(small, sw.BlockExchangeable(0.05, 0.02, 0.4), sw.Continuous(0.3))
    chosen = {name: trial for name, trial in trials.real_trials().items() if not re.search("continuous|4%", name)}
    for name, trial in {"The paper's trial": paper_trial(), **chosen, "Block exchangeable cohorts": blocks}.items():
        ours = simulation(name, trial, MANY if name == "The paper's trial" else SOME)
        speedup_row(
            f"{name}, against statsmodels", **medians({"ours": ours, "other": statsmodels_timer(trial)}, repeats)
        )
    if geepack := r_timer("geepack", paper_trial()):
        timers = {"ours": simulation("The paper's trial", paper_trial(), MANY), "other": geepack}
        speedup_row("The paper's trial, against geepack", **medians(timers, repeats))

    nested = sw.Trial(small, sw.NestedExchangeable(0.05, 0.03), sw.Continuous(0.3))
    reml, lmer = sw.Analysis(method="reml", variance="mb", dof="satterthwaite"), r_timer("lmerTest", nested)
    timers = {"ours": simulation("REML", nested, 2 * SOME, reml), "other": lmer or mixed_model_timer(nested)}
    speedup_row(
        f"REML with Satterthwaite's rule, against {'lmerTest' if lmer else 'MixedLM'}", **medians(timers, repeats)
    )
    leaving = Row("block exchangeable", "continuous", "dropout").trial
    if lmer := r_timer("lmerTest", leaving):
        timers = {"ours": simulation("REML with dropout", leaving, SOME // 2, reml), "other": lmer}
        speedup_row("Block exchangeable REML with dropout, against lmerTest", **medians(timers, repeats))


def mixed_models(repeats: int) -> None:
    laplace = sw.Analysis(method="laplace", variance="mb")
    cases = {
        "The typical trial by Laplace": Row("nested exchangeable", truth="random effects"),
        "A binary cohort by Laplace": Row("block exchangeable", truth="random effects"),
    }
    for name, row in cases.items():
        peers = {package: peer for package in ("lme4", "glmmTMB") if (peer := r_timer(package, row.trial))}
        times = medians({"ours": simulation(name, row.trial, SOME // 2, laplace), **peers}, repeats)
        for package in peers:
            speedup_row(f"{name}, against {package}", times["ours"], times[package])

    others = {
        "A binary cohort with dropout": ("block exchangeable", "binary", "dropout"),
        "A cohort of counts with dropout": ("block exchangeable", "count", "dropout"),
        "An open cohort of counts": ("block exchangeable", "count", "churn"),
        "Negative binomial counts": ("nested exchangeable", "negative binomial"),
        "A cohort of negative binomial counts": ("block exchangeable", "negative binomial"),
    }
    for name, values in others.items():
        trial = Row(*values, truth="random effects").trial
        if peer := r_timer("glmmTMB", trial):
            times = medians({"ours": simulation(name, trial, SOME // 8, laplace), "glmmTMB": peer}, repeats)
            speedup_row(f"{name} by Laplace, against glmmTMB", times["ours"], times["glmmTMB"])

    def with_subclusters(count: int) -> sw.Trial:
        effects = sw.RandomEffects(cluster_sd=0.25, cluster_period_sd=0.1, subcluster_sd=0.2, subcluster_period_sd=0.1)
        return sw.Trial(sw.stepped_wedge([3] * 4, size=20, subclusters=count), effects, trials.BINARY)

    few, many = (simulation(f"{count} subclusters", with_subclusters(count), SOME // 8, laplace) for count in (4, 16))
    against_base(few, {"Simulation by Laplace: 16 subclusters against 4": many}, repeats)
    few, many = (
        timer(partial(sw.power, with_subclusters(count), analysis=laplace, simulate=False)) for count in (4, 1000)
    )
    against_base(few, {"`power` by Laplace: 1,000 subclusters against 4": many}, 11 * repeats)


def against_base(base: Timer, others: dict[str, Timer], repeats: int) -> None:
    times = medians({"base": base, **others}, repeats)
    for name in others:
        ratio_row(name, times[name], times["base"])


def tuned_path(repeats: int) -> None:
    ours = simulation("The paper's trial", paper_trial(), MANY)
    against_base(random_numbers_timer(MANY // 2), {"The paper's trial, against drawing 154 normals": ours}, repeats)
    cases = {
        "N = 10,000 against N = 10": (paper_trial(size=10_000), MANY),
        "unequal cohorts (2 to 19) against equal": (paper_trial(size=np.arange(2, 20)), MANY),
        "ten times the clusters": (paper_trial(per_step=30), MANY // 8),
        "the small-sample test against the paper's": (paper_trial(), MANY, sw.Analysis.small_sample()),
    }
    against_base(ours, {f"The paper's trial: {n}": simulation(n, *case) for n, case in cases.items()}, repeats)


def general_engine(repeats: int) -> None:
    tests = {
        "the small-sample test": sw.Analysis.small_sample(),
        "the randomisation test (1,000 allocations)": sw.Analysis(test="randomisation", permutations=1000),
    }
    others = {
        f"The typical trial: {n} against the paper's": simulation(n, typical(), SOME, a) for n, a in tests.items()
    }
    against_base(simulation("The typical trial", typical(), SOME), others, repeats)
    null = typical().replace(effect=0)
    randomised = simulation("no effect", null, SOME, tests["the randomisation test (1,000 allocations)"])
    against_base(simulation("no effect", null, SOME), {"The same with no effect": randomised}, repeats)
    few, many = (simulation(f"N = {size}", typical(size=size), SOME) for size in (50, 5000))
    against_base(few, {"The typical trial: N = 5,000 against N = 50": many}, repeats)
    two = simulation("Two treatments", with_second_treatment(typical()), SOME)
    one = simulation("The typical trial", typical(), SOME)
    against_base(one, {"The typical trial: two treatments against one": two}, repeats)
    short, whole = (
        timer(partial(sw.simulate_power, typical(), analysis=PAPERS_TEST, replicates=count)) for count in (64, 1024)
    )
    against_base(whole, {"The typical trial: a run of 64 replicates against one of 1,024": short}, 3 * repeats)

    def twelve_clusters(periods: int) -> Timer:
        schedule = np.arange(periods) > np.linspace(0, periods - 2, 12).round()[:, None]
        trial = sw.Trial(sw.Design(schedule, [*trials.SIZES, 120]), trials.DECAY, trials.BINARY)
        return simulation(f"{periods} periods", trial, SOME * 12 // periods)

    for periods in (6, 12):
        longer = {f"12 clusters: {2 * periods} periods against {periods}": twelve_clusters(2 * periods)}
        against_base(twelve_clusters(periods), longer, repeats)


def research_code(repeats: int) -> None:
    def swept(**options: object) -> Timer:
        options = {"analyses": {"paper": PAPERS_TEST}} | options
        run = timer(lambda: sw.sweep([typical()], replicates=SOME, seed=1, progress=False, **options), per=SOME)
        run()
        return run

    model = sw.pure(typical(), analysis=PAPERS_TEST)
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), SOME)
        tables = jax.jit(jax.vmap(own_code.cell_table, (0, None)))(
            keys, model.parameters | {"schedule": typical().design.schedule}
        )
        outcomes = jax.lax.map(model.draw, keys[: SOME // 4], batch_size=64)

    def fitted(data: object, count: int) -> Timer:
        def run() -> None:
            with jax.enable_x64(True):
                jax.block_until_ready(model.fit(data))

        run()
        return timer(run, per=count)

    others = {
        "A user's generator of cell tables": swept(generate=own_code.cell_table),
        "A user's estimator": swept(analyses={"mine": own_code.within_period}),
        "`model.fit` as an estimator": swept(analyses={"mine": model.fit}),
        "`model.fit` on a batch of cell tables": fitted(tables, SOME),
        "`model.fit` on a batch of outcomes": fitted(outcomes, len(outcomes)),
    }
    base = simulation("The typical trial", typical(), SOME)
    against_base(base, {f"{name}, against `simulate_power`": each for name, each in others.items()}, repeats)

    def drawn() -> None:
        with jax.enable_x64(True):
            jax.block_until_ready(draw(keys))

    draw = jax.jit(lambda keys: jax.lax.map(lambda key: jnp.nansum(model.draw(key)), keys, batch_size=16))
    reader = {"An estimator that reads people, against drawing them": swept(analyses={"mine": own_code.by_person})}
    drawn()
    against_base(timer(drawn, per=SOME), reader, repeats)
    one, ten = (swept(analyses={"mine": partial(own_code.coefficients, model, count)}) for count in (1, 10))
    against_base(one, {"Ten results from one fit, against one": ten}, repeats)

    def to_a_tenth_of_a_point(smooth: bool) -> Timer:
        small = sw.Trial(sw.stepped_wedge([2] * 4, size=10), sw.ProportionalDecay(0.05, 0.6), sw.Continuous(0.5))
        run = partial(sw.simulate_power, small, replicates=2 * MANY, smooth=smooth, progress=False)
        needed = (run().mc_error / 0.001) ** 2
        return lambda: timer(run)() * needed

    name = "8 cohorts of 10, to an error of 0.1 points: `smooth=True` against counting"
    against_base(to_a_tenth_of_a_point(False), {name: to_a_tenth_of_a_point(True)}, repeats)


def planning(repeats: int) -> None:
    trial, values = paper_trial(), np.linspace(0, 0.9, 1000)
    first_calls["power_grid"] = timer(lambda: sw.power_grid(trial, tau=[0.1], rho=[0.1]))()
    sw.power(trial)
    grid = timer(lambda: sw.power_grid(trial, tau=values / 5, rho=values))
    calls = timer(lambda: [sw.power(trial) for _ in range(10_000)])
    against_base(calls, {"A million-point `power_grid`, against 10,000 calls of `power`": grid}, repeats)


def gradients(repeats: int) -> None:
    def compilation(row: Row) -> Timer:
        def run() -> None:
            with jax.enable_x64(True):
                jax.jit(jax.grad(model.power)).lower(model.parameters).compile()

        model = sw.pure(row.trial, analysis=row.analysis)
        return lambda: jax.clear_caches() or timer(run)()

    logistic = partial(Row, method="laplace", truth="random effects")
    others = {
        "a logistic cohort with exposure times": logistic("block exchangeable", estimand="average"),
        "a GEE with a varying effect and `size_cv`": Row(outcome="count", data="size_cv", truth="varying effect"),
    }
    timers = {f"Compiling the gradient of power: {name}": compilation(row) for name, row in others.items()}
    against_base(compilation(logistic("nested exchangeable")), timers, repeats)


def cold_starts(repeats: int) -> None:
    def process(*arguments: str, home: str | None = None) -> Timer:
        return timer(lambda: python(*arguments, home=home, folder=Path(__file__).parent))

    simulate = "-m", "swjax", "simulate", *trials.TYPICAL_FLAGS, "--replicates", "64"
    fit = "-m", "swjax", "fit", str(trials.PAPER.parent / "simulated" / "balanced.csv")
    with tempfile.TemporaryDirectory() as home:
        for command in (simulate, fit):
            process(*command, home=home)()
        timers = {
            "A first `swjax power`": process("-m", "swjax", "power", *AEP_FLAGS),
            "A first `swjax fit`": process(*fit),
            "A repeated `swjax fit`": process(*fit, home=home),
            "A first `swjax simulate`": process(*simulate),
            "A repeated `swjax simulate`": process(*simulate, home=home),
            "The paper's whole study": process("-c", "import trials; trials.paper_study()"),
        }
        against_base(process("-c", "import jax"), {f"{n}, against `import jax`": t for n, t in timers.items()}, repeats)


def main() -> None:
    parts = {
        "peers": against_peers,
        "mixed": mixed_models,
        "tuned": tuned_path,
        "general": general_engine,
        "research": research_code,
        "planning": planning,
        "gradients": gradients,
        "cold": cold_starts,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", choices=parts, action="append")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sw.SwjaxWarning)
    print_machine()
    print_header("measure", "swjax", "against", "ratio")
    for name in arguments.only or parts:
        parts[name](arguments.repeats)
    firsts = "; ".join(f"{name} {duration(seconds)}" for name, seconds in first_calls.items())
    print(f"\nFirst calls, with any compilation: {firsts or 'none'}.")


if __name__ == "__main__":
    main()
