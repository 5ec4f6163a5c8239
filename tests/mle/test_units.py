"""Data so small that they, or their differences, are subnormal numbers."""

import jax
import numpy as np
import pytest

from twint_jax import fit, mle, regress
from twint_jax.mle.models.units import Magnifier

RNG = np.random.default_rng(4)
Y = np.round(4096 * RNG.standard_t(3, 150))  # whole numbers, which stay exact when scaled down
X = np.column_stack([np.ones(150), RNG.normal(size=150)])
POWER = -1050


@pytest.mark.core
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_magnifying_is_exact_and_undoing_it_rounds_correctly(dtype):
    info = np.finfo(dtype)
    half_range = info.maxexp // 2
    steps = np.array([0, 1, -1, 12345, 2**info.nmant - 1, 2**info.nmant, -(2.0**40)], dtype)
    small = steps * info.smallest_subnormal
    magnifier = jax.jit(Magnifier.for_values)(small)
    large = np.asarray(jax.jit(magnifier.apply)(small))
    np.testing.assert_array_equal(large, np.ldexp(small, half_range))
    between = large * dtype(1.3)
    np.testing.assert_array_equal(jax.jit(magnifier.undo)(between), np.ldexp(between, -half_range))
    assert not Magnifier.for_values(small, np.array([np.nan, 1e-20], dtype)).is_needed


def assert_rescaled(tiny, plain, lengths):
    for name, value in plain.params.items():
        power = -POWER if name in lengths else 0
        np.testing.assert_allclose(np.ldexp(tiny.params[name], power), value, rtol=1e-7)
        np.testing.assert_allclose(
            np.ldexp(tiny.stderr[name], power), plain.stderr[name], rtol=1e-6
        )


@pytest.mark.slow
def test_estimate():
    plain = mle.estimate(Y, fixed={"loc": 64.0})
    tiny = mle.estimate(np.ldexp(Y, POWER), fixed={"loc": np.ldexp(64.0, POWER)})
    assert_rescaled(jax.tree.map(np.asarray, tiny), plain, ["loc", "scale"])


@pytest.mark.slow
def test_a_regression_with_dispersion():
    plain, tiny = (regress(y, X, dispersion=X) for y in (Y, np.ldexp(Y, POWER)))
    np.testing.assert_allclose(np.ldexp(tiny.coef, -POWER), plain.coef, rtol=1e-7)
    shift = [2 * POWER * np.log(2), 0]
    np.testing.assert_allclose(tiny.dispersion_coef, plain.dispersion_coef + shift, atol=1e-7)
    assert tiny.loglik + 150 * POWER * np.log(2) == pytest.approx(plain.loglik, abs=1e-6)


@pytest.mark.slow
def test_a_multivariate_fit():
    data = np.column_stack([Y, Y[::-1] + np.roll(Y, 1)])
    tiny = fit(np.ldexp(data, POWER), "multivariate")
    assert_rescaled(tiny, fit(data, "multivariate"), ["loc", "scale_tril"])
