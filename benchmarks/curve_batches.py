"""Batches of a user's curve, against loops of SciPy and against least squares in plain JAX."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from simulations import dose_response
from timing import Row, race
from trials import quietly
from user_models import P0, X, noisy_peaks, peak

import twint_jax

SUBSET = 100  # of the curves, on which a loop is timed
LOG_DOSE = np.linspace(-3, 3, 16)
DOSE_START = [5, 90, 0.3, 1.2]


def spoiled_responses(count: int = 2000) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and curves in which a tenth of the points are ten times as noisy."""
    rng = np.random.default_rng(0)
    truth = rng.uniform([-5, 80, -1, 0.7], [5, 120, 1, 1.5], (count, 4))
    clean = dose_response(LOG_DOSE, *truth.T[..., None])
    deviation = np.where(rng.uniform(size=clean.shape) < 0.1, 40, 4)
    return truth, clean + rng.normal(0, deviation)


def dose_responses() -> Iterator[Row]:
    truth, data = spoiled_responses()

    def residuals(coef, y):
        return dose_response(LOG_DOSE, *coef) - y

    def loop():
        options = {"x0": DOSE_START, "loss": "soft_l1"}
        with np.errstate(over="ignore"):
            return [optimize.least_squares(residuals, args=[y], **options).x for y in data[:SUBSET]]

    calls = {
        "robust": lambda: quietly(
            twint_jax.curve_fit, dose_response, LOG_DOSE, data, DOSE_START, estimator="robust"
        ),
        "ml": lambda: quietly(
            twint_jax.curve_fit, dose_response, LOG_DOSE, data, DOSE_START, estimator="ml"
        ),
        "loop": loop,
    }
    seconds, answers = race(calls, rounds=5)
    their_error = np.median(np.abs(answers["loop"] - truth[:SUBSET]) / np.ptp(truth, axis=0))
    for estimator, target in (("robust", 40), ("ml", 5)):
        errors = np.abs(answers[estimator].coef - truth) / np.ptp(truth, axis=0)
        assert np.nanmedian(errors) < 1.2 * their_error
        yield Row(
            f'`curve_fit`, 2,000 dose-response curves of 16 points, `"{estimator}"`',
            "loop of SciPy's `least_squares`, `soft_l1`",
            seconds[estimator],
            seconds["loop"] * len(data) / SUBSET,
            target,
        )


def peak_residuals(coef, y):
    return peak(X, *coef) - y


def plain_levenberg_marquardt(y):
    """It stops at SciPy's default tolerance, and gives no standard errors."""

    def step(state):
        coef, damping, _, steps = state
        residuals, jacobian = peak_residuals(coef, y), jax.jacfwd(peak_residuals)(coef, y)
        gram = jacobian.T @ jacobian
        move = jnp.linalg.solve(gram + damping * jnp.diag(jnp.diag(gram)), -jacobian.T @ residuals)
        before, after = jnp.sum(residuals**2), jnp.sum(peak_residuals(coef + move, y) ** 2)
        is_done = jnp.abs(before - after) < 1.5e-8 * before
        damping = jnp.where(after < before, damping / 10, damping * 10)
        return jnp.where(after < before, coef + move, coef), damping, is_done, steps + 1

    first = jnp.array(P0), 1e-3, False, 0
    return jax.lax.while_loop(lambda state: ~state[2] & (state[3] < 200), step, first)[0]


def by_optimistix(y):
    import optimistix

    solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
    return optimistix.least_squares(peak_residuals, solver, jnp.array(P0), y, throw=False).value


def peaks_in_jax() -> Iterator[Row]:
    _, data = noisy_peaks()
    on_device = jnp.asarray(data)
    plain, library = (jax.jit(jax.vmap(f)) for f in (plain_levenberg_marquardt, by_optimistix))
    calls = {
        "normal": lambda: quietly(twint_jax.curve_fit, peak, X, data, P0, "normal").coef,
        "twint": lambda: (
            quietly(twint_jax.curve_fit, peak, X, data, P0, "twint", estimator="ml").coef
        ),
        "plain": lambda: plain(on_device),
        "library": lambda: library(on_device),
    }
    seconds, answers = race(calls)
    for peer in ("plain", "library"):
        differences = np.abs(np.abs(answers[peer]) - np.abs(answers["normal"])).max(axis=1)
        assert np.mean(differences < 1e-3) > 0.99
    for family, target in (("normal", 1), ("twint", 2.5)):
        work = f"`curve_fit`, 5,000 peaks of 100 points, `{family}`"
        ours = seconds[family]
        yield Row(work, "plain Levenberg-Marquardt, vmapped", ours, seconds["plain"], target, True)
        yield Row(work, "Optimistix's, vmapped", ours, seconds["library"], None, True)


def decay(x, a, k, c):
    return a * jnp.exp(-k * x) + c


def decays() -> tuple[np.ndarray, np.ndarray]:
    x = np.linspace(0, 5, 50)
    return x, 3 * np.exp(-1.2 * x) + 0.5 + np.random.default_rng(0).normal(0, 0.1, (48, 50))


def hopeless_start() -> Iterator[Row]:
    x, data = decays()
    start = [-1, -1, 1]

    def loop():
        def residuals(coef, y):
            return coef[0] * np.exp(-coef[1] * x) + coef[2] - y

        return [optimize.leastsq(residuals, start, (y,), full_output=True) for y in data]

    calls = {
        "ours": lambda: quietly(twint_jax.curve_fit, decay, x, data, start, estimator="ml"),
        "loop": loop,
    }
    seconds, _ = race(calls, rounds=3)
    work = "`curve_fit` giving up on 48 decays from a hopeless start"
    yield Row(work, "loop of SciPy's `leastsq`", seconds["ours"], seconds["loop"], None, True)
