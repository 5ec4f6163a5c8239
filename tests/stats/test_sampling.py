"""Samplers against their distribution functions, and the multivariate families."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from tests.cases import (
    CONFORMING,
    DTYPES,
    LOC,
    MULTIVARIATE,
    TRIL,
    UNIVARIATE,
    assert_stays_on_the_device,
    columns,
    each,
    module,
)
from tests.stats.test_conformance import central_differences, quadrature
from tests.strict import assert_allclose, assert_array_equal
from twint_jax.stats import multivariate, multivariate_generalized, twint
from twint_jax.stats._formulas.twint import propose_from_t

KEY = jax.random.key(0)
METHODS = ["auto", "rejection"]
PRECISIONS = [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)]


def assert_uniform(columns):
    assert min(stats.kstest(column, "uniform").pvalue for column in columns.T) > 1e-4


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("method", METHODS)
@each(CONFORMING)
def test_draws_follow_the_cdf(family, method, dtype):
    f, shapes = module(family), columns(family, dtype)
    x = f.sample(KEY, *shapes, 0.0, dtype(2), shape=(40_000, 5), method=method)
    assert x.dtype == dtype
    u = np.asarray(f.cdf(x.astype(float), *(s.astype(float) for s in shapes), 0.0, 2.0))
    assert_uniform(u)
    assert np.max(np.abs(np.corrcoef(u.T) - np.eye(5))) < 0.025


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@each(UNIVARIATE)
@pytest.mark.optimised
def test_a_million_heavy_float32_draws_are_finite(family, method):
    heaviest = [values[0] for values in columns(family, np.float32)]
    x = module(family).sample(KEY, *heaviest, np.float32(0), shape=(10**6,), method=method)
    assert x.dtype == np.float32 and np.isfinite(x).all()


@pytest.mark.core
@pytest.mark.parametrize(("df", "proposals"), [(1.0, 1.271), (20.0, 1.035)])
def test_the_papers_rejection_rates(df, proposals):
    _, accepted = propose_from_t(KEY, (10**6,), jnp.asarray(df))
    assert 1 / np.mean(accepted) == pytest.approx(proposals, abs=2e-3)
    assert twint.pdf(0, df) / stats.t.pdf(0, df) == pytest.approx(proposals, abs=5e-4)


@pytest.mark.parametrize(
    ("family", "method"),
    [
        pytest.param(f, m, marks=() if f == "twint" else pytest.mark.slow)
        for f, shapes in UNIVARIATE.items()
        for m in METHODS
        if shapes
    ],
)
def test_monte_carlo_gradients_against_quadrature(family, method):
    def statistic(x):
        return jnp.tanh(x - 0.5) ** 2

    def expectation(shapes):
        x, mass = quadrature(family, shapes)
        return mass @ statistic(x)

    at, count = np.array(UNIVARIATE[family]), 100_000
    each_draw = jax.grad(lambda s: statistic(module(family).sample(KEY, *s, method=method)).sum())
    slopes = np.asarray(each_draw(np.repeat(at[:, None], count, axis=1)))
    gap = slopes.mean(axis=1) - central_differences(expectation, at)
    assert np.all(np.abs(gap) < 4 * slopes.std(axis=1) / count**0.5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("dim", "dtype"),
    [
        (3, np.float64),
        *(
            pytest.param(d, t, marks=pytest.mark.slow)
            for d, t in [(1, np.float64), (100, np.float64), (100, np.float32)]
        ),
    ],
)
@each(MULTIVARIATE)
def test_radius_and_direction(family, dim, dtype, method):
    f = module(family)
    shapes = [
        s.astype(dtype) for s in columns("twint" if family == "multivariate" else "generalized")
    ]
    tril = (np.tril(np.ones((dim, dim))) + np.eye(dim)).astype(dtype)
    x = f.sample(KEY, *shapes, np.zeros(dim, dtype), tril, shape=(5000, 5), method=method)
    z = np.asarray(x, float) @ np.linalg.inv(tril.astype(float)).T
    r = np.linalg.norm(z, axis=-1)
    assert x.dtype == dtype
    assert_uniform(np.asarray(f.radial_cdf(r, *(s.astype(float) for s in shapes), dim)))
    if dim > 1:
        assert_uniform(stats.beta.cdf((1 + z[..., -1] / r) / 2, (dim - 1) / 2, (dim - 1) / 2))


def test_multivariate_special_cases():
    x = np.random.default_rng(0).normal(size=(9, 3)) * 3
    normal = stats.multivariate_normal(LOC, TRIL @ TRIL.T)
    assert_allclose(multivariate.logpdf(x, np.inf, LOC, TRIL), normal.logpdf(x), rtol=1e-13)
    assert multivariate.entropy(np.inf, LOC, TRIL) == pytest.approx(normal.entropy())
    line = multivariate.logpdf(x[:, :1], 3.0, LOC[:1], TRIL[:1, :1])
    assert_allclose(line, twint.logpdf(x[:, 0], 3.0, LOC[0], TRIL[0, 0]), rtol=1e-13)
    rescaled = multivariate_generalized.logpdf(x, 2.0, 2.5, LOC, TRIL * 2**0.5)
    assert_allclose(rescaled, multivariate.logpdf(x, 5.0, LOC, TRIL), rtol=1e-13)
    assert np.isnan(multivariate.logpdf(x, 5.0, LOC, TRIL.T)).all()
    with pytest.raises(ValueError, match="last axis must have length 3"):
        multivariate.logpdf(x.T, 5.0, LOC, TRIL)


@each(MULTIVARIATE)
def test_multivariate_moments_against_quadrature(family):
    f, shapes = module(family), MULTIVARIATE[family]
    r = np.exp(np.linspace(-20, 30, 5001))
    height = np.asarray(f.logpdf(r[:, None] * np.eye(3)[0], *shapes, np.zeros(3), np.eye(3)))
    mass = 4 * np.pi * r**3 * np.exp(height) * 0.01
    assert mass.sum() == pytest.approx(1, abs=1e-12)
    assert_allclose(f.cov(*shapes, LOC, TRIL), mass @ r**2 / 3 * TRIL @ TRIL.T, rtol=1e-10)
    assert f.entropy(*shapes, LOC, TRIL) == pytest.approx(
        np.log(np.linalg.det(TRIL)) - mass @ height
    )
    assert_array_equal(f.mean(*shapes, LOC, TRIL), LOC)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
@each(MULTIVARIATE)
def test_radial_quantiles_and_routes(family, dtype):
    f, tolerance = module(family), 1e-11 if dtype == np.float64 else 1e-4
    shapes = columns("twint" if family == "multivariate" else "generalized", dtype)
    p = np.array([1e-30, 1e-5, 0.3, 0.5, 0.8, 1 - 2.0**-20], dtype)[:, None]
    for dim in (2, 100):
        r, exact = f.radial_ppf(p, *shapes, dim).astype(float), [s.astype(float) for s in shapes]
        got = np.where(p < 0.5, f.radial_cdf(r, *exact, dim), f.radial_sf(r, *exact, dim))
        want = np.broadcast_to(np.log(np.minimum(p, 1 - p).astype(float)), got.shape)
        assert_allclose(np.log(got), want, rtol=tolerance, atol=tolerance)
    r = np.array([0.0, 0.2, 2.0, 30.0], dtype)
    routes = [f.radial_sf(r, *MULTIVARIATE[family], 3, method=m) for m in ("auto", "betainc")]
    assert_allclose(*routes, rtol=tolerance)


@pytest.mark.slow
@each(MULTIVARIATE)
def test_multivariate_derivatives(family):
    f, at = module(family), np.array([*MULTIVARIATE[family], 1.2])

    def density(v):
        return f.logpdf(LOC + np.eye(3)[0] * (v[-1] - 1.1), *v[:-1], LOC, v[-1] * TRIL)

    def expectation(v):
        r = f.radial_ppf((np.arange(4000) + 0.5) / 4000, *v[:-1], 3)
        return jnp.mean(jnp.tanh(v[-1] * r / 3))

    def estimate(v):
        x = f.sample(KEY, *v[:-1], np.zeros(3), v[-1] * np.eye(3), shape=(200_000,))
        return jnp.mean(jnp.tanh(jnp.linalg.norm(x, axis=-1) / 3))

    want = central_differences(jax.jit(jax.grad(density)), at)
    assert_allclose(jax.hessian(density)(at), want, rtol=1e-5, atol=1e-7)
    want = central_differences(expectation, at)
    assert_allclose(jax.grad(expectation)(at), want, rtol=1e-6)
    assert_allclose(jax.grad(estimate)(at), want, rtol=0.02)
    text = jax.export.export(
        jax.jit(lambda v: (density(v), expectation(v), estimate(v))), platforms=["cuda"]
    )(at).mlir_module()
    assert_stays_on_the_device(text)
