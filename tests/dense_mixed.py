"""Mixed models written out literally, with one matrix over each cluster's rows. It shares no code with swjax."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from dense import trend_basis
from scipy import linalg, special, stats


def random_part(rows, sds):
    """The covariance of one cluster's random effects. `sds` has the names of RandomEffects and of the outcome."""

    def same(name):
        return rows[name].to_numpy()[:, None] == rows[name].to_numpy() if name in rows else 0

    def sd(name):
        return sds.get(f"{name}_sd", 0)

    x, time = rows["treatment"].to_numpy(float), rows["period"].to_numpy()
    covariance = sd("cluster") ** 2 * float(sds.get("rho", 1)) ** np.abs(time[:, None] - time)
    covariance = covariance + sd("cluster_period") ** 2 * same("period") + sd("individual") ** 2 * same("individual")
    covariance = covariance + (sd("subcluster") ** 2 + sd("subcluster_period") ** 2 * same("period")) * same(
        "subcluster"
    )
    joint = sds.get("effect_correlation", 0) * sd("effect") * sd("cluster")
    return covariance + sd("effect") ** 2 * np.outer(x, x) + joint * (x[:, None] + x)


def design_matrix(data, columns=("treatment",), degree=None):
    periods, which = np.unique(data["period"], return_inverse=True)
    return np.column_stack([trend_basis(periods, degree)[which], data[list(columns)]]).astype(float)


def _expansion(y, eta, family, k):
    """The log density, its slope in eta, minus its curvature, and the slope of the log of that."""
    mean = special.expit(eta) if family == "binomial" else np.exp(eta)
    if family == "binomial":
        return y * eta - np.logaddexp(0, eta), y - mean, mean * (1 - mean), 1 - 2 * mean
    if family == "log-binomial":
        w = np.maximum((1 - y) * mean / (1 - mean) ** 2, 1e-9)
        return np.log(np.where(y, mean, 1 - mean)), (y - mean) / (1 - mean), w, (1 - y) * (1 + mean) / (1 - mean)
    density = stats.nbinom.logpmf(y, 1 / k, 1 / (1 + k * mean)) if k else stats.poisson.logpmf(y, mean)
    return (
        density,
        (y - mean) / (1 + k * mean),
        mean * (1 + k * y) / (1 + k * mean) ** 2,
        (1 - k * mean) / (1 + k * mean),
    )


def _at_mode(rows, fixed_part, covariance, family, k):
    y, a = rows["y"].to_numpy(float), np.zeros(len(rows))
    for _ in range(200):
        eta = fixed_part + covariance @ a
        density, score, w, growth = _expansion(y, eta, family, k)
        step = np.linalg.solve(np.eye(len(y)) + w[:, None] * covariance, score - a)
        if np.abs(step).max() < 1e-12:
            break
        room = -0.9 * eta if family == "log-binomial" else 1
        a = a + step / max(1, np.abs(covariance @ step / room).max())
    value = density.sum() - a @ covariance @ a / 2 - np.linalg.slogdet(np.eye(len(y)) + w[:, None] * covariance)[1] / 2
    inverse = np.linalg.inv(covariance + np.diag(1 / w))
    posterior = np.diag(covariance - covariance @ inverse @ covariance)
    residual = covariance @ a + a / w - posterior * growth / 2
    return SimpleNamespace(value=value, inverse=inverse, residual=residual)


def laplace(data, x, theta, sds, family):
    """The log-likelihood, and each cluster's working linear model."""
    fixed_part = x @ theta + (np.log(data["person_time"].to_numpy()) if "person_time" in data else 0)
    clusters = []
    for places in data.groupby("cluster").indices.values():
        rows = data.iloc[places]
        clusters.append(
            _at_mode(rows, fixed_part[places], random_part(rows, sds), family, sds.get("overdispersion", 0))
        )
        clusters[-1].x = x[places]
    return sum(c.value for c in clusters), clusters


def restricted(data, x, sds, residual_variance):
    """The restricted log-likelihood, the coefficients, and each cluster's linear model."""
    y, clusters = data["y"].to_numpy(float), []
    for places in data.groupby("cluster").indices.values():
        inverse = np.linalg.inv(random_part(data.iloc[places], sds) + residual_variance * np.eye(len(places)))
        clusters.append(SimpleNamespace(x=x[places], y=y[places], inverse=inverse))
    information = sum(c.x.T @ c.inverse @ c.x for c in clusters)
    theta = np.linalg.solve(information, sum(c.x.T @ c.inverse @ c.y for c in clusters))
    deviance = np.linalg.slogdet(information)[1] + (len(y) - len(theta)) * np.log(2 * np.pi)
    for c in clusters:
        c.residual = c.y - c.x @ theta
        deviance += c.residual @ c.inverse @ c.residual - np.linalg.slogdet(c.inverse)[1]
    return -deviance / 2, theta, clusters


def sandwich_errors(clusters):
    """BC0, BC1 and BC2 of each coefficient. A direction of leverage 1 is left as it is."""
    bread, scores = np.linalg.inv(sum(c.x.T @ c.inverse @ c.x for c in clusters)), {"bc0": [], "bc1": [], "bc2": []}
    for c in clusters:
        root = linalg.cholesky(c.inverse)
        values, vectors = np.linalg.eigh(np.eye(len(c.x)) - root @ c.x @ bread @ c.x.T @ root.T)
        for name, power in zip(scores, (0, -0.5, -1), strict=True):
            adjusted = vectors @ (np.where(values > 1e-9, values, 1) ** power * (vectors.T @ root @ c.residual))
            scores[name].append(bread @ c.x.T @ root.T @ adjusted)
    return {name: np.sqrt(np.sum(np.square(rows), axis=0)) for name, rows in scores.items()}


def slopes(function, point, step=2e-5):
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))])


def estimated_sds(fit):
    """With the names of `random_part`."""
    found = dict(fit.to_dict()["variance_components"])
    others = {
        "overdispersion": fit.overdispersion,
        "rho": found.pop("cluster_decay", None),
        "effect_correlation": found.pop("cluster_treatment_correlation", None),
    }
    found.pop("residual", None)
    sds = {f"{name.replace('cluster_treatment', 'effect')}_sd": value**0.5 for name, value in found.items()}
    return sds | {name: value for name, value in others.items() if value is not None}


def check_fit(fit, data, x, family, held=()):
    """That it is a maximum of the dense likelihood, with that likelihood's value and sandwiches."""
    sds, theta, record = estimated_sds(fit), fit.coefficients.to_numpy(), fit.to_dict()
    family = "log-binomial" if (family, record["link"]) == ("binomial", "log") else family
    residual = record["variance_components"].get("residual")

    def value(theta=theta, residual=residual, **changed):
        if family == "gaussian":
            found, solved, clusters = restricted(data, x, sds | changed, residual)
            return SimpleNamespace(value=found, theta=solved, clusters=clusters)
        found, clusters = laplace(data, x, theta, sds | changed, family)
        return SimpleNamespace(value=found, theta=theta, clusters=clusters)

    at_fit = value()
    np.testing.assert_allclose([record["log_likelihood"], *theta], [at_fit.value, *at_fit.theta], atol=1e-6, rtol=0)
    for name, errors in sandwich_errors(at_fit.clusters).items():
        # A coefficient that one cluster alone informs has the error 0, but for rounding.
        np.testing.assert_allclose(fit.standard_errors[name], errors, rtol=1e-4, atol=1e-14)
    if family == "gaussian":
        for factor in (0.999, 1.001):
            assert value(residual=factor * residual).value < at_fit.value
    else:
        np.testing.assert_allclose(slopes(lambda at: value(at).value, theta), 0, atol=1e-5)
    for name in sds.keys() - set(held):
        for moved in (sds[name] - 2e-3, sds[name] + 2e-3):
            from_zero = name == "overdispersion" or (name == "rho" and fit.analysis.nonnegative)
            if (moved >= 0 or not from_zero) and (abs(moved) <= 1 or name not in ("rho", "effect_correlation")):
                assert value(**{name: moved}).value <= at_fit.value + 1e-9, name


def planned_variance(trial, columns=None):
    """Of generalised least squares under a continuous outcome's RandomEffects, person by person."""
    design, outcome, rows = trial.design, trial.outcome, []
    cohort, sds = "individual_sd" in trial.correlation.parameters, trial.correlation.parameters | vars(outcome)
    for (cluster, period), people in np.ndenumerate(design.cell_sizes.astype(int)):
        for person in range(people):
            who = person if cohort else len(rows)
            rows.append((cluster, period, design.schedule[cluster, period], person % (design.subclusters or 1), who))
    data = pd.DataFrame(rows, columns=["cluster", "period", "treatment", "subcluster", "individual"]).assign(y=0.0)
    x = design_matrix(data) if columns is None else np.column_stack([columns(data), data["treatment"]]).astype(float)
    residual = outcome.sd**2 - sum(sd**2 for name, sd in trial.correlation.parameters.items() if name != "rho")
    return np.linalg.inv(sum(c.x.T @ c.inverse @ c.x for c in restricted(data, x, sds, residual)[2]))[-1, -1]
