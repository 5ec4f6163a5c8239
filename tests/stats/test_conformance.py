"""What every univariate family must do, beyond the accuracy table."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from tests.cases import (
    CONFORMING,
    DECLARATIONS,
    DTYPES,
    MEMBER,
    SLOW_TO_COMPILE,
    SPREAD,
    assert_stays_on_the_device,
    columns,
    each,
    first_domain,
    module,
    outside,
    with_first,
)
from tests.strict import assert_allclose, assert_array_equal
from twint_jax.stats import azzalini, generalized, jones_faddy, twint, two_piece

X = np.array([-1e9, -40, -2.2, -0.4, 0, 1e-9, 0.7, 3, 1e5])


def quadrature(family, shapes, upper=np.inf):
    """Nodes and their probabilities: Gauss-Legendre panels, geometric on each side of 0."""
    t, w = np.polynomial.legendre.leggauss(20)
    half = np.concatenate(
        [np.geomspace(1e-30, 1, 60), np.geomspace(1.05, 300, 120), np.geomspace(400, 1e60, 120)]
    )
    edges = np.minimum(np.concatenate([-half[::-1], half]), upper)
    width = np.diff(edges)[:, None] / 2
    x = (edges[:-1, None] + width * (1 + t)).ravel()
    return x, (width * w).ravel() * np.exp(module(family).logpdf(x, *shapes))


@pytest.mark.parametrize("dtype", DTYPES)
@each(CONFORMING)
def test_edges_bad_parameters_and_types(family, dtype, strict):
    f, bad = module(family), [np.nan, *outside(first_domain(family))]
    *shapes, scale = with_first(family, lambda good: np.array([good, *bad, good], dtype), [2.0])
    scale = scale * np.array([1, 1, 1, 1, -1], dtype)
    x = np.array([-np.inf, np.inf, np.nan, 0.3], dtype)[:, None]
    for name, ends in (("pdf", [0, 0]), ("cdf", [0, 1])):
        values = getattr(f, name)(x, *shapes, 0.0, scale)
        assert values.dtype == dtype and values.shape == (4, 5)
        assert_array_equal(values[:3, 0], [*ends, np.nan], equal_nan=True)
        assert values[3, 0] > 0 and np.isnan(values[:, 1:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
@each(CONFORMING)
def test_every_function_keeps_its_type_and_isolates_bad_lanes(family, dtype, strict):
    f, bad = module(family), [np.nan, outside(first_domain(family))[0]]
    parameters = with_first(family, lambda good: np.array([good, *bad], dtype), (0.0, 1.0))
    leading = {"moment": (3,), "sample": (jax.random.key(0),)}
    leading |= dict.fromkeys(("logsf", "isf", "expected_shortfall"), (0.1,))
    for name in (*leading, "mean", "std", "kurtosis", "mode", "entropy"):
        function = functools.partial(getattr(f, name), *leading.get(name, ()))
        values = jax.vmap(function, [0 if np.ndim(p) else None for p in parameters])(*parameters)
        assert values.dtype == dtype and np.isfinite(values[0]) and np.isnan(values[1:]).all(), name
    ends = f.ppf(np.array([0, 1, -0.1, 1.1, np.nan], dtype), *MEMBER[family])
    assert_array_equal(ends, [-np.inf, np.inf, np.nan, np.nan, np.nan], equal_nan=True)


@each(CONFORMING, slow=SLOW_TO_COMPILE)
def test_mass_moments_and_entropy_against_quadrature(family):
    f, members = module(family), np.array([MEMBER[family], *SPREAD[family]])
    shapes, locs = list(members.T), np.zeros(len(members))
    got = np.array(
        [g(*shapes, locs) for g in (f.mean, f.var, f.skewness, f.kurtosis, f.entropy, f.mode)]
    )
    indices = np.min(DECLARATIONS[family].tail_indices(*map(jnp.asarray, shapes)), axis=0) + locs
    for member, index, (*moments, entropy, mode) in zip(members, indices, got.T):
        x, mass = quadrature(family, member)
        x, mass = x[mass > 0], mass[mass > 0]
        assert mass.sum() == pytest.approx(1, abs=1e-11)
        mean = mass @ x
        central = [mass @ (x - mean) ** k for k in (2, 3, 4)]
        want = [mean, central[0], central[1] / central[0] ** 1.5, central[2] / central[0] ** 2 - 3]
        for order, (value, expected) in enumerate(zip(moments, want), 1):
            assert (
                value == pytest.approx(expected, rel=1e-8, abs=1e-8)
                if index > order
                else not np.isfinite(value)
            )
        heights = np.asarray(f.logpdf(np.append(x, mode), *member))
        assert entropy == pytest.approx(-mass @ heights[:-1], abs=1e-9)
        assert heights[-1] >= heights.max() - 1e-12


@pytest.mark.slow
@each(CONFORMING)
def test_expected_shortfall_against_quadrature(family):
    f, p = module(family), np.array([1e-6, 0.03, 0.5, 0.9])
    extra = {"jones_faddy": [(2.0, 0.3)], "azzalini": [(0.5, -1.0), (1.5, 0.3)]}.get(family, [])
    for member in [MEMBER[family], *SPREAD[family], *extra]:
        got = f.expected_shortfall(p, *member, 1.0, 2.0)
        if DECLARATIONS[family].tail_indices(*map(jnp.asarray, member))[0] <= 1:
            assert np.all(got == -np.inf)
            continue
        rules = (quadrature(family, member, float(x)) for x in f.ppf(p, *member))
        want = [1 + 2 * (mass @ x) / mass.sum() for x, mass in rules]
        assert_allclose(got, want, rtol=1e-8, err_msg=str(member))


def test_divergent_moments_are_infinite_and_undefined_ones_nan():
    df = np.array([0.5, 1.5, 2.5, 3.5])
    assert_array_equal(twint.mean(df), [np.nan, 0, 0, 0], equal_nan=True)
    assert_array_equal(twint.var(df)[:2], [np.nan, np.inf], equal_nan=True)
    assert_array_equal(twint.kurtosis(df), [np.nan, np.nan, np.inf, np.inf], equal_nan=True)
    assert_array_equal(
        jones_faddy.mean([0.4, 3, 0.4], [3, 0.4, 0.4]), [-np.inf, np.inf, np.nan], equal_nan=True
    )


@pytest.mark.parametrize("name", ["logpdf", "logcdf"])
def test_special_cases_are_the_twin_t(name):
    df, x = np.array([0.7, 6, np.inf])[:, None], X[None]
    want = getattr(twint, name)(x, df)
    assert_allclose(want[2], getattr(stats.norm, name)(X), rtol=1e-13, atol=1e-15)
    cases = [
        (two_piece, df, 1.0, 1.0),
        (jones_faddy, df / 2, df / 2, 1.0),
        (azzalini, df, 0.0, 1.0),
    ]
    for family, first, second, scale in [*cases, (generalized, 2.0, df / 2, 2**0.5)]:
        assert_allclose(
            getattr(family, name)(x, first, second, 0.0, scale), want, rtol=1e-12, atol=1e-14
        )


def central_differences(function, at, step=1e-5):
    return np.array(
        [(function(at + h) - function(at - h)) / (2 * step) for h in step * np.eye(len(at))]
    )


# Where a formula is delicate: the centre, zero skew, a = b, and each side of a change of regime.
DELICATE = {
    "twint": [
        (0.0, 4.0),
        (0.0, 32.0),
        (2.0, 40.0),
        (1.0, 1e3),
        (-1e5, 10.0),
        (-1.5, 4.0),
        (0.3, 0.9),
    ],
    "two_piece": [(1e-3, 3.0, 1.0), (-2.0, 40.0, 1.0)],
    "jones_faddy": [
        (0.0, 2.0, 2.0),
        (1.0, 2.0, 2.0),
        (0.0, 32.0, 32.0),
        (-1e5, 5.0, 5.0),
        (0.3, 1.0, 7.0),
    ],
    "azzalini": [(0.0, 3.0, 0.0), (0.0, 3.0, 0.6), (-1.03, 3.0, 0.0), (-1e5, 10.0, 0.9)],
    "generalized": [(0.0, 4.0, 2.0), (1.0, 2.0, 10.0), (-0.5, 0.7, 16.0)],
}


@pytest.mark.parametrize("name", ["logpdf", pytest.param("logcdf", marks=pytest.mark.slow)])
@each(CONFORMING, slow=SLOW_TO_COMPILE)
def test_hessians(family, name):
    def function(v):
        return getattr(module(family), name)(v[0], *v[3:], v[1], v[2])

    hessian, grad = jax.jit(jax.hessian(function)), jax.jit(jax.grad(function))
    for x, *shapes in DELICATE.get(family, [(x, *MEMBER[family]) for x in (0.0, -1.5)]):
        at = np.array([x, 0.0, 1.0, *shapes])
        assert_allclose(grad(at), central_differences(function, at), rtol=1e-6, atol=1e-7)
        assert_allclose(hessian(at), central_differences(grad, at), rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ppf", "expected_shortfall", "var", "entropy"])
@each(CONFORMING)
def test_derivatives_forward_and_reverse(family, name):
    def function(v):
        first = [v[0] * np.array([0.01, 1.0, 1.8])] if name in ("ppf", "expected_shortfall") else []
        return jnp.sum(getattr(module(family), name)(*first, *v[1:]))

    at = np.array([0.5, *MEMBER[family], 0.3, 1.7])
    want = central_differences(function, at)
    assert_allclose(jax.grad(function)(at), want, rtol=1e-6, atol=1e-7)
    assert jax.jvp(function, (at,), (at,))[1] == pytest.approx(float(want @ at), rel=1e-6)


@pytest.mark.slow
@each(CONFORMING)
def test_the_betainc_route_has_shape_derivatives(family):
    def function(v):
        return module(family).cdf(v[0], *v[1:], method="betainc")

    at = np.array([-1.3, *MEMBER[family]])
    assert_allclose(jax.grad(function)(at), central_differences(function, at), rtol=1e-6)


@each(CONFORMING, slow=SLOW_TO_COMPILE)
def test_a_masked_nan_leaves_gradients_finite(family):
    x = np.array([np.nan, np.inf, 0.0, 1e300, -2.0])[:, None]

    def loglik(params):
        values = module(family).logpdf(x, *params)
        return jnp.sum(jnp.where(jnp.isfinite(values), values, 0))

    assert all(np.isfinite(slope).all() for slope in jax.grad(loglik)([*columns(family), 0.0, 1.0]))


@pytest.mark.slow
@each(CONFORMING)
def test_lowers_for_cuda_without_callbacks(family):
    f = module(family)

    def everything(key, p, *shapes):
        tails = [f.logpdf(p, *shapes), f.logcdf(p, *shapes), f.sf(p, *shapes, method="betainc")]
        draws = [f.sample(key, *shapes, p, method=method) for method in ("auto", "rejection")]
        summaries = [g(*shapes, p) for g in (f.kurtosis, f.mode, f.entropy)]
        return tails, draws, summaries, f.ppf(p, *shapes), f.expected_shortfall(p, *shapes)

    arguments = (jax.random.key(0), np.float32(0.3), *columns(family, np.float32))
    text = jax.export.export(jax.jit(everything), platforms=["cuda"])(*arguments).mlir_module()
    assert_stays_on_the_device(text, has_loops=bool(MEMBER[family]))


@pytest.mark.core
def test_large_arrays_give_what_small_ones_do():
    x = np.random.default_rng(0).standard_t(2, (3, 100_001))
    df, some = 1 + np.abs(x[::-1]), (slice(None), slice(None, None, 2000))

    def everything(x, df):
        slopes = jax.grad(lambda *args: twint.logpdf(*args, 0.5, 2.0).sum(), (0, 1))(x, df)
        return *slopes, twint.logcdf(x, df), twint.ppf(1 / df, 3.0)

    for large, small in zip(everything(x, df), everything(x[some], df[some])):
        assert_allclose(large[some], small, rtol=1e-11, atol=1e-13)


@pytest.mark.core
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.optimised
def test_the_twin_ts_own_cdf_is_the_exp_of_its_log_down_to_underflow(dtype):
    limits = np.finfo(dtype)
    size = np.concatenate([np.geomspace(1e-9, limits.max / 2, 400), np.linspace(0, 60, 400)])
    x = np.concatenate([-size, size]).astype(dtype)
    df = np.array([[0.01], [1], [3], [9], [80], [300], [1e9], [np.inf]], dtype)
    log_cdf = np.asarray(twint.logcdf(x, df), float)
    error = np.abs(twint.cdf(x, df) - np.exp(log_cdf))
    terms_that_cancel = 3 - np.maximum(log_cdf, -800) + np.log1p(np.abs(x))
    allowed = 20 * limits.eps * terms_that_cancel * np.exp(log_cdf)
    assert np.all(error <= allowed + 4 * limits.tiny)


@pytest.mark.core
def test_closed_forms_of_the_paper():
    assert twint.var(4) == pytest.approx(3 * np.pi / 8, rel=1e-14)
    assert twint.moment(4, 7.0) == pytest.approx(3 * 49 / (3 * 13), rel=1e-13)
    # E|X| at df = 4, and the two-piece mean that follows from it.
    absolute = 2**3.5 * 2 * 0.75 / 21
    assert -twint.expected_shortfall(0.5, 4) == pytest.approx(absolute, rel=1e-13)
    assert two_piece.mean(4, 2) == pytest.approx(1.5 * absolute, rel=1e-13)
    x = np.array([0.1, 1.0, 6.0])
    two, four = (np.hypot(1, x * x / df) + x * x / df for df in (2, 4))
    want = 1 + x * two**-1.5 / (3 * np.pi) - np.arcsin(1 / two) / np.pi
    assert_allclose(twint.cdf(x, 2), want, rtol=1e-14)
    want = 0.5 + 0.6 * 2**-0.5 * x * four**-2.5 + 2**-2.5 * x**3 * four**-1.5
    assert_allclose(twint.cdf(x, 4), want, rtol=1e-14)


@pytest.mark.core
def test_known_failures_of_student_t_libraries():
    density = float(twint.pdf(0, 5)) * 2.5**3  # the tail is this times x^-6
    assert twint.logcdf(-1e9, 5) == pytest.approx(np.log(density * 1e-45 / 5), rel=1e-13)
    assert -np.inf < twint.ppf(1e-250, 3) < 0
    assert twint.logcdf(twint.ppf(1e-250, 3), 3) == pytest.approx(np.log(1e-250), rel=1e-13)
    assert twint.cdf(0, 1) == 0.5
    assert twint.cdf(1e-9, 1) - 0.5 == pytest.approx(1e-9 * float(twint.pdf(0, 1)), rel=1e-6)
    assert jax.grad(twint.cdf)(0.0, 3.0) == pytest.approx(float(twint.pdf(0, 3)), rel=1e-14)
    assert twint.logpdf(np.float32(1), 1e8) == pytest.approx(-1.4189385, abs=1e-6)
    lanes = jax.vmap(twint.cdf, (None, 0))(1.0, np.array([3, np.nan, -1, 0, np.inf]))
    inside = integrate.quad(lambda x: float(twint.pdf(x, 3)), 0, 1)[0]
    assert_allclose(
        lanes, [0.5 + inside, np.nan, np.nan, np.nan, stats.norm.cdf(1)], equal_nan=True
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: twint.logpdf(1.0), "call it as twint.logpdf"),
        (lambda: twint.cdf(1.0, 3, method="fast"), '"auto" or "betainc"'),
        (lambda: twint.sample(jax.random.key(0), np.ones(3), shape=(5,)), r"shape=\(5, 3\)"),
        (lambda: twint.pdf(np.ones(3), np.ones(2)), "do not broadcast"),
        (lambda: twint.pdf("1", 3), "real numbers"),
        (lambda: twint.moment(1.5, 3), "Python integer"),
    ],
)
def test_malformed_calls(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
