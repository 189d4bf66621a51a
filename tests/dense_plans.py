"""A planned analysis person by person, with an NT x NT matrix for each cluster. It shares no code with swjax."""

from types import SimpleNamespace

import dense
import numpy as np
from scipy import linalg, optimize, stats


def _exposure(row):
    first = np.flatnonzero(row > 0)[:1]
    return np.where(row > 0, np.arange(len(row)) - first + 1, 0) if len(first) else np.zeros(len(row), int)


def _matrix(correlation, values, cluster):
    return dense.correlation_matrix(correlation.to_dict()["structure"], values, cluster.person, cluster.period)


def _clusters(trial, cells, weights, degree):
    design, outcome, values = trial.design, trial.outcome.to_dict(), trial.correlation.parameters
    to_link, to_mean, _ = dense.LINKS[outcome["link"]]
    control = to_link(np.broadcast_to(outcome["control_mean"], design.periods))
    time = np.eye(design.periods) if degree is None else np.vander(np.arange(design.periods), degree + 1)
    cells = cells or [[(j, t) for t, n in enumerate(row) for j in range(int(n))] for row in design.cell_sizes]
    for row, pairs in zip(design.schedule, cells, strict=True):
        c = SimpleNamespace(person=np.array(pairs)[:, 0], period=np.array(pairs)[:, 1])
        treated, exposure = row[c.period], _exposure(row)[c.period]
        times = np.arange(1, 2 if weights is None else len(weights) + 1)
        c.x = np.column_stack([time[c.period], treated[:, None] * (exposure.clip(max=times[-1])[:, None] == times)])
        share = treated * np.take(outcome.get("ramp", [1]), exposure - 1, mode="clip")
        c.mean = to_mean(control[c.period] + outcome["effect"] * share)
        sd = outcome.get("sd", outcome.get("dispersion", 1) ** 0.5) * dense.VARIANCES[outcome["family"]](c.mean) ** 0.5
        own = outcome.get("effect_sd", 0) * treated
        lasting = max(values.get("between_period", values.get("tau", 0)), 0)
        intercept = outcome.get("effect_correlation", 0) * sd * lasting**0.5
        c.covariance = sd[:, None] * _matrix(trial.correlation, values.values(), c) * sd
        c.covariance += np.outer(own, own) + np.outer(own, intercept) + np.outer(intercept, own)
        yield c


def _quasi_least_squares(clusters, working, start):
    """Both stages, on the expected products of the residuals."""

    def traces(alpha, matrices):
        return sum(
            np.trace(np.linalg.solve(_matrix(working, alpha, c), m)) for c, m in zip(clusters, matrices, strict=True)
        )

    products = [c.covariance + np.outer(c.e, c.e) for c in clusters]
    alpha = dense._root_of_gradient(lambda h, a: traces(a + h, products), start / 2)
    return dense._root_of_gradient(lambda h, g: traces(alpha + h, [_matrix(working, g, c) for c in clusters]), start)


def _likelihood(clusters, working, start):
    def profile(values):
        matrices = [_matrix(working, values, c) for c in clusters]
        pairs = zip(clusters, matrices, strict=True)
        squares = sum(np.trace(np.linalg.solve(m, c.covariance + np.outer(c.e, c.e))) for c, m in pairs)
        return sum(map(len, matrices)) * np.log(squares) + sum(np.linalg.slogdet(m)[1] for m in matrices)

    bounds, options = [(0, 0.9)] * len(start), {"xatol": 1e-10, "fatol": 1e-13}
    return optimize.minimize(profile, start, method="Nelder-Mead", bounds=bounds, options=options).x


def plan(trial, working=None, *, estimate=None, weights=None, degree=None, cells=None):
    """The fit to the true means. `working` is an instance, or None for the true covariance.

    Its values are the start if `estimate` is "qls" or "likelihood". `weights` are on the exposure times, of which the
    last takes all later ones. `degree` is that of the trend. `cells[i]` lists cluster i's (person, period) pairs.
    """
    outcome, clusters = trial.outcome.to_dict(), list(_clusters(trial, cells, weights, degree))
    to_link, to_mean, slope = dense.LINKS[outcome["link"]]
    design, means = (np.concatenate([getattr(c, name) for c in clusters]) for name in ("x", "mean"))
    theta = np.linalg.lstsq(design, to_link(means), rcond=None)[0]
    values = np.array(list((working or trial.correlation).parameters.values()))
    for _ in range(100):
        for c in clusters:
            mean = to_mean(c.x @ theta)
            c.sd, c.d, c.e = dense.VARIANCES[outcome["family"]](mean) ** 0.5, slope(mean)[:, None] * c.x, c.mean - mean
        if estimate:
            values = {"qls": _quasi_least_squares, "likelihood": _likelihood}[estimate](clusters, working, values)
        for c in clusters:
            c.v = c.covariance if working is None else c.sd[:, None] * _matrix(working, values, c) * c.sd
            c.weighted = np.linalg.solve(c.v, c.d).T
        bread = np.linalg.inv(sum(c.weighted @ c.d for c in clusters))
        step = bread @ sum(c.weighted @ c.e for c in clusters)
        theta = theta + step
        if np.abs(step).max() < 1e-9:
            break
    else:
        raise AssertionError("The dense fit did not converge.")

    contrast = np.r_[np.zeros(len(theta) - len(weights or [1])), weights or [1]]
    variance = sum(contrast @ bread @ c.weighted @ c.covariance @ c.weighted.T @ bread @ contrast for c in clusters)
    fit = SimpleNamespace(effect=contrast @ theta, variance=variance, values=values, clusters=clusters)
    return SimpleNamespace(**vars(fit), contrast=contrast, bread=bread, working=working)


def sandwich(fit, power):
    """The mean of a sandwich under the working and the true model, its dof, and what a wrong mean adds to it."""
    rows = []
    for c in fit.clusters:
        rest = np.eye(len(c.e)) - c.d @ fit.bread @ c.weighted
        rows.append(fit.contrast @ fit.bread @ c.weighted @ linalg.fractional_matrix_power(rest, -power).real)
    d, v = np.vstack([c.d for c in fit.clusters]), linalg.block_diag(*(c.v for c in fit.clusters))
    terms = linalg.block_diag(*rows)
    g = terms @ (v - d @ fit.bread @ d.T) @ terms.T
    misfit = np.sum((terms @ np.concatenate([c.e for c in fit.clusters])) ** 2)
    of_outcomes = terms - terms @ d @ fit.bread @ np.hstack([c.weighted for c in fit.clusters])
    true_mean = np.trace(of_outcomes @ linalg.block_diag(*(c.covariance for c in fit.clusters)) @ of_outcomes.T)
    return SimpleNamespace(mean=np.trace(g), true_mean=true_mean, dof=np.trace(g) ** 2 / np.sum(g**2), misfit=misfit)


def small_sample_power(fit):
    """The mean of the BC1 and BC2 errors, on the degrees of freedom of BC1."""
    bc1, bc2 = sandwich(fit, 0.5), sandwich(fit, 1)
    shares = [each.mean / bc1.mean if fit.working is None else each.true_mean / fit.variance for each in (bc1, bc2)]
    ratio = np.mean(np.sqrt(np.array(shares) + np.array([bc1.misfit, bc2.misfit]) / fit.variance))
    return stats.t.cdf(abs(fit.effect) / fit.variance**0.5 - ratio * stats.t.isf(0.025, bc1.dof), bc1.dof)


def mixed_model_dof(fit, working):
    """Satterthwaite's rule for the model-based variance, from the expected information of REML."""
    x = np.vstack([c.x for c in fit.clusters])

    def covariance(values):
        return values[0] * linalg.block_diag(*(_matrix(working, values[1:], c) for c in fit.clusters))

    at = np.r_[1, fit.values]
    slopes = [covariance(at + 1e-20j * unit).imag * 1e20 for unit in np.eye(len(at))]
    solved = np.linalg.solve(covariance(at), x)
    bread = np.linalg.inv(x.T @ solved)
    projection, weights = np.linalg.inv(covariance(at)) - solved @ bread @ solved.T, solved @ bread @ fit.contrast
    information = [[np.sum((projection @ a) * (b @ projection)) / 2 for a in slopes] for b in slopes]
    gradient = np.array([weights @ slope @ weights for slope in slopes])
    return 2 * (fit.contrast @ bread @ fit.contrast) ** 2 / (gradient @ np.linalg.solve(information, gradient))
