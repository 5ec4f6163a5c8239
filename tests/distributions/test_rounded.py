"""`Rounded`, against integrals of the density in mpmath."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from tests.strict import assert_allclose, assert_array_equal
from twint_jax import fit
from twint_jax.distributions import GeneralizedTwinT, HalfTwinT, Rounded, Truncated, TwinT

VALUES = [0.0, 0.3, -2.0, 30.0, -1e4, 1e15]
STEPS = [1e-14, 1e-7, 1e-3, 0.05, 0.3, 1.0, 20.0]


def kernel(x, df):
    ratio = x * x / df
    return (ratio + mp.sqrt(1 + ratio * ratio)) ** (-(df + 1) / 2)


@functools.cache
def log_total(df):
    breaks = [-80, -5, -1, 0, 1, 3, 10, 40, 200, 1000]  # in log x
    return mp.log(2 * mp.quad(lambda t: kernel(mp.exp(t), df) * mp.exp(t), breaks))


@mp.workdps(40)
def twin_mass(y, step, df):
    """The log, from the mean of the kernel as a multiple of its value at y."""
    y, step, df = map(mp.mpf, (y, step, df))
    breaks = sorted({-0.5, 0.5, *(b for x in (-1, 0, 1) if abs(b := (x - y) / step) < 0.5)})
    mean = mp.quad(lambda u: kernel(y + step * u, df) / kernel(y, df), breaks)
    return mp.log(step * mean * kernel(y, df)) - log_total(df)


@mp.workdps(80)
def power_mass(y, step, beta):
    """That of a density in proportion to exp(-|x|^beta)."""
    near, far = abs(mp.mpf(y)) - mp.mpf(step) / 2, abs(mp.mpf(y)) + mp.mpf(step) / 2
    inner, outer = (
        mp.gammainc(1 / mp.mpf(beta), abs(x) ** beta, regularized=True) for x in (near, far)
    )
    return mp.log((inner - outer) / 2 if near > 0 else 1 - (inner + outer) / 2)


def assert_near(base, exact, dtype, values=VALUES):
    y, step = (grid.ravel().astype(dtype) for grid in np.meshgrid(values, STEPS))
    expected = np.array([exact(float(a), float(b)) for a, b in zip(y, step)], float)
    got = Rounded(jax.tree.map(dtype, base), step).log_prob(y)
    tolerance = 1e-11 if dtype is np.float64 else 2e-5
    assert got.dtype == dtype
    assert_allclose(got, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("df", [0.1, 4.0])
def test_it_holds_far_out_and_in_narrow_intervals(df, dtype):
    assert_near(TwinT(df), functools.partial(twin_mass, df=df), dtype)


@pytest.mark.parametrize("beta", [0.5, 1.0, 2.0])
def test_it_holds_in_light_tails_and_to_six_digits_on_a_cusp(beta):
    base = GeneralizedTwinT(beta, np.inf)
    assert_near(base, functools.partial(power_mass, beta=beta), np.float64, [0.7, *VALUES[1:]])
    steps = np.geomspace(1e-16, 1, 42)
    expected = np.array([power_mass(0, step, beta) for step in steps], float)
    assert_allclose(Rounded(base, steps).log_prob(0.0), expected, rtol=0, atol=1e-6)


def test_its_gradient_is_that_of_the_integral():
    y, step = np.array([0.0, 0.3, 0.3, 30.0, 1e15]), np.array([1e-9, 1e-3, 2.0, 1.0, 1.0])

    def log_prob(df, loc, step):
        return Rounded(TwinT(df, loc), step).log_prob(y)

    ones = np.ones(5)
    got = jax.jit(jax.grad(lambda *p: log_prob(*p).sum(), (0, 1, 2)))(4 * ones, 0 * ones, step)
    with mp.workdps(40):
        small = mp.mpf(10) ** -10

        def slope(k, df=0, loc=0, widening=0):
            def at(change):
                moved = y[k] - loc * change, step[k] * (1 + widening * change), 4 + df * change
                return twin_mass(*moved)

            return float((at(small) - at(-small)) / (2 * small))

        expected = [[slope(k, **{name: 1}) for k in range(5)] for name in ("df", "loc", "widening")]
    assert_allclose([*got[:2], got[2] * step], expected, rtol=1e-8, atol=1e-10)


def test_it_is_the_likelihood_that_fit_maximises(rng):
    step = np.where(np.arange(60) < 50, 0.5, 0)
    y = np.round(2 * rng.standard_t(3, 60)) / 2
    result = fit(y, resolution=step)
    assert Rounded(result.distribution, step).log_prob(y).sum() == pytest.approx(result.loglik)


@pytest.mark.filterwarnings("error")
def test_an_interval_may_cross_or_miss_the_end_of_a_support():
    y = np.array([-1.0, 0.0, 0.5])
    expected = stats.halfnorm.cdf(y + 0.25) - stats.halfnorm.cdf(y - 0.25)
    for base in (HalfTwinT(np.inf, validate_args=True), Truncated(TwinT(np.inf), low=0.0)):
        assert_allclose(np.exp(Rounded(base, 0.5).log_prob(y)), expected, rtol=1e-12)
    edges = Rounded(TwinT(4.0), 0.5, validate_args=False).log_prob([np.inf, -np.inf, np.nan])
    assert_array_equal(edges, [-np.inf, -np.inf, np.nan], equal_nan=True)


def test_draws_are_rounded_and_have_its_probabilities():
    law = Rounded(TwinT(4.0, 0.2), jnp.array([0.5, 0.0]))
    rounded, exact = np.asarray(law.sample(jax.random.key(0), (20_000,))).T
    grid = np.arange(-2, 2.5, 0.5)
    shares = (rounded == grid[:, None]).mean(axis=1)
    assert_allclose(shares, np.exp(law.log_prob(grid[:, None]))[:, 0], atol=0.01)
    assert len(np.unique(exact)) == 20_000 and not law.has_rsample


@pytest.mark.parametrize("resolution", [-1.0, np.nan, [1.0, np.inf]])
def test_a_bad_resolution_is_refused(resolution):
    with pytest.raises(ValueError, match="resolution must be finite and not negative"):
        Rounded(TwinT(4.0), resolution)
