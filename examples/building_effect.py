"""A trial whose effect builds up: plan it, check the plan by simulation, and analyse one data set.

At each stage, the analysis with an effect for each exposure time stands beside the one that assumes a constant effect.
"""

import warnings

import swjax as sw

# Nothing changes in a cluster's first treated period, half of the effect comes in the second, and all from the third.
outcome = sw.Continuous(effect=0.4, ramp=(0, 0.5, 1))
draft = sw.Trial(sw.stepped_wedge([3, 3, 3, 3], size=20), sw.Exchangeable(0.05), outcome)
analyses = {"constant": sw.Analysis(), "average": sw.Analysis(estimand="average")}

# The usual calculation takes the effect to be immediate.
usual = sw.sample_size(draft.replace(ramp=None), solve_for="clusters")
print(f"An immediate effect would need {usual.clusters} clusters.")
sized = sw.sample_size(draft, analysis=analyses["average"], solve_for="clusters")
print(sized, end="\n\n")

# swjax warns that the constant effect is biased here, which is what this example shows.
warnings.simplefilter("ignore", sw.SwjaxWarning)
data = sw.simulate(sized.trial, seed=1)
print(f"The true average effect is {sized.analysed.true_effect:.3f}.")
for name, analysis in analyses.items():
    planned = sw.power(sized.trial, analysis=analysis)
    simulated = sw.simulate_power(sized.trial, analysis=analysis, replicates=2000)
    fit = sw.fit(data, analysis=analysis, correlation="exchangeable")
    print(f"\nEstimand: {name}")
    print(f"  planned    the estimate tends to {planned.expected_effect:.3f}, with power {planned.power:.1%}")
    print(f"  simulated  power {simulated.power:.1%}; {simulated.coverage():.1%} of intervals hold the true average")
    print(f"  one trial  effect {fit.effect:.3f}, 95% interval {fit.interval[0]:.3f} to {fit.interval[1]:.3f}")

print(f"\nThe effect at each exposure time, in that trial:\n{fit.effect_curve().round(3)}")
