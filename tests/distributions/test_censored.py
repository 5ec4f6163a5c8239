"""Censored values, whose tails are worked out only on the rows that need them."""

import jax
import numpy as np
import pytest
from scipy import stats

from tests.strict import assert_allclose
from twint_jax.distributions import Censored, Truncated, TwinT

ROW_CODES = np.array([0, 1, 0, -1, 0, 1])


@pytest.mark.parametrize(
    ("codes", "loc_shape", "value_shape"),
    [
        (ROW_CODES, (6,), (6,)),
        (ROW_CODES.tolist(), (), (3, 6)),
        (ROW_CODES[:, None], (6, 2), (2,)),
        (ROW_CODES.reshape(2, 3), (4, 1, 3), (2, 1)),
        (1, (6,), (6,)),
        (np.zeros(6, int), (6,), ()),
    ],
)
def test_a_censored_normal_and_its_slopes_in_any_layout(rng, codes, loc_shape, value_shape):
    loc, value = rng.normal(size=loc_shape), rng.normal(size=value_shape)

    def log_prob(loc):
        return Censored(TwinT(np.inf, loc, 2.0), codes).log_prob(value)

    def expected(loc):
        law, sides = stats.norm(loc, 2.0), np.asarray(codes)
        tail = np.where(sides < 0, law.logcdf(value), law.logsf(value))
        return np.where(sides == 0, law.logpdf(value), tail)

    found, slope = jax.jit(lambda loc: jax.jvp(log_prob, (loc,), (np.ones(loc_shape),)))(loc)
    assert_allclose(found, expected(loc), rtol=1e-12)
    differences = (expected(loc + 1e-5) - expected(loc - 1e-5)) / 2e-5
    assert_allclose(slope, differences, rtol=1e-7, atol=1e-9)


def test_known_codes_give_the_gradient_that_traced_ones_do(rng):
    value = rng.uniform(0, 3, 6)

    def total(params, codes):
        return Censored(Truncated(TwinT(*params), low=-1.0), codes).log_prob(value).sum()

    params = (3.0, rng.normal(size=6), 1.5)
    known = jax.jit(jax.value_and_grad(lambda params: total(params, ROW_CODES)))(params)
    traced = jax.jit(jax.value_and_grad(total))(params, ROW_CODES)
    for found, expected in zip(*map(jax.tree.leaves, (known, traced)), strict=True):
        assert_allclose(found, expected, rtol=1e-12)


def test_only_censored_rows_reach_a_tail(monkeypatch):
    asked = []
    for name in ("log_cdf", "log_sf"):

        def noting(law, value, name=name):
            asked.append((name, value.shape, np.shape(law.df)))
            return value

        monkeypatch.setattr(TwinT, name, noting)
    codes = (np.arange(900) % 10 == 0).astype(int)
    jax.eval_shape(lambda y: Censored(TwinT(4.0, y), codes).log_prob(y), np.zeros(900))
    assert asked == [("log_sf", (90,), (1,))]


def test_a_traced_code_that_means_nothing_gives_nan():
    log_prob = jax.jit(lambda codes: Censored(TwinT(3.0), codes).log_prob(0.0))
    assert list(np.isnan(log_prob(np.array([-1, 0, 1, 2])))) == [0, 0, 0, 1]
