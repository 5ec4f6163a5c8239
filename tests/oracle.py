"""Likelihoods in plain NumPy, and SciPy fits of them, that share no code with the library."""

import numpy as np
from scipy import linalg, optimize, special, stats


def log_twin(z, df):
    if df > 1e7:
        return stats.norm.logpdf(z)
    return log_generalized(z / np.sqrt(2), 2, df / 2) - np.log(2) / 2


def log_generalized(z, beta, gamma):
    if gamma == np.inf:
        return stats.gennorm.logpdf(z, beta)
    a, c = min(gamma, 1e7) / 2, 1 / beta
    log_mass = c * np.log(a) + special.gammaln(c) - np.log(special.poch(a, c))
    log_mass += np.log((2 * a + c) / (a + c) / beta)
    return -(2 * a + c) * np.arcsinh(np.abs(z) ** beta / (2 * a)) - log_mass


def log_p_and_r(z, df):
    s = z * z / df
    c = np.sqrt(1 + s * s)
    large = 2 * np.log(np.sqrt(c) + np.abs(z) / np.sqrt(df)) - np.log(2 * (c + s))
    small = -4 * np.arcsinh(s) - np.log(4) - large
    return np.where(z > 0, large, small), np.where(z > 0, small, large)


def log_jones_faddy(z, a, b):
    steps = np.array([1.5, 1, 0.5, 0])
    betas = special.betaln(a / 4 + steps, b / 4 + 1.5 - steps) + np.log([1, 3, 3, 1])
    log_p, log_r = log_p_and_r(z, a + b)
    constant = np.logaddexp.reduce(betas) + np.log(a + b) / 2 - 3.75 * np.log(2)
    return ((a + 0.5) * log_p + (b + 0.5) * log_r) / 4 - constant


def log_azzalini(z, df, phi):
    p, r = np.exp(log_p_and_r(z, df))
    return log_twin(z, df) + np.log((1 + phi) * p + (1 - phi) * r)


def log_two_piece(z, df, gamma):
    return log_twin(np.where(z < 0, z * gamma, z / gamma), df) - np.log((gamma + 1 / gamma) / 2)


LOG_DENSITY = {
    "twint": log_twin,
    "two_piece": log_two_piece,
    "jones_faddy": log_jones_faddy,
    "azzalini": log_azzalini,
    "generalized": log_generalized,
    "t": lambda z, df: stats.t.logpdf(z, df),
    "normal": stats.norm.logpdf,
}
# Search ranges of the shapes. A run that ends on a limit marked False found no regular maximum.
_TAIL, _SIDE = (0.1, False, 1e6, True), (0.05, False, 1e4, True)
RANGES = {
    "twint": [_TAIL],
    "two_piece": [_TAIL, (0.05, False, 20, False)],
    "jones_faddy": [_SIDE, _SIDE],
    "azzalini": [_TAIL, (-1, True, 1, True)],
    "generalized": [(1, False, 30, False), (0.02, False, 1e6, True)],
}


def loglik(family, y, *params):
    *shapes, loc, scale = params
    return np.sum(LOG_DENSITY[family]((y - loc) / scale, *shapes) - np.log(scale))


def climb(family, y, start):
    """The log-likelihood that L-BFGS-B reaches from a start, or -inf at no regular maximum."""
    ranges, centre, spread = RANGES[family], np.median(y), np.std(y)
    logged = np.array([r[0] > 0 for r in ranges] + [False, True])
    bounds = [np.log(r[::2]) if r[0] > 0 else r[::2] for r in ranges] + [(-50, 50), (-12, 3)]
    z = (y - centre) / spread

    def objective(theta):
        value = -loglik(family, z, *np.where(logged, np.exp(theta), theta)) / len(y)
        return value if np.isfinite(value) else 1e3

    start = np.array([*start[:-2], (start[-2] - centre) / spread, start[-1] / spread])
    with np.errstate(all="ignore"):
        first = np.clip(np.where(logged, np.log(start), start), *np.transpose(bounds))
        options = {"ftol": 1e-13, "gtol": 1e-7, "maxfun": 1500}
        end = optimize.minimize(objective, first, method="L-BFGS-B", bounds=bounds, options=options)
    low, high = (np.abs(end.x - limit) < 1e-3 for limit in np.transpose(bounds))
    allowed = np.array([r[1::2] for r in ranges] + [(False, False)] * 2)
    regular = not np.any((low & ~allowed[:, 0]) | (high & ~allowed[:, 1]))
    regular &= np.max(np.abs(end.jac[~(low | high)])) < 1e-3
    return -len(y) * (end.fun + np.log(spread)) if regular else -np.inf


def multistart(family, y, rng, starts=6):
    def shape(limits):
        low, high = max(limits[0], 0.4), min(limits[2], 25 if limits[3] else 4)
        return (
            rng.uniform(-1, 1) if limits[0] < 0 else np.exp(rng.uniform(np.log(low), np.log(high)))
        )

    spread = stats.iqr(y) / 1.35
    placings = zip(
        np.quantile(y, rng.uniform(0.15, 0.85, starts)), spread * rng.uniform(0.4, 1.4, starts)
    )
    return max(climb(family, y, [*map(shape, RANGES[family]), *placing]) for placing in placings)


def assorted_series(count, rng):
    """Normal, t, skewed and contaminated samples of 30 to 1,000 points."""
    series = []
    for k in range(count):
        n = int(np.exp(rng.uniform(np.log(30), np.log(1000))))
        y = rng.standard_t(rng.uniform(1.5, 8), n) if k % 4 == 1 else rng.normal(size=n)
        if k % 4 == 2:
            skewed = [np.exp(y * rng.uniform(0.2, 0.8)), rng.gamma(rng.uniform(2, 8), size=n)]
            skewed.append(stats.skewnorm.rvs(rng.uniform(1, 6), size=n, random_state=rng))
            y = rng.choice([-1, 1]) * skewed[k // 4 % 3]
        if k % 4 == 3:
            wild = rng.random(n) < rng.uniform(0.02, 0.2)
            y = np.where(wild, rng.uniform(-8, 8) + rng.uniform(0.5, 8) * y, y)
        series.append(y)
    return series


def elliptical_loglik(y, beta, gamma, loc, tril):
    """That of the multivariate generalised twin-t."""
    dim = y.shape[1]
    r = np.linalg.norm(linalg.solve_triangular(tril, (y - loc).T, lower=True), axis=0)
    return radial_loglik(r, dim, beta, gamma) - len(y) * np.log(np.diag(tril)).sum()


def radial_loglik(r, dim, beta, gamma):
    a, c = min(gamma, 1e9) / 2, dim / beta
    log_mass = c * np.log(a) + special.betaln(a, c) + np.log((2 * a + c) / (a + c) / beta)
    log_mass += dim / 2 * np.log(np.pi) - special.gammaln(dim / 2)
    return np.sum(-(2 * a + c) * np.arcsinh(r**beta / (2 * a)) - log_mass)


def reweighted_climb(y, rng, free_beta=False):
    """The log-likelihood that plain reweighting reaches from a random start, with beta <= 2."""
    count, dim = y.shape
    weights = rng.dirichlet(np.full(count, rng.choice([0.3, 3]))) * count
    if rng.random() < 0.5:  # from the rows nearest to one of them
        weights = 1e-3 + (stats.rankdata(np.abs(y - rng.choice(y)).sum(axis=1)) < 0.6 * count)
    point = np.log([2, rng.uniform(0.5, 15), 1])
    bounds = [np.log([0.5 if free_beta else 2, 2]), np.log([0.05, 1e5]), (-20, 20)]
    best = -np.inf
    for _ in range(300):
        loc = np.average(y, axis=0, weights=weights)
        tril = np.linalg.cholesky(np.cov(y.T, aweights=weights, bias=True))
        r = np.linalg.norm(linalg.solve_triangular(tril, (y - loc).T, lower=True), axis=0)

        def objective(point, r=r):
            beta, gamma, scale = np.exp(point)
            return dim * point[2] - radial_loglik(r / scale, dim, beta, gamma) / count

        point = optimize.minimize(objective, point, method="SLSQP", bounds=bounds, tol=1e-11).x
        beta, gamma, scale = np.exp(point)
        value = elliptical_loglik(y, beta, gamma, loc, scale * tril)
        if value < best + 1e-6:
            break
        best = value
        weights = r ** (beta - 2) / np.hypot(gamma, (r / scale) ** beta)
    return best


def assorted_clouds(count, rows, dim, rng):
    """Correlated normal, t, skewed and contaminated samples."""
    clouds = []
    for k in range(count):
        y = rng.normal(size=(rng.integers(rows // 4, rows), dim))
        if k % 4 == 1:
            df = rng.uniform(1.5, 8)
            y /= np.sqrt(rng.chisquare(df, (len(y), 1)) / df)
        if k % 4 == 2:
            y = np.exp(y * rng.uniform(0.2, 0.8))
        if k % 4 == 3:
            wild = rng.random((len(y), 1)) < rng.uniform(0.02, 0.3)
            y = np.where(wild, rng.uniform(-8, 8, dim) + rng.uniform(0.5, 8) * y, y)
        clouds.append(y @ (np.eye(dim) + 0.3 * rng.normal(size=(dim, dim))))
    return clouds
