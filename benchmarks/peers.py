"""Other software's time for one fit. Their GEE is exchangeable, a simpler model than swjax's."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from measure import Timer, timer

import swjax as sw

_DATA_SETS = 5

_MEAN = "y ~ 0 + factor(period) + treatment"
_LOGISTIC = "cbind(y, n - y) ~ 0 + factor(period) + treatment + (1 | cluster) + (1 | cluster:period)PERSON"
_R_FITS = {
    "geepack": f'geepack::geeglm({_MEAN}, id = cluster, data = d, corstr = "exchangeable")',
    "lmerTest": f"coef(summary(lmerTest::lmer({_MEAN} + (1 | cluster) + (1 | cluster:period)PERSON, data = d)))",
    "lme4": f"coef(summary(lme4::glmer({_LOGISTIC}, data = d, family = binomial)))",
    "glmmTMB": f"coef(summary(glmmTMB::glmmTMB({_LOGISTIC}, data = d, family = binomial)))",
}
_R_SCRIPT = """
sets <- split(read.csv(commandArgs(TRUE)[1]), ~ set)
fit <- function(d) {fit}
invisible(fit(sets[[1]]))
cat(system.time(for (d in sets) fit(d))[["elapsed"]] / length(sets))
"""


def statsmodels_timer(trial: sw.Trial) -> Timer:
    """With its bias-reduced variance. Drawing the data and building the model matrix are not timed."""
    family = sm.families.Binomial() if isinstance(trial.outcome, sw.Binary) else sm.families.Gaussian()
    sets = []
    for seed in range(_DATA_SETS):
        data = sw.simulate(trial, seed=seed)
        columns = np.column_stack([pd.get_dummies(data["period"]), data["treatment"]]).astype(float)
        sets.append((data["y"].to_numpy(float), columns, data["cluster"].to_numpy()))

    def fit_all() -> None:
        for arrays in sets:
            sm.GEE(*arrays, family=family, cov_struct=sm.cov_struct.Exchangeable()).fit(cov_type="bias_reduced")

    return timer(fit_all, per=_DATA_SETS)


def mixed_model_timer(trial: sw.Trial) -> Timer:
    """statsmodels' REML fit of a nested exchangeable model, without Satterthwaite's rule, which it lacks."""
    sets = [sw.simulate(trial, seed=seed) for seed in range(_DATA_SETS)]

    def fit_all() -> None:
        for data in sets:
            parts = {"groups": "cluster", "re_formula": "1", "vc_formula": {"period": "0 + C(period)"}}
            sm.MixedLM.from_formula("y ~ 0 + C(period) + treatment", data, **parts).fit()

    return timer(fit_all, per=_DATA_SETS)


def r_timer(package: str, trial: sw.Trial) -> Timer | None:
    """Timed inside R, on cell totals where they suffice. None where R or the package is not installed."""
    rscript = shutil.which("Rscript")
    if rscript is None or subprocess.run([rscript, "-e", f"library({package})"], capture_output=True).returncode:
        return None
    data = pd.concat([sw.simulate(trial, seed=seed).assign(set=seed) for seed in range(_DATA_SETS)])
    person = " + (1 | cluster:individual)" * trial.correlation.structure.cohort
    if isinstance(trial.outcome, sw.Binary):
        cells = data.groupby(["set", "cluster", "period", "treatment"], as_index=False)["y"]
        data = data.assign(n=1) if person else cells.agg(y="sum", n="size")

    counts = "glmmTMB::nbinom2" if trial.outcome.family.overdispersed else "poisson"

    def seconds() -> float:
        with tempfile.TemporaryDirectory() as folder:
            script, table = Path(folder, "fit.R"), Path(folder, "data.csv")
            fit = _R_FITS[package].replace("PERSON", person)
            if isinstance(trial.outcome, sw.Count):
                fit = fit.replace("cbind(y, n - y)", "y").replace("binomial", counts)
            script.write_text(_R_SCRIPT.format(fit=fit))
            data.to_csv(table, index=False)
            return float(subprocess.run([rscript, script, table], check=True, capture_output=True).stdout)

    return seconds
