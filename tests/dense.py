"""The paper's formulas with dense matrices in NumPy, as an independent check on the engine."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag


def indicators(codes, count, covariates=None):
    """Z, with each group's columns side by side."""
    member = np.eye(count)[codes]
    if covariates is None:
        return member
    return (member[:, :, None] * covariates[:, None]).reshape(len(codes), -1)


def cubic_kernel(a, b):
    """The integral of (a - u)+ (b - u)+ over u >= 0, for each pair."""
    low = np.minimum.outer(a, b)
    high = np.maximum.outer(a, b)
    return low**2 * high / 2 - low**3 / 6


def anova_kernel(a, b):
    """The cubic kernel on [0, 1] whose functions have mean zero and f(0) = f(1)."""

    def k2(t):
        return ((t - 0.5) ** 2 - 1 / 12) / 2

    gap = np.abs(np.subtract.outer(a, b)) - 0.5
    return np.outer(k2(a), k2(b)) - (gap**4 - gap**2 / 2 + 7 / 240) / 24


def natural_spline(x, knots):
    """R and Q for the natural cubic splines on `knots`, from scipy's interpolants."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    columns = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
    nodes, weights = np.polynomial.legendre.leggauss(2)
    gaps = np.diff(knots)[:, None]
    curvature = spline((knots[:-1, None] + gaps * (nodes + 1) / 2).ravel(), 2)
    return columns, curvature.T @ (curvature * (gaps * weights / 2).reshape(-1, 1))


class Dense(NamedTuple):
    matrix: np.ndarray  # A of (2.5)
    fitted: np.ndarray
    eta: np.ndarray
    effects: np.ndarray
    edf: float
    rss: float
    sigma2: float
    covariance: np.ndarray  # of all coefficients, over sigma2

    def gcv(self, alpha=1.4):
        n = len(self.fitted)
        return self.rss / n / (1 - alpha * self.edf / n) ** 2


def solve(y, r, penalty, z=None, sigma=None, weights=None):
    """(2.3) to (2.5). `penalty` is n lambda Q."""
    z = np.zeros((len(y), 0)) if z is None else z
    weights = np.ones(len(y)) if weights is None else weights
    x = np.hstack([r, z])
    normal = x.T @ (x * weights[:, None])
    normal += block_diag(penalty, np.zeros((0, 0)) if sigma is None else sigma)
    unit = np.where(np.diag(normal) > 0, np.diag(normal), 1) ** -0.5
    covariance = unit[:, None] * np.linalg.pinv(normal * unit * unit[:, None], 1e-13) * unit
    coefficients = covariance @ x.T @ (weights * y)
    matrix = x @ covariance @ x.T * weights
    fitted = x @ coefficients
    q = r.shape[1]
    rss = weights @ (y - fitted) ** 2
    edf = np.trace(matrix)
    eta = r @ coefficients[:q]
    return Dense(matrix, fitted, eta, coefficients[q:], edf, rss, rss / (len(y) - edf), covariance)


def by_kernel(y, null, covariance):
    """The fit with unpenalised columns `null` and prior `covariance` for the rest: A and REML."""
    n, m = null.shape
    contrasts = np.linalg.svd(null)[0][:, m:]
    inner = contrasts.T @ (np.eye(n) + covariance) @ contrasts
    residual_maker = contrasts @ np.linalg.solve(inner, contrasts.T)
    n_contrasts = n - m
    reml = n_contrasts * (np.log(2 * np.pi * y @ residual_maker @ y / n_contrasts) + 1)
    return np.eye(n) - residual_maker, reml + np.linalg.slogdet(inner)[1]


def grouped_data(seed, n=60, groups=7, decimals=2):
    """x with ties, unbalanced groups, and a response."""
    rng = np.random.default_rng(seed)
    x = rng.random(n).round(decimals) * 3 + 1
    codes = np.r_[np.arange(groups), rng.choice(groups, n - groups, p=rng.dirichlet([2] * groups))]
    y = np.sin(2 * x) + 0.5 * rng.normal(size=groups)[codes] + 0.3 * rng.normal(size=n)
    return x, codes, y


def noise_covariance(t, codes, phi, sd=1.0):
    """W: `phi^|s - t|` within a series, between rows with these standard deviations."""
    sd = np.broadcast_to(sd, len(t))
    together = np.equal.outer(codes, codes)
    gaps = np.abs(np.subtract.outer(t, t)) * together
    return np.outer(sd, sd) * together * phi ** (gaps if phi >= 0 else gaps.round())


def spline_prior(x, knots):
    """The covariance of the natural spline with mean zero and equal ends, for roughness one."""
    from scipy.interpolate import CubicSpline
    from scipy.linalg import null_space

    units = np.eye(len(knots))
    mean = CubicSpline(knots, units, bc_type="natural").integrate(knots[0], knots[-1])
    allowed = null_space(np.stack([mean, units[0] - units[-1]]))
    columns, penalty = natural_spline(x, knots)
    return columns @ allowed @ np.linalg.solve(allowed.T @ penalty @ allowed, (columns @ allowed).T)


def orthogonal_to(lines, columns, weights=1.0):
    """The columns, less their weighted least squares fit on `lines`."""
    scale = np.sqrt(weights * np.ones(len(lines)))[:, None]
    return columns - lines @ np.linalg.lstsq(lines * scale, columns * scale)[0]


class Marginal(NamedTuple):
    matrix: np.ndarray
    fitted: np.ndarray
    edf: float
    rss: float
    sigma2: float
    reml: float
    gcv: float  # the form for a noise model
    variances: np.ndarray  # posterior, of the fitted values, over sigma2


def marginal(y, null, prior, noise, weights=1.0, alpha=1.4):
    """The fit from the covariance of y, `sigma2 (prior + noise)`. `noise` has the `weights`."""
    n, m = null.shape
    inverse = np.linalg.inv(prior + noise)
    gram = null.T @ inverse @ null
    precision = inverse - inverse @ null @ np.linalg.solve(gram, null.T @ inverse)
    matrix = np.eye(n) - noise @ precision
    errors = noise @ precision @ y
    edf = np.trace(matrix)
    rss = errors @ np.linalg.solve(noise, errors)
    logs = [np.linalg.slogdet(a)[1] for a in (prior + noise, gram, null.T * weights @ null, noise)]
    reml = (n - m) * (np.log(2 * np.pi * y @ precision @ y / (n - m)) + 1) + logs[0] + logs[1]
    gcv = np.log(rss / n) + logs[3] / n + 2 * alpha * edf / (n - edf)
    variances = np.diag(matrix @ noise)
    return Marginal(matrix, y - errors, edf, rss, rss / (n - edf), reml - logs[2], gcv, variances)


def serial_data(seed, groups=9, steps=8, phi=0.6, spacing="uneven"):
    """Shuffled visits, AR(1) noise whose sd differs by arm, and a curve for each group."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), steps)
    n = groups * steps
    gaps = {"equal": np.ones(n), "whole": rng.integers(1, 4, n), "uneven": rng.uniform(0.2, 2, n)}
    t = gaps[spacing].reshape(groups, steps).cumsum(1).ravel() * 1.0
    arm = g % 3
    noise = np.linalg.cholesky(noise_covariance(t, g, phi, 0.2 + 0.1 * arm)) @ rng.normal(size=n)
    group_curves = rng.normal(size=(3, groups))[:, g] * [
        1 + 0 * t,
        t / steps,
        np.sin(3 * t / steps),
    ]
    y = np.sin(5 * t / t.max()) + 0.5 * group_curves.sum(0) + noise
    data = {"y": y, "t": t, "g": g, "arm": arm, "z": rng.normal(size=n), "w": rng.uniform(1, 3, n)}
    order = rng.permutation(n)
    return {name: column[order] for name, column in data.items()}


def family_terms(family, y, eta, dispersion=1.0, weights=1.0, trials=1.0):
    """Each row's log density from SciPy; its slope and minus its curvature in eta, by hand."""
    from scipy import special, stats

    mean = np.exp(eta)
    if family == "gamma":  # its weights divide the dispersion
        shape = weights / dispersion
        density = stats.gamma.logpdf(y, shape, scale=mean / shape)
        return density, shape * (y / mean - 1), shape * y / mean
    if family == "poisson":
        density = stats.poisson.logpmf(y, mean)
        slope = y - mean
        information = mean
    elif family == "negative_binomial":
        inflation = 1 + dispersion * mean  # the variance over the mean
        density = stats.nbinom.logpmf(y, 1 / dispersion, 1 / inflation)
        slope = (y - mean) / inflation
        information = mean * (1 + dispersion * y) / inflation**2
    else:
        logistic = special.expit(eta)
        p, p_slope, ratio = {  # the probability, its slope, and its curvature over that slope
            "logit": (logistic, logistic * (1 - logistic), 1 - 2 * logistic),
            "probit": (special.ndtr(eta), stats.norm.pdf(eta), -eta),
            "cloglog": (-np.expm1(-mean), np.exp(eta - mean), 1 - mean),
        }[family]
        slope_in_p = y / p - (trials - y) / (1 - p)
        information_in_p = y / p**2 + (trials - y) / (1 - p) ** 2
        density = stats.binom.logpmf(y, trials, p)
        slope = slope_in_p * p_slope
        information = (information_in_p * p_slope - slope_in_p * ratio) * p_slope
    return weights * density, weights * slope, weights * information


class Laplace(NamedTuple):
    score: float  # minus twice the log likelihood, for the unpenalised columns as they are given
    eta: np.ndarray
    free: np.ndarray
    variances: np.ndarray  # posterior, of eta
    edf: float


def laplace(terms, null, root, offset=0.0, held=None):
    """Laplace's approximation for `eta = offset + null a + root v`, with v standard normal.

    `terms(eta)` is as `family_terms`. It integrates over a too, unless that is `held`.
    """
    n_integrated = null.shape[1] * (held is None)
    x = np.hstack([null[:, :n_integrated], root])
    if held is not None:
        offset = offset + null @ held
    prior = 1.0 * (np.arange(x.shape[1]) >= n_integrated)
    mode = np.zeros(x.shape[1])
    for _ in range(60):
        density, slopes, weights = terms(offset + x @ mode)
        hessian = x.T * weights @ x + np.diag(prior)
        step = np.linalg.solve(hessian, x.T @ slopes - prior * mode)
        mode += step / max(abs(x @ step).max(), 1)
        if abs(x @ step).max() < 1e-11:
            break
    score = prior @ mode**2 - 2 * density.sum() + np.linalg.slogdet(hessian)[1]
    variances = (x @ np.linalg.inv(hessian) * x).sum(1)
    score -= n_integrated * np.log(2 * np.pi)
    return Laplace(score, offset + x @ mode, mode[:n_integrated], variances, variances @ weights)


def root_of(covariance):
    """A matrix F of full column rank with `F F' = covariance`."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-12 * values[-1]
    return vectors[:, kept] * values[kept] ** 0.5


def family_data(seed, n=180, groups=18):
    """One eta, and a response of each family. Groups g nest in `site`, and cross `rater`."""
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    z = rng.normal(size=n)
    g = np.arange(n) % groups
    rater = rng.integers(0, 5, n)
    group_effects = rng.normal(0, 0.6, (2, groups))[:, g] * [1 + 0 * z, z / 2]
    eta = np.sin(6 * x) + z / 3 + group_effects.sum(0) + rng.normal(0, 0.5, 5)[rater]
    trials = rng.integers(1, 9, n)
    time = rng.uniform(0.5, 2, n)
    return {
        "binary": eta > rng.logistic(size=n),
        "successes": rng.binomial(trials, 1 / (1 + np.exp(-eta))),
        "count": rng.poisson(time * np.exp(1 + eta)),
        "clumped": rng.poisson(np.exp(1 + eta) * rng.gamma(2, 0.5, n)),
        "amount": np.exp(eta) * rng.gamma(8, 1 / 8, n),
        **{"x": x, "z": z, "g": g, "site": g // 3, "rater": rater, "trials": trials, "time": time},
        **{"arm": np.array([*"abc"])[g % 3], "w": rng.uniform(0.5, 2, n)},
    }
