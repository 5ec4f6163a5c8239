"""Special functions against mpmath, and the bridge to SciPy."""

import subprocess
import sys

import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special as scipy_special
from scipy import stats

import twint_jax
from tests.cases import UNIVARIATE, each, module
from tests.strict import assert_allclose
from twint_jax import special

pytestmark = pytest.mark.core
mp.mp.dps = 40
seeded = settings(deadline=None, derandomize=True, max_examples=60, database=None)


def powers(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


@seeded
@given(powers(-2, 12), powers(-2, 12))
def test_betaln(a, b):
    assert special.betaln(a, b) == pytest.approx(float(mp.log(mp.beta(a, b))), rel=1e-13, abs=1e-13)


def test_betaln_hessian_where_the_shapes_are_equal():
    own, joint = scipy_special.polygamma(1, [3.0, 6.0])
    hessian = jax.hessian(lambda v: special.betaln(*v))(np.array([3.0, 3.0]))
    assert_allclose(hessian, own * np.eye(2) - joint, rtol=1e-12)


@seeded
@given(powers(-1, 3), powers(-1, 3), powers(-30, -0.01))
def test_incomplete_beta(a, b, x):
    lower = mp.betainc(a, b, 0, x, regularized=True)
    assert special.log_betainc(a, b, x) == pytest.approx(float(mp.log(lower)), rel=1e-12, abs=1e-12)
    if lower < 1 - mp.mpf(10) ** -20:
        assert special.log_betaincc(a, b, x) == pytest.approx(
            float(mp.log(1 - lower)), rel=1e-12, abs=1e-12
        )


@pytest.mark.parametrize(("a", "b", "x"), [(1e8, 0.5, 1 - 2**-26), (4e6, 6e6, 0.4001)])
def test_incomplete_beta_with_large_shapes(a, b, x):
    assert special.log_betainc(a, b, x) == pytest.approx(
        np.log(scipy_special.betainc(a, b, x)), abs=1e-10
    )


def test_incomplete_beta_near_its_gamma_limit():
    x, b = mp.mpf(3e-9), 10**9
    want = mp.log(1 - (1 - x) ** b * (1 + b * x))
    assert special.log_betainc(2, b, 3e-9) == pytest.approx(float(want), abs=1e-13)


def test_incomplete_beta_second_derivatives():
    def exact(a, b, x):
        return mp.log(mp.betainc(a, b, 0, x, regularized=True))

    hessian = jax.jit(jax.hessian(lambda v: special.log_betainc(*v)))
    for at in [(2.0, 2.0, 0.5), (0.3, 7.0, 0.6)]:
        orders = np.eye(3, dtype=int)
        want = [[float(mp.diff(exact, at, tuple(map(int, i + j)))) for i in orders] for j in orders]
        assert_allclose(hessian(np.array(at)), want, rtol=1e-9)


@seeded
@given(st.floats(-30, 30), powers(-12, 1) | st.just(0.0))
def test_generalized_exp_and_log(x, alpha):
    want = mp.exp(mp.asinh(mp.mpf(alpha) * x) / alpha if alpha else x)
    assert special.generalized_exp(x, alpha) == pytest.approx(float(want), rel=1e-13)
    assert special.generalized_log(float(want), alpha) == pytest.approx(x, rel=1e-13, abs=1e-14)


@each(UNIVARIATE, slow=UNIVARIATE)
def test_to_scipy(family):
    f, shapes = module(family), UNIVARIATE[family]
    placed, x = (*shapes, 1.0, 2.0), np.array([-1e4, 0.2, 3.0])
    law = 2 * twint_jax.to_scipy(family)(**dict(zip(f._family.shape_names, shapes))) + 1
    assert_allclose(law.logpdf(x), f.logpdf(x, *placed))
    assert_allclose(law.ilogcdf(law.logcdf(x)), x)
    assert_allclose(law.icdf(law.cdf(x)), x)
    assert law.variance() == pytest.approx(float(f.var(*placed)))
    assert stats.kstest(law.sample(2000, rng=np.random.default_rng(0)), law.cdf).pvalue > 1e-3
    assert stats.truncate(law, lb=0).ccdf(3.0) == pytest.approx(
        float(law.ccdf(3.0) / law.ccdf(0.0))
    )


def test_to_scipy_refuses_other_names():
    with pytest.raises(ValueError, match="choose one of"):
        twint_jax.to_scipy("multivariate")


def test_importing_is_light_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
import twint_jax.stats
assert not {"numpyro", "pandas", "matplotlib"} & set(sys.modules)
twint_jax.distributions
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", code], check=True)
