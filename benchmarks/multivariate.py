"""Multivariate fits against the same reweighting written in NumPy."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, optimize, special
from timing import Row, assert_close, race

import twint_jax


def _mean_log_density(squares: np.ndarray, dim: int, df: float) -> float:
    a, c = df / 4, dim / 2
    log_mass = c * np.log(np.pi * df / 2) - special.gammaln(c) + special.betaln(a, c)
    log_mass += np.log((2 * a + c) / (2 * a + 2 * c))
    return -(df + dim) / 2 * np.mean(np.arcsinh(squares / df)) - log_mass


def numpy_fit(y: np.ndarray) -> float:
    """The log-likelihood. Each round reweights, then finds df and a scale from the distances."""
    count, dim = y.shape
    weights = np.ones(count)
    point = np.array([np.log(4.0), 0.0])
    loglik = -np.inf
    while True:
        offset = y - weights @ y / weights.sum()
        scaled = offset * np.sqrt(weights / count)[:, None]
        root = np.linalg.cholesky(scaled.T @ scaled)
        squares = np.sum(linalg.solve_triangular(root, offset.T, lower=True) ** 2, axis=0)

        def loss(point, squares=squares):
            df, factor = np.exp(point)
            return dim / 2 * point[1] - _mean_log_density(squares / factor, dim, df)

        best = optimize.minimize(loss, [point[0], 0.0], method="L-BFGS-B", tol=1e-12)
        point = best.x
        last, loglik = loglik, -count * (best.fun + np.log(np.diag(root)).sum())
        if loglik - last < 1e-5:
            return loglik
        df, factor = np.exp(point)
        weights = (df + dim) / np.hypot(df, squares / factor)


def rows() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    for count, dim in ((1000, 50), (5000, 500)):
        normal = rng.normal(size=(count, dim)) + rng.normal(size=(count, 1))
        y = normal / np.sqrt(rng.chisquare(4, (count, 1)) / 4)
        calls = {
            "ours": lambda y=y: twint_jax.fit(y, "multivariate").loglik,
            "numpy": lambda y=y: numpy_fit(y),
        }
        seconds, answers = race(calls, rounds=5)
        assert_close(*answers.values(), atol=1e-3, rtol=0)
        work = f"`multivariate` fit, {count:,} x {dim}"
        yield Row(work, "reweighting in NumPy", *seconds.values(), 1.5, at_most=True)
