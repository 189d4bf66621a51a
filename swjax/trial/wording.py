"""An analysis's mean model in words, for the reports of planning, simulation and `fit` alike."""

from .analysis import Analysis
from .mean_terms import MeanTerms

_TRENDS = {"period": "period effects", "none": "no time trend", 0: "no time trend"}


def trend_text(analysis: Analysis) -> str:
    smooth = f"a {analysis.trend} trend" if isinstance(analysis.trend, str) else f"a trend of degree {analysis.trend}"
    return _TRENDS.get(analysis.trend, smooth)


def randomised_difference_notes(terms: MeanTerms) -> list[str]:
    """What the randomisation test cannot do for an estimand whose weights sum to 0."""
    if not terms.exposures or terms.exposure_weights.sum() > 0.5:
        return []
    return [
        "The randomisation test is exact only if the treatment changes nothing. For a difference between exposure "
        "times, an effect that they share counts as noise, so the test can lose much power and its interval can be "
        "much too wide. Use Analysis.small_sample() for this estimand."
    ]


def estimand_text(analysis: Analysis, terms: MeanTerms) -> str:
    """For an estimand that is not "constant"."""
    estimand, pooled, weights = analysis.estimand, analysis.pool_after, terms.exposure_weights
    if estimand == "average":
        text = f"the average effect over exposure times 1 to {len(weights)}"
    elif isinstance(estimand, int):
        text = f"the effect at exposure time {estimand}"
    else:
        text = f"the effects at exposure times 1, 2, ... with weights {', '.join(f'{w:.3g}' for w in weights)}"
    return text + (f"; times from {pooled} on share one effect" if pooled else "")
