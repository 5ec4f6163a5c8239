"""Likelihoods of censored, rounded and truncated rows in SciPy, with none of our code."""

import numpy as np
from scipy import optimize, special, stats

from tests import oracle


def incomplete_beta(a, b, x, rest):
    """Given 1 - x too, since x may have rounded to 1."""
    low = np.broadcast_to(x < 0.5, np.broadcast(a, b, x).shape)
    value = special.betainc(a, b, x, out=np.zeros(low.shape), where=low)
    return special.betaincc(b, a, rest, out=value, where=~low)


def generalized_cdf(z, beta, gamma):
    if gamma > 1e6:
        return stats.gennorm.cdf(z, beta)
    a, c = gamma / 2, 1 / beta
    t = np.arcsinh(np.abs(z) ** beta / gamma)
    q, rest = np.exp(-2 * t), -np.expm1(-2 * t)
    first, second = (incomplete_beta(own, c, q, rest) for own in (a, a + 1))
    tail = ((a + c) * first + a * second) / (2 * a + c) / 2
    return np.where(z < 0, tail, 1 - tail)


def twin_cdf(z, df):
    return generalized_cdf(z / np.sqrt(2), 2, df / 2)


def two_piece_cdf(z, df, gamma):
    left = 1 / (1 + gamma**2)
    tail = 2 * twin_cdf(np.where(z < 0, z * gamma, -z / gamma), df)
    return np.where(z < 0, left * tail, 1 - (1 - left) * tail)


def beta_mixture_cdf(z, df, first, second):
    steps = np.array([1.5, 1, 0.5, 0])[:, None]
    log_weights = special.betaln(first + steps, second + 1.5 - steps) + np.log([[1], [3], [3], [1]])
    p, rest = np.exp(oracle.log_p_and_r(np.clip(z, -1e30, 1e30), df))
    parts = incomplete_beta(first + steps, second + 1.5 - steps, p, rest)
    return np.sum(special.softmax(log_weights) * parts, axis=0)


def azzalini_cdf(z, df, phi):
    right = beta_mixture_cdf(z, df, df / 8 + 1, df / 8)
    return (1 + phi) / 2 * right + (1 - phi) / 2 * beta_mixture_cdf(z, df, df / 8, df / 8 + 1)


CDF = {
    "twint": twin_cdf,
    "two_piece": two_piece_cdf,
    "jones_faddy": lambda z, a, b: beta_mixture_cdf(z, a + b, a / 4, b / 4),
    "azzalini": azzalini_cdf,
    "generalized": generalized_cdf,
    "t": lambda z, df: special.stdtr(df, z),
    "normal": special.ndtr,
}


def interpolated_quantiles(family, p, shapes):
    """Good to five digits, which is enough for draws, and leaves nothing to compile."""
    grid = np.linspace(-20, 20, 20_001)
    return np.sinh(np.interp(p, CDF[family](np.sinh(grid), *shapes), grid))


def row_logliks(family, y, shapes, loc, scale, **measured):
    if family == "azzalini" and abs(shapes[1]) > 1:
        return np.full(y.shape, np.nan)
    scale = scale * measured.get("sigma", 1)
    side, step = (measured.get(name, 0) + 0 * y for name in ("censored", "resolution"))
    low, high = measured.get("truncation", (None, None))
    low = np.full(y.shape, -np.inf if low is None else low)
    high = np.full(y.shape, np.inf if high is None else high)

    def log_mass(below, above):
        ends, places = np.unique((np.stack([below, above]) - loc) / scale, return_inverse=True)
        return np.log(np.diff(CDF[family](ends, *shapes)[places], axis=0)[0])

    below = np.select([side < 0, side > 0], [low, y], np.maximum(y - step / 2, low))
    above = np.select([side < 0, side > 0], [y, high], np.minimum(y + step / 2, high))
    is_exact = (side == 0) & (step == 0)
    with np.errstate(all="ignore"):
        exact = oracle.LOG_DENSITY[family]((y - loc) / scale, *shapes) - np.log(scale)
        inexact = log_mass(np.where(is_exact, -np.inf, below), np.where(is_exact, np.inf, above))
        return np.where(is_exact, exact, inexact) - log_mass(low, high)


def best_from(loglik, *starts):
    """The highest value that the simplex method finds."""

    def objective(point):
        with np.errstate(all="ignore"):
            value = loglik(point)
        return -value if np.isfinite(value) else np.inf

    options = {"fatol": 1e-6, "xatol": 1e-3, "maxfev": 250}
    ends = [optimize.minimize(objective, x, method="Nelder-Mead", options=options) for x in starts]
    return -min(end.fun for end in ends)
