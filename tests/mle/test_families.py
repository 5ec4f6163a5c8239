"""Families: one that is only declared can be fitted, and the tuned ones agree with that route."""

import dataclasses
import pickle
from unittest import mock

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, optimize, stats

from tests.cases import MEMBER, MULTIVARIATE
from tests.declared import logistic
from tests.strict import assert_allclose
from twint_jax import compare, fit, mle, regress, to_scipy
from twint_jax.mle.core.jets import Jet
from twint_jax.mle.families import FAMILIES, register
from twint_jax.mle.families.base import LOCATION, LOG_SCALE, Parametrisation, Spherical
from twint_jax.mle.families.tuned import Tuned
from twint_jax.mle.families.twint_height import log_height_in_u
from twint_jax.mle.models.common.assembly import as_derivatives
from twint_jax.stats import _univariate

RESIDUALS = np.array([-4e7, -300.0, -2.5, -0.3, 1e-3, 0.04, 1.1, 9.0, 2e4])


@pytest.fixture
def declare():
    """Registers families for one test."""
    with mock.patch.dict(FAMILIES):
        yield register


@pytest.mark.core
def test_what_a_declaration_leaves_out_has_a_stand_in():
    assert _univariate.entropy(logistic, 3.0, 2.0) == pytest.approx(2 + np.log(2), rel=1e-12)
    draws = _univariate.sample(logistic, jax.random.key(0), 3.0, 2.0, shape=(5000,))
    assert stats.kstest(draws, stats.logistic(3, 2).cdf).pvalue > 0.01


def test_a_declared_logistic_is_fitted_as_scipy_fits_it(declare, rng):
    declare(logistic)
    panel = 3 + 2 * rng.logistic(size=(3, 60))
    result = fit(panel, "logistic")
    assert list(result.status) == ["converged"] * 3
    for k, y in enumerate(panel):
        loc, scale = stats.logistic.fit(y)
        assert result.params["loc"][k] == pytest.approx(loc, abs=1e-6)
        assert result.params["scale"][k] == pytest.approx(scale, abs=1e-6)
        law = stats.logistic(loc, scale)
        assert result.loglik[k] == pytest.approx(law.logpdf(y).sum(), abs=1e-9)
        assert result.quantile(0.01)[k] == pytest.approx(law.ppf(0.01), abs=1e-5)
    below = integrate.quad(lambda x: x * law.pdf(x), -np.inf, law.ppf(0.01))[0]
    assert result.expected_shortfall(0.01)[-1] == pytest.approx(below / 0.01, rel=1e-5)
    # The expected information for loc is n / (3 scale^2).
    expected = result.params["scale"] * np.sqrt(3 / 60)
    assert_allclose(result.stderr["loc"], expected, rtol=0.1)
    assert pickle.loads(pickle.dumps(result)).to_frame().equals(result.to_frame())


@pytest.mark.slow
def test_a_declared_family_has_every_entry_point(declare, rng):
    declare(logistic)
    x = rng.normal(size=60)
    y = 1 + 2 * x + rng.logistic(size=60)
    line = regress("y ~ x", data={"x": x, "y": y}, family="logistic")

    def loss(p):
        return -stats.logistic.logpdf(y, p[0] + p[1] * x, np.exp(p[2])).sum()

    assert line.loglik == pytest.approx(-optimize.minimize(loss, [0, 0, 0]).fun, abs=1e-7)
    assert line.robustness_weights.min() < 0.7 < line.robustness_weights.max()
    result = fit(y, "logistic")
    assert mle.estimate(y, "logistic").loglik == pytest.approx(result.loglik)
    low, _ = result.confint(method="profile", parameters="loc")["loc"]
    fall = result.loglik - stats.logistic.logpdf(y, *stats.logistic.fit(y, floc=low)).sum()
    assert fall == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=1e-3)
    law = to_scipy("logistic")()
    assert_allclose(law.cdf(y), stats.logistic.cdf(y))
    assert law.variance() == pytest.approx(np.pi**2 / 3)
    assert compare(y, ["normal", "logistic"]).fits["logistic"].loglik == result.loglik


def parametrisation(family, **options):
    declaration, kind = FAMILIES[family]
    own = kind(declaration, jnp.full(len(MEMBER[family]), jnp.nan), **options)
    return own, own.coordinates(own.vector(MEMBER[family]))


def assert_same_jets(got, want, variables):
    for ours, theirs in zip(as_derivatives(got, variables), as_derivatives(want, variables)):
        assert_allclose(ours, theirs, rtol=2e-8, atol=1e-11)


def univariate_cases():
    for family, (_, kind) in FAMILIES.items():
        if family in MULTIVARIATE or not issubclass(kind, Tuned):
            continue
        marks = pytest.mark.core if family == "twint" else pytest.mark.slow
        yield pytest.param(family, {}, marks=marks, id=family)
        holds = {"holds_scale": True, "holds_loc": not kind.mode_is_loc}
        yield pytest.param(family, holds, marks=pytest.mark.slow, id=f"{family}-held")


@pytest.mark.parametrize(("family", "holds"), list(univariate_cases()))
def test_tuned_derivatives_are_those_of_the_declaration(family, holds, rng):
    own, coordinates = parametrisation(family, **holds)
    weights = rng.uniform(0.5, 2, len(RESIDUALS))

    @jax.jit
    def three_routes(residual, log_scale, coordinates):
        arguments = (residual, log_scale, coordinates, jnp.zeros(()))
        automatic = Parametrisation.row_derivatives(own, *arguments)
        return (
            automatic,
            own.row_derivatives(*arguments),
            own.summed_derivatives(*arguments, weights),
        )

    variables = [LOCATION, LOG_SCALE, *own.shape_variables]
    for factor in (0.3, 1.0):  # of the coordinates, which gives lighter tails too
        automatic, rows, total = three_routes(RESIDUALS, 0.4, factor * coordinates)
        ones = np.ones_like(RESIDUALS)
        assert_same_jets(rows * ones, automatic, variables)
        assert_same_jets(total, jax.tree.map(lambda term: term @ weights, automatic), variables)


@pytest.mark.slow
@pytest.mark.parametrize("holds_scale", [False, True])
@pytest.mark.parametrize("family", MULTIVARIATE)
def test_tuned_radial_derivatives_are_those_of_the_declaration(family, holds_scale):
    own, coordinates = parametrisation(family, dim=3, holds_scale=holds_scale)

    @jax.jit
    def both_routes(log_square, coordinates):
        variable = Jet.variable("log_square", log_square)
        automatic = Spherical.radial_log_density(own, coordinates)(variable)
        return own.radial_log_density(coordinates)(variable), automatic

    tuned, automatic = both_routes(np.log(RESIDUALS**2), coordinates)
    assert_same_jets(tuned, automatic, ["log_square", *own.shape_variables])


@pytest.mark.slow
@pytest.mark.parametrize("family", ["twint", "azzalini", "multivariate"])
def test_the_automatic_route_finds_the_tuned_maximum(family, declare):
    declare(dataclasses.replace(FAMILIES[family].declaration, name="untuned"))
    rng = np.random.default_rng(8)
    shape = (2, 250, 2) if family in MULTIVARIATE else (2, 250)
    data = rng.standard_t(3, shape) + 0.3 * np.abs(rng.standard_t(3, shape))
    tuned, untuned = (fit(data, name, estimator="ml") for name in (family, "untuned"))
    assert list(untuned.status) == list(tuned.status) == ["converged"] * 2
    assert_allclose(untuned.loglik, tuned.loglik, atol=1e-7, rtol=0)
    for name, value in tuned.params.items():
        assert_allclose(untuned.params[name], value, rtol=1e-5, atol=1e-6)
        assert_allclose(untuned.stderr[name], tuned.stderr[name], rtol=2e-3)


@pytest.mark.core
@pytest.mark.parametrize("df", [1e6, 300, 49.1, 48.9, 20, 4, 1, 0.01])
def test_the_twin_ts_height_and_its_derivatives_are_mpmaths(df):
    def exact(u):
        df = 2 / mpmath.sqrt(u) - 1
        gammas = mpmath.loggamma(df / 4 + 1.5) - mpmath.loggamma(df / 4)
        of_paper = mpmath.log(2**2.5 / mpmath.sqrt(mpmath.pi * df) / (df + 1)) + gammas
        return of_paper + mpmath.log(df / (df + 1)) / 2  # in units of the body

    u = 4 / (1 + df) ** 2
    jet = log_height_in_u(jnp.asarray(u))
    with mpmath.workdps(60):
        expected = [
            float(mpmath.diff(exact, mpmath.mpf(u), order, h=u * 1e-15)) for order in range(3)
        ]
    assert jet.value == pytest.approx(expected[0], abs=1e-13)
    assert jet.slope("u") == pytest.approx(expected[1], rel=1e-11)
    assert jet.curvature("u", "u") == pytest.approx(expected[2], rel=1e-8)
