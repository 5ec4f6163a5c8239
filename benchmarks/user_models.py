"""A user's own curve against loops of SciPy, and a user's own density against plain JAX."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from fits import minimum_by_lbfgs, panel
from scipy import optimize
from timing import Row, assert_close, race

import twint_jax
from twint_jax.stats import twint

CURVES, POINTS, SUBSET = 5000, 100, 100
X = np.linspace(-5, 5, POINTS)
P0 = [4.0, 0.0, 1.0, 0.5]


def peak(x, height, centre, width, baseline):
    return height * jnp.exp(-0.5 * ((x - centre) / width) ** 2) + baseline


def numpy_peak(x, height, centre, width, baseline):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + baseline


def true_peaks(count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and the curves."""
    coef = rng.uniform([3, -1, 0.6, 0], [7, 1, 1.4, 1], (count, 4))
    return coef, numpy_peak(X, *coef.T[..., None])


def noisy_peaks() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    truth, clean = true_peaks(CURVES, rng)
    return truth, clean + 0.2 * rng.standard_t(3, clean.shape)


def curves() -> Iterator[Row]:
    truth, data = noisy_peaks()

    def loop(**options):
        return [optimize.curve_fit(numpy_peak, X, y, P0, **options)[0] for y in data[:SUBSET]]

    calls = {
        "ours": lambda: twint_jax.curve_fit(peak, X, data, P0).to_frame(),
        "robust": lambda: loop(method="trf", loss="soft_l1"),
        "plain": loop,
    }
    seconds, answers = race(calls, rounds=5)
    table = answers["ours"]
    assert table.converged.all()
    our_error = np.abs(table.iloc[:SUBSET, :4] - truth[:SUBSET]).mean(axis=None)
    assert our_error < np.abs(answers["robust"] - truth[:SUBSET]).mean()
    work = "`curve_fit`, 5,000 peaks of 100 points"
    whole = CURVES / SUBSET
    peer = 'loop of SciPy\'s, `loss="soft_l1"`'
    yield Row(work, peer, seconds["ours"], seconds["robust"] * whole, 20)
    yield Row(
        work, "loop of SciPy's, least squares", seconds["ours"], seconds["plain"] * whole, None
    )


OUTLIER_HEADER = (
    "| Spoiled points | twin-t | `linear` | `soft_l1` | `cauchy` | `soft_l1`, told the noise "
    "| `cauchy`, told the noise |\n" + "|---" * 7 + "|"
)


def outliers() -> Iterator[str]:
    """The root mean square error of the coefficients, over that of least squares on clean data."""
    noise = 0.2
    rng = np.random.default_rng(0)
    truth, clean = true_peaks(300, rng)
    clean += rng.normal(0, noise, clean.shape)
    scattered = rng.permuted(np.tile(np.arange(POINTS) < POINTS // 10, (len(clean), 1)), axis=1)
    first = rng.integers(0, POINTS - POINTS // 10, (len(clean), 1))
    in_a_run = (np.arange(POINTS) >= first) & (np.arange(POINTS) < first + POINTS // 10)
    cases = {
        "none": clean,
        "a tenth, by 5 times the noise": clean + scattered * rng.normal(0, 5 * noise, clean.shape),
        "a tenth, raised by 2 to 10": clean + scattered * rng.uniform(2, 10, clean.shape),
        "a tenth, raised by 1,000": clean + scattered * 1000,
        "ten in a row, raised by 3": clean + in_a_run * 3,
    }
    losses = [("linear", 1), ("soft_l1", 1), ("cauchy", 1), ("soft_l1", noise), ("cauchy", noise)]

    def by_scipy(data, loss, threshold):
        def residuals(coef, y):
            return numpy_peak(X, *coef) - y

        options = {"loss": loss, "f_scale": threshold}
        fits = [optimize.least_squares(residuals, P0, args=[y], **options) for y in data]
        return np.array([fit.x for fit in fits])

    def error(coef):
        coef = np.column_stack([coef[:, :2], np.abs(coef[:, 2]), coef[:, 3]])
        return np.sqrt(np.mean((coef - truth) ** 2))

    unit = error(by_scipy(clean, "linear", 1))
    for name, data in cases.items():
        fits = [twint_jax.curve_fit(peak, X, data, P0).coef, *(by_scipy(data, *k) for k in losses)]
        ratios = [error(coef) / unit for coef in fits]
        yield f"| {name} | " + " | ".join(f"{r:,.{2 if r < 10 else 0}f}" for r in ratios) + " |"


def log_density(params, y):
    return twint.logpdf(y, params["df"], params["loc"], params["scale"])


def maximize() -> Iterator[Row]:
    data = panel()
    start = {"df": 4.0, "loc": 0.0, "scale": 1.0}
    bounds = {"df": (0, np.inf), "scale": (0, np.inf)}

    def by_lbfgs(y):
        def loss(theta):
            params = {"df": jnp.exp(theta[0]), "loc": theta[1], "scale": jnp.exp(theta[2])}
            return -log_density(params, y).mean()

        return -y.size * loss(minimum_by_lbfgs(loss, jnp.array([np.log(4.0), 0, 0])))

    on_device = jnp.asarray(data)
    lbfgs = jax.jit(jax.vmap(by_lbfgs))
    calls = {
        "ours": lambda: twint_jax.maximize(log_density, data, start, bounds).to_frame(),
        "lbfgs": lambda: lbfgs(on_device),
    }
    seconds, answers = race(calls, rounds=5)
    assert_close(answers["ours"].loglik, answers["lbfgs"], atol=1e-3, rtol=0)
    yield Row("`maximize`, 2,000 x 1,000", "vmapped `optax.lbfgs`", *seconds.values(), 5)
