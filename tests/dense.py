"""Li (2020) written out literally, with an NT x NT matrix for each cluster. It shares no code with swjax."""

from types import SimpleNamespace

import numpy as np
from scipy import linalg, optimize, special

STARTS = {
    "proportional_decay": [0.02, 0.3],
    "block_exchangeable": [0.03, 0.02, 0.2],
    "exponential_decay": [0.05, 0.6],
    "nested_exchangeable": [0.03, 0.02],
    "exchangeable": [0.02],
    "independence": [],
}
LINKS = {
    "identity": (lambda m: m, lambda eta: eta, np.ones_like),
    "log": (np.log, np.exp, lambda m: m),
    "logit": (special.logit, special.expit, lambda m: m * (1 - m)),
}
VARIANCES = {
    "gaussian": np.ones_like,
    "binomial": lambda m: m * (1 - m),
    "poisson": lambda m: m,
    "negative_binomial": lambda m: m,
}


def correlation_matrix(structure, values, person, time):
    """Entry by entry, from each structure's definition."""
    same_person, lag = person[:, None] == person, np.abs(time[:, None] - time)
    match structure, list(values):
        case "proportional_decay", [tau, rho]:
            entries = np.where(same_person, 1, tau) * rho**lag
        case "proportional_decay", [tau, rho, own_rho]:
            entries = tau * rho**lag + same_person * (1 - tau) * own_rho**lag
        case "block_exchangeable", [tau, between, within]:
            entries = np.where(lag == 0, tau, np.where(same_person, within, between))
        case "exponential_decay", [tau, rho]:
            entries = tau * rho**lag
        case "nested_exchangeable", [tau, between]:
            entries = np.where(lag == 0, tau, between)
        case "exchangeable", [tau]:
            entries = np.full(lag.shape, tau)
        case "independence", []:
            entries = np.zeros(lag.shape)
    return np.where(np.eye(len(lag), dtype=bool), 1, entries)


def _root_of_gradient(function, start):
    """`function(alpha, x)` is differentiated in alpha by a complex step, and solved for x."""
    steps = 1e-20j * np.eye(len(start))
    return optimize.fsolve(
        lambda x: [function(step, x).imag * 1e20 for step in steps], start, xtol=1e-12, full_output=True
    )[0]


def _without_negative_components(structure, values):
    """Each variance component, and each decay rate, is raised to 0."""
    values = np.maximum(values, 0)
    if structure in ("nested_exchangeable", "block_exchangeable"):
        values[1] = min(values[:2])
        values[2:] = np.maximum(values[2:], values[1])
    return values


def _without_null_directions(matrix):
    """An eigenvalue of 0 becomes 1, so that a direction of leverage 1 is left unadjusted."""
    right, left = linalg.null_space(matrix, 1e-9), linalg.null_space(matrix.T, 1e-9)
    return matrix + right @ np.linalg.solve(left.T @ right, left.T) if right.size else matrix


def natural_spline(times, df):
    """From truncated powers, in the basis whose coefficients are the values at the equally spaced knots."""
    knots = np.linspace(min(times), max(times), df + 1)

    def powers(x):
        cubes = np.maximum(x[:, None] - knots, 0) ** 3
        d = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
        return np.column_stack([np.ones(len(x)), x, d[:, :-1] - d[:, -1:]])

    return powers(np.asarray(times, float)) @ np.linalg.inv(powers(knots))


def trend_basis(times, degree):
    """`degree` is None for period effects, a polynomial's, or a spline."""
    if hasattr(degree, "df"):
        return np.column_stack([np.ones(len(times)), natural_spline(times, degree.df)[:, 1:]])
    return np.eye(len(times)) if degree is None else np.vander(times - times[0], degree + 1, increasing=True)


def exposure_columns(data, pool_after=np.inf):
    """The treatment at each exposure time, for periods that are numbered by the calendar."""
    cells = data.groupby(["cluster", "period"])["treatment"].max().reset_index()
    begins = (cells["treatment"] > 0) & ~(cells.groupby("cluster")["treatment"].shift() > 0)
    cells["start"] = cells["period"].where(begins).groupby(cells["cluster"]).ffill().where(cells["treatment"] > 0)
    start = data[["cluster", "period"]].merge(cells, how="left")["start"].set_axis(data.index)
    exposure = np.minimum(data["period"] - start + 1, pool_after)
    return {f"exposure {k}": data["treatment"] * (exposure == k) for k in range(1, int(exposure.max()) + 1)}


def fit(
    data,
    structure,
    method="maqls",
    family="gaussian",
    link="identity",
    covariates=(),
    zeta=0.75,
    times=None,
    *,
    treatment=("treatment",),
    degree=None,
    offset=None,
    nonnegative=False,
    fixed=None,
    start=None,
    overdispersion=0,
):
    """`treatment` and `offset` name columns, `degree` is the trend's, and `fixed` maps positions to values.

    `start` holds the correlations of both stages, where the equations may have several roots.
    """
    periods = np.sort(data["period"].unique())
    times = np.arange(len(periods)) if times is None else np.asarray(times)
    trend = trend_basis(times, degree)
    to_link, to_mean, slope = LINKS[link]
    clusters = [
        SimpleNamespace(
            y=rows["y"].to_numpy(float),
            x=np.column_stack([trend[np.searchsorted(periods, rows["period"])], rows[[*treatment, *covariates]]]) * 1.0,
            offset=0 if offset is None else rows[offset].to_numpy(),
            period=np.searchsorted(periods, rows["period"]),
            who=(rows["individual"].to_numpy(), times[np.searchsorted(periods, rows["period"])]),
        )
        for _, rows in data.groupby("cluster")
    ]
    fixed = fixed or {}
    free = [k for k in range(len(STARTS[structure])) if k not in fixed]

    def whole(values):
        return np.array([fixed[k] if k in fixed else values[free.index(k)] for k in range(len(STARTS[structure]))])

    def matrix(values, c):
        return correlation_matrix(structure, whole(values), *c.who)

    def objective(values):
        return sum(c.r @ np.linalg.solve(matrix(values, c), c.adjusted) for c in clusters)

    theta = np.zeros(clusters[0].x.shape[1])
    theta[: len(periods) if degree is None else 1] = to_link(data["y"].mean())
    alpha, gamma = np.array(start or [STARTS[structure]] * 2)[:, free]
    waiting = 20 if start else 2  # Passes for the mean alone. A given start must not be lost meanwhile.
    for iteration in range(300):
        for c in clusters:
            mean = to_mean(c.x @ theta + c.offset)
            c.sd, c.slope, c.e = np.sqrt(VARIANCES[family](mean) + overdispersion * mean**2), slope(mean), c.y - mean
            c.d, c.v = c.slope[:, None] * c.x, c.sd[:, None] * matrix(gamma, c) * c.sd
            c.weighted = c.d.T @ np.linalg.inv(c.v)
        bread = np.linalg.inv(sum(c.weighted @ c.d for c in clusters))
        step = bread @ sum(c.weighted @ c.e for c in clusters)
        theta, before = theta + step, gamma
        for c in clusters:
            c.rest = _without_null_directions(np.eye(len(c.y)) - c.d @ bread @ c.weighted)
            c.r, c.adjusted = c.e / c.sd, (np.linalg.solve(c.rest, c.e) if method == "maqls" else c.e) / c.sd
        if len(alpha) and iteration > waiting:
            if (
                iteration == 3 and "exponential" in structure and not start
            ):  # A root of the gradient need not be the minimum.
                alpha = optimize.minimize(objective, alpha, bounds=[[(0.001, 0.5), (-0.9, 0.9)][k] for k in free]).x
            alpha = _root_of_gradient(lambda h, a: objective(a + h), alpha)
            gamma = _root_of_gradient(
                lambda h, g, a=alpha: sum(np.trace(np.linalg.solve(matrix(a + h, c), matrix(g, c))) for c in clusters),
                gamma if start else 2 * alpha if structure != "exponential_decay" else alpha,
            )
            gamma = _without_negative_components(structure, whole(gamma))[free] if nonnegative else gamma
            gamma = (gamma + before) / 2 if start else gamma  # Whole steps can circle a root for ever.
        if iteration > waiting + 1 and np.abs(np.r_[step, gamma - before]).max() < 1e-11:
            break
    else:
        raise AssertionError("The dense fit did not converge.")

    dispersion = sum(c.r @ c.adjusted for c in clusters) / (len(data) - len(theta)) if family == "gaussian" else 1.0
    for c in clusters:
        c.root_corrected = c.weighted @ np.linalg.inv(linalg.sqrtm(c.rest).real)
    scores = {
        "bc0": [c.weighted @ c.e for c in clusters],
        "bc1": [c.root_corrected @ c.e for c in clusters],
        "bc2": [c.weighted @ np.linalg.solve(c.rest, c.e) for c in clusters],
        "bc3": [c.weighted @ c.e / np.sqrt(1 - np.minimum(zeta, np.diag(c.weighted @ c.d @ bread))) for c in clusters],
    }
    covariances = {"mb": dispersion * bread}
    covariances |= {name: bread @ np.transpose(rows) @ rows @ bread for name, rows in scores.items()}
    return SimpleNamespace(
        coefficients=theta,
        correlation=whole(gamma),
        first_stage=whole(alpha),
        dispersion=dispersion,
        pearson=sum(c.r @ c.adjusted for c in clusters) / (len(data) - len(theta)),
        errors={name: np.sqrt(np.diag(covariance)) for name, covariance in covariances.items()},
        covariances=covariances,
        clusters=clusters,
        bread=bread,
    )


def satterthwaite(fitted, contrasts):
    """Bell and McCaffrey's rule for the sum of the BC1 variances of some contrasts, with one matrix over all rows."""
    d, weighted = np.vstack([c.d for c in fitted.clusters]), np.hstack([c.weighted for c in fitted.clusters])
    residual_maker = np.eye(len(d)) - d @ fitted.bread @ weighted
    terms = linalg.block_diag(*(np.atleast_2d(contrasts) @ fitted.bread @ c.root_corrected for c in fitted.clusters))
    covariance = (
        terms @ residual_maker @ linalg.block_diag(*(c.v for c in fitted.clusters)) @ residual_maker.T @ terms.T
    )
    return np.trace(covariance) ** 2 / np.sum(covariance**2)


def restricted_deviance(fitted):
    """Of a Gaussian fit, with its dispersion profiled out."""
    squares = sum(c.e @ np.linalg.solve(c.v, c.e) for c in fitted.clusters)
    determinants = sum(np.linalg.slogdet(c.v)[1] for c in fitted.clusters) - np.linalg.slogdet(fitted.bread)[1]
    return determinants + (sum(len(c.e) for c in fitted.clusters) - len(fitted.bread)) * np.log(squares)


def cic(fitted):
    independent = sum((c.d.T / c.sd**2) @ c.d for c in fitted.clusters) / fitted.dispersion
    return np.trace(independent @ fitted.covariances["bc0"])


def score_statistic(null_fit, columns, weights):
    """One scoring step from a fit without treatment, over its model-based error. `columns` is (I, T, k)."""
    information = score = 0
    for c, own in zip(null_fit.clusters, columns, strict=True):
        d = np.column_stack([c.d, c.slope[:, None] * own[c.period]])
        solved = np.linalg.solve(c.v, d)
        information, score = information + d.T @ solved, score + solved.T @ c.e
    contrast = np.r_[np.zeros(len(null_fit.coefficients)), weights]
    direction = np.linalg.solve(information, contrast)
    return direction @ score / np.sqrt(direction @ contrast)


def planned_variance(trial, cells=None, working=None):
    """The sandwich variance of the effect, person by person. `cells[i]` lists cluster i's (person, period) pairs."""
    design, outcome = trial.design, trial.outcome.to_dict()
    to_link, to_mean, slope = LINKS[outcome["link"]]
    theta = np.r_[to_link(np.broadcast_to(outcome["control_mean"], design.periods)), outcome["effect"]]
    if cells is None:
        cells = [[(j, t) for t, n in enumerate(row) for j in range(int(n))] for row in design.cell_sizes]
    information = meat = 0
    for schedule, pairs in zip(design.schedule, cells, strict=True):
        person, period = np.array(pairs).T
        x = np.column_stack([np.eye(design.periods)[period], schedule[period]])
        mean = to_mean(x @ theta)
        z = x * (slope(mean) / np.sqrt(VARIANCES[outcome["family"]](mean)))[:, None]
        true, assumed = (
            correlation_matrix(c.to_dict()["structure"], c.parameters.values(), person, period)
            for c in (trial.correlation, working or trial.correlation)
        )
        solved = np.linalg.solve(assumed, z)
        information, meat = information + z.T @ solved, meat + solved.T @ true @ solved
    bread = np.linalg.pinv(information)[-1]
    return bread @ meat @ bread * outcome.get("dispersion", outcome.get("sd", 1) ** 2)
