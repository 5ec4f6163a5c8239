"""The bounds and moments of `Truncated`."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from tests import oracle
from tests.strict import assert_allclose, assert_array_equal
from twint_jax.distributions import (
    AzzaliniTwinT,
    GeneralizedTwinT,
    HalfTwinT,
    JonesFaddyTwinT,
    Truncated,
    TwinT,
    TwoPieceTwinT,
)

INF = np.inf


def test_a_probability_outside_0_and_1_has_no_quantile():
    q = np.array([-0.1, 0, 1, 1.1, np.nan])
    got = Truncated(TwinT(3.0, 0.0, 5.0), -10, 10).icdf(q)
    assert_allclose(got, [np.nan, -10, 10, np.nan, np.nan], equal_nan=True)
    assert_array_equal(
        Truncated(TwinT(3.0)).icdf(q), [np.nan, -INF, INF, np.nan, np.nan], equal_nan=True
    )


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"low": np.nan}, "invalid low"),
        ({"high": np.array([1, np.nan])}, "invalid high"),
        ({"low": INF}, "invalid low"),
        ({"high": -1.0}, "support"),
    ],
)
def test_bounds_are_validated(bounds, message):
    with pytest.raises(ValueError, match=message):
        Truncated(HalfTwinT(3.0), **bounds)


def test_an_empty_interval_that_escapes_validation_gives_nan():
    assert np.isnan(Truncated(TwinT(3.0), 2.0, 1.0, validate_args=False).log_prob(1.5))


def moments_by_quadrature(log_density, low, high):
    """On panels that grow geometrically from 0, in distances from the end nearer to it."""
    half = np.geomspace(1e-12, 1e100, 1200)
    edges = np.unique(np.clip(np.concatenate([-half, [0], half]), low, high))
    nodes, weights = np.polynomial.legendre.leggauss(30)
    width = np.diff(edges)[:, None] / 2
    x = (edges[:-1, None] + width * (1 + nodes)).ravel()
    log_heights = np.asarray(log_density(x))
    mass = (width * weights).ravel() * np.exp(log_heights - log_heights.max())
    mean = mass @ x / mass.sum()
    return mean, mass @ (x - mean) ** 2 / mass.sum()


INTERVALS = np.array([(-1, 2), (0.5, INF), (-INF, -3), (40, 45), (1, 1.001), (-1e6, 1e9)])


@pytest.mark.parametrize(
    "base",
    [
        TwinT(3.0, 0.0, 2.0),
        pytest.param(TwoPieceTwinT(2.5, 4.0), marks=pytest.mark.slow),
        pytest.param(JonesFaddyTwinT(30.0, 1.5), marks=pytest.mark.slow),
        pytest.param(AzzaliniTwinT(3.0, 1.0), marks=pytest.mark.slow),
        pytest.param(GeneralizedTwinT(0.6, 5.0), marks=pytest.mark.slow),
        pytest.param(GeneralizedTwinT(8.0, 0.5), marks=pytest.mark.slow),
    ],
    ids=lambda base: type(base).__name__,
)
def test_moments_against_quadrature(base):
    law = Truncated(base, *INTERVALS.T)
    want = [moments_by_quadrature(base.log_prob, *ends) for ends in INTERVALS]
    got = np.column_stack([law.mean, law.variance])
    assert_allclose(got[:, 1], np.array(want)[:, 1], rtol=1e-9)
    # A mean near 0 is a difference of two halves of size 1, in the reference too.
    assert_allclose(got[:, 0], np.array(want)[:, 0], rtol=1e-9, atol=1e-14)


def test_moments_of_the_normal_limit_the_half_and_nested_truncations():
    low, high = np.array([(-1, 2), (0.5, INF), (-INF, -3), (8, 9), (-INF, INF), (-1e30, 1)]).T
    law = Truncated(TwinT(INF, 0.0, 1.0), low, high)
    want = stats.truncnorm.stats(np.maximum(low, -40), high)
    assert_allclose((law.mean, law.variance), want, rtol=1e-9, atol=1e-14)
    nested = Truncated(Truncated(HalfTwinT(INF), high=2.0), -5.0, 3.0)
    assert_allclose((nested.mean, nested.variance), stats.truncnorm.stats(0, 2))


def test_a_moment_that_barely_exists_or_does_not():
    df = np.array([0.5, 1.5, 2.01, 0.5, 0.5, 0.5])
    law = Truncated(TwinT(df), np.array([0, 0, 0, -INF, -INF, 0]), np.array([INF] * 4 + [0, 9]))
    half = HalfTwinT(df[:3])
    assert_allclose(law.mean[:5], [*half.mean, np.nan, -INF], rtol=1e-10, equal_nan=True)
    assert_allclose(law.variance[:5], [*half.variance, np.nan, np.nan], rtol=1e-10, equal_nan=True)
    mass, first = (
        integrate.quad(lambda x, k=k: x**k * np.exp(oracle.log_twin(x, 0.5)), 0, 9)[0]
        for k in (0, 1)
    )
    assert law.mean[5] == pytest.approx(first / mass)


@pytest.mark.slow
def test_moments_are_differentiable_and_hold_in_float32():
    def moments(v):
        law = Truncated(TwinT(*v[:3]), v[3])
        return law.mean + law.variance

    at = np.array([3.0, 0.2, 1.5, -0.5])
    want = [(moments(at + h) - moments(at - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    assert_allclose(jax.grad(moments)(at), want, rtol=1e-6)
    single = moments(at.astype(np.float32))
    assert single.dtype == np.float32 and single == pytest.approx(float(moments(at)), rel=1e-5)
