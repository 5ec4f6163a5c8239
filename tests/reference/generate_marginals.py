"""Write marginals.csv with mpmath:  python tests/reference/generate_marginals.py

A coordinate is R U, so each function is an expectation over the distance R. The library integrates
over another variable, and shares no code with this.
"""

import csv
from pathlib import Path

import mpmath as mp

mp.mp.dps = 25

# (dimension, beta, gamma, points). The twin-t has no beta, and its df in place of gamma.
CASES = [
    (2, None, 0.05, (0.3, 1e30)),
    (2, None, 1.01, (0.01, 40)),
    (2, None, 4, (1e-6, 1, 1e60)),
    (2, None, 300, (2, 30)),
    (10, None, mp.inf, (0.5, 30)),
    (10, None, 2.5, (0.2, 5, 1e6)),
    (10, None, 0.5, (1, 1e4)),
    (1000, None, 3.5, (0.1, 3)),
    (1000, None, 1.5, (0.02, 1, 1e3)),
    (1000, None, 5e4, (2.5, 12)),
    (2, 0.15, 40, (1e3, 1e12)),
    (2, 0.5, mp.inf, (0.01, 2e3)),
    (2, 100, 0.03, (0.5, 0.99, 3)),
    (2, 1, 1.5, (0.7, 1e5)),
    (2, 30, mp.inf, (0.3, 1.1)),
    (2, 8, 0.7, (0.1, 0.9, 20)),
    (300, 0.8, 6, (30, 1e4)),
    (300, 3, 1e3, (0.3, 2)),
    (300, 1.1, 2, (1, 50)),
]


def log_distance_density(dim, beta, gamma):
    """That of log R, as a function."""
    power, factor, gamma = (2, mp.mpf(1) / 2, gamma / 2) if beta is None else (beta, 1, gamma)
    c = mp.mpf(dim) / power
    if gamma == mp.inf:
        log_mass = mp.loggamma(c)
    else:
        a = mp.mpf(gamma) / 2
        log_mass = c * mp.log(a) + mp.log((mp.beta(a, c) + mp.beta(a + 1, c)) / 2)

    def log_density(log_r):
        w = factor * mp.exp(power * log_r)
        log_kernel = -w if gamma == mp.inf else -(gamma + c) * mp.asinh(w / gamma)
        return mp.log(power) + c * mp.log(w) + log_kernel - log_mass

    return log_density


def expectation(log_density, x, given_cosine):
    """E[f(u, 1 - u^2); R > x] for u = x / R, in pieces that follow the integrand's peak."""

    def integrand(v):  # log(R / x) = exp(v)
        excess = mp.exp(v)
        height = log_density(mp.log(x) + excess)
        if height < -1e5:
            return mp.mpf(0)
        return excess * mp.exp(height) * given_cosine(mp.exp(-excess), -mp.expm1(-2 * excess))

    grid = [mp.mpf(k) / 8 for k in range(-80, 81)]
    peak = max(grid, key=integrand)
    size = integrand(peak)
    offsets = [0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.5, 3, 6, 12]
    edges = sorted(peak + side * offset for offset in offsets for side in (-1, 1))
    edges = [peak - 80, peak - 30, *edges]
    value, error = mp.quad(
        lambda v: integrand(v) / size, edges, method="gauss-legendre", error=True
    )
    assert error < 1e-13 * value
    return value * size


def values(dim, beta, gamma, x):
    """The density at x, P(X > x), and E[X | X > x]."""
    log_density = log_distance_density(dim, beta, gamma)
    half = mp.mpf(dim - 1) / 2
    sphere = mp.beta(half, 0.5)
    pdf = expectation(log_density, x, lambda u, rest: u * rest ** (half - 1)) / sphere / x
    tail = expectation(log_density, x, lambda u, rest: mp.betainc(half, 0.5, 0, rest)) / sphere / 2
    if (gamma if beta is None else beta * gamma) <= 1:
        return pdf, tail, mp.inf
    partial_mean = expectation(log_density, x, lambda u, rest: rest**half / u) * x / sphere
    return pdf, tail, partial_mean / (dim - 1) / tail


def main():
    with open(Path(__file__).with_name("marginals.csv"), "w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["dim", "beta", "gamma", "x", "logpdf", "logsf", "tail_mean"])
        for dim, beta, gamma, points in CASES:
            for x in points:
                exact = [None if value is None else mp.mpf(value) for value in (beta, gamma, x)]
                pdf, tail, mean = values(dim, *exact)
                numbers = map(float, (gamma, x, mp.log(pdf), mp.log(tail), mean))
                table.writerow([dim, beta, *numbers])


if __name__ == "__main__":
    main()
