"""GARCH fits against a loop of the arch package."""

from collections.abc import Iterator

import numpy as np
from timing import Row, race

import twint_jax

SERIES, POINTS, SUBSET = 1000, 2000, 25


def market(count: int = SERIES, length: int = POINTS) -> np.ndarray:
    """Daily returns in per cent, with t innovations and parameters like those of shares."""
    rng = np.random.default_rng(0)
    df = rng.uniform(4, 10, count)
    alpha = rng.uniform(0.03, 0.12, count)
    beta = rng.uniform(0.95, 0.995, count) - alpha
    variance = rng.uniform(1, 4, count)
    omega = variance * (1 - alpha - beta)
    returns = np.empty((count, length))
    for t in range(length):
        shock = np.sqrt(variance * (df - 2) / df) * rng.standard_t(df)
        returns[:, t] = 0.03 + shock
        variance = omega + alpha * shock**2 + beta * variance
    return returns


def rows() -> Iterator[Row]:
    from arch import arch_model

    data = market()

    def loop():
        fits = [arch_model(y, dist="t").fit(disp="off") for y in data[:SUBSET]]
        return [(fit.loglikelihood, fit.std_err) for fit in fits]

    calls = {
        name: lambda name=name: twint_jax.garch(data, name).to_frame() for name in ("t", "twint")
    }
    seconds, answers = race(calls | {"arch": loop}, rounds=5)
    theirs = np.array([loglik for loglik, _ in answers["arch"]])
    assert np.all(answers["t"].loglik[:SUBSET] > theirs - 1e-4)
    for name in calls:
        assert answers[name].converged.all()
        work = f"`garch`, 1,000 x 2,000, {name} innovations"
        yield Row(work, "loop of arch", seconds[name], seconds["arch"] * SERIES / SUBSET, 30)
