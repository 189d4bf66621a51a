"""A small methods paper in one sweep: MAQLS against REML, under a right and a wrong correlation structure.

The trial has 12 clusters, 5 periods and 20 people in each cluster-period. In half of the scenarios the treatment
effect varies between clusters, which neither method models. All four analyses are fitted to the same trials.
"""

import warnings

import swjax as sw

TAU, REPLICATES = 0.05, 4000

design, correlation = sw.stepped_wedge([3, 3, 3, 3], size=20), sw.NestedExchangeable(TAU, between_period=0.025)
trials = [
    sw.Trial(design, correlation, sw.Continuous(effect, effect_sd=effect_sd))
    for effect_sd in (0, 0.25)
    for effect in (0, 0.35)
]
mixed_model = {"method": "reml", "variance": "mb", "dof": "satterthwaite"}
analyses = {
    "MAQLS, right": sw.Analysis.paper(),
    "MAQLS, wrong": sw.Analysis.paper(working="exchangeable"),
    "REML, right": sw.Analysis(**mixed_model),
    "REML, wrong": sw.Analysis(working="exchangeable", **mixed_model),
}

# swjax warns of the analyses whose intervals cover too seldom. Here, finding them is the purpose.
with warnings.catch_warnings(action="ignore", category=sw.SwjaxWarning):
    table = sw.sweep(trials, analyses=analyses, replicates=REPLICATES, seed=1)

table = table.set_index(["effect_sd", "analysis"])
null, alternative = table[table["effect"] == 0], table[table["effect"] != 0]
results = {
    "type I error": null["power"],
    "power": alternative["power"],
    "predicted": alternative["predicted"],
    "bias of tau": null["mean_tau"] / TAU - 1,
}
print(f"In percent, from {REPLICATES:,} trials each. The wrong structure is exchangeable.\n")
print((100 * null[[]].assign(**results)).round(1))
print(f"\nFits that failed: {table['failures'].sum()}")
