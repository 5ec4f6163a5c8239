"""Data so small that they, or their differences, are subnormal numbers."""

import jax
import numpy as np
import pytest

from tests.strict import assert_allclose, assert_array_equal
from twint_jax import fit, mle, regress
from twint_jax.mle import _subnormal
from twint_jax.mle.models.interface.rows import Data, Series
from twint_jax.mle.models.plain.model import PlainModel

RNG = np.random.default_rng(4)
Y = np.round(4096 * RNG.standard_t(3, 150))  # whole numbers, which stay exact when scaled down
X = np.column_stack([np.ones(150), RNG.normal(size=150)])
del RNG  # tests draw from the `rng` fixture, so that their order cannot matter
POWER = -1050


@pytest.mark.core
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_magnifying_is_exact_and_undoing_it_rounds_correctly(dtype):
    info = np.finfo(dtype)
    half_range = info.maxexp // 2
    steps = np.array([0, 1, -1, 12345, 2**info.nmant - 1, 2**info.nmant, -(2.0**40)], dtype)
    small = steps * info.smallest_subnormal
    model = PlainModel("normal")

    def magnify(y, loc=np.nan):
        series = Series(Data(y, None, {}), fixed=np.array([loc, np.nan], dtype))
        return jax.jit(_subnormal.magnified, static_argnums=0)(model, series)

    larger, log_gain = magnify(small)
    assert_array_equal(larger.data.y, np.ldexp(small, half_range))
    between = np.asarray(larger.data.y) * dtype(1.3)
    pairs = np.column_stack([between, between[::-1]])
    restored = jax.vmap(lambda flat: _subnormal.restored(model, flat, log_gain))(pairs)
    assert_array_equal(restored, np.ldexp(pairs, -half_range))
    assert magnify(small, loc=1e-20)[1] == 0


def assert_rescaled(tiny, plain, lengths):
    for name, value in plain.params.items():
        power = -POWER if name in lengths else 0
        assert_allclose(np.ldexp(tiny.params[name], power), value, rtol=1e-7)
        assert_allclose(np.ldexp(tiny.stderr[name], power), plain.stderr[name], rtol=1e-6)


@pytest.mark.slow
def test_estimate():
    plain = mle.estimate(Y, fixed={"loc": 64.0})
    tiny = mle.estimate(np.ldexp(Y, POWER), fixed={"loc": np.ldexp(64.0, POWER)})
    assert_rescaled(jax.tree.map(np.asarray, tiny), plain, ["loc", "scale"])


@pytest.mark.slow
def test_a_regression_with_dispersion():
    plain, tiny = (regress(y, X, dispersion=X) for y in (Y, np.ldexp(Y, POWER)))
    assert_allclose(np.ldexp(tiny.coef, -POWER), plain.coef, rtol=1e-7)
    shift = [2 * POWER * np.log(2), 0]
    assert_allclose(tiny.dispersion_coef, plain.dispersion_coef + shift, atol=1e-7)
    assert tiny.loglik + 150 * POWER * np.log(2) == pytest.approx(plain.loglik, abs=1e-6)


@pytest.mark.slow
def test_a_multivariate_fit():
    data = np.column_stack([Y, Y[::-1] + np.roll(Y, 1)])
    tiny = fit(np.ldexp(data, POWER), "multivariate")
    assert_rescaled(tiny, fit(data, "multivariate"), ["loc", "scale_tril"])


@pytest.mark.slow
def test_rounded_and_truncated_data():
    def rounded(power):
        y, step, low = (np.ldexp(values, power) for values in (Y, np.arange(150) % 2.0, -(2.0**20)))
        return fit(y, resolution=step, truncation=(low, None))

    plain, tiny = rounded(0), rounded(POWER)
    assert_rescaled(tiny, plain, ["loc", "scale"])
    assert tiny.loglik + 75 * POWER * np.log(2) == pytest.approx(plain.loglik, abs=1e-6)
