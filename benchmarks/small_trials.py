"""How well the formula predicts binary and count power with few clusters: python benchmarks/small_trials.py"""

from measure import print_header, print_row

import swjax as sw

OUTCOMES = {
    "binary, control mean 0.3": sw.Binary(1, 0.3),
    "binary, control mean 0.1": sw.Binary(1, 0.1),
    "count, control mean 2": sw.Count(1, 2),
    "count, control mean 2, dispersion 2": sw.Count(1, 2, dispersion=2),
}


def main() -> None:
    print_header("outcome", "clusters", "effect", "predicted", "simulated", "gap", "type I error", "failed fits")
    for name, outcome in OUTCOMES.items():
        for clusters in (8, 12, 16, 24):
            trial = sw.Trial(sw.stepped_wedge([clusters // 4] * 4, size=20), sw.ProportionalDecay(0.05, 0.4), outcome)
            effect = sw.detectable_effect(trial, power=0.8, test="t", simulate=False)
            found, null = (
                sw.simulate_power(
                    trial.replace(effect=value), replicates=20_000, seed=clusters, test="t", progress=False
                )
                for value in (effect, 0)
            )
            rates = (f"{100 * rate:.1f}" for rate in (found.predicted, found.power))
            gap = f"{100 * (found.power - found.predicted):+.1f}"
            failed = str(found.failures + null.failures)
            print_row(name, str(clusters), f"{effect:.3f}", *rates, gap, f"{100 * null.power:.1f}", failed)


if __name__ == "__main__":
    main()
