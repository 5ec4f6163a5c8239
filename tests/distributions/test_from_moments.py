"""Classes that are given by their mean and variance, against quadrature of their densities."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, special

from tests.cases import LOC, MULTIVARIATE, SLOW_TO_COMPILE, TRIL, UNIVARIATE, each
from tests.strict import assert_allclose, assert_array_equal
from twint_jax.distributions import (
    AzzaliniTwinT,
    GeneralizedTwinT,
    JonesFaddyTwinT,
    MultivariateGeneralizedTwinT,
    MultivariateTwinT,
    TwinT,
)
from twint_jax.distributions._families import BY_FAMILY

COVARIANCE = TRIL @ TRIL.T
LOGS = np.linspace(-30, 40, 7001)  # of a distance


def moment_about_loc(law, order):
    sides = np.array([[-1], [1]]) * np.exp(LOGS)
    density = np.exp(law.log_prob(law.loc + sides) + LOGS)
    return integrate.trapezoid(sides**order * density, LOGS).sum()


@each(UNIVARIATE, slow=SLOW_TO_COMPILE)
def test_the_mean_and_deviation_are_those_asked_for(family):
    law = BY_FAMILY[family].from_moments(*UNIVARIATE[family], mean=1.5, std=3.0)
    shift, square = (moment_about_loc(law, order) for order in (1, 2))
    assert_allclose([law.loc + shift, square - shift**2], [1.5, 9], rtol=1e-7)


@each(MULTIVARIATE, slow=SLOW_TO_COMPILE)
def test_the_covariance_is_that_asked_for(family):
    kind, shapes = BY_FAMILY[family], MULTIVARIATE[family]
    law = kind.from_moments(*shapes, LOC, COVARIANCE)
    # Along a ray, r is the distance in the covariance's own metric, whose mean square must be 3.
    log_density = law.log_prob(LOC + np.exp(LOGS)[:, None] * TRIL[:, 0])
    square = np.exp(
        special.logsumexp(log_density + 5 * LOGS) - special.logsumexp(log_density + 3 * LOGS)
    )
    assert square == pytest.approx(3, rel=1e-7)
    assert_allclose(law.covariance_matrix, COVARIANCE)
    assert_allclose(law.precision_matrix, np.linalg.inv(COVARIANCE))
    by_factor = kind.from_moments(*shapes, covariance_tril=TRIL)
    assert_allclose(by_factor.scale_tril, law.scale_tril)
    assert_array_equal(by_factor.loc, np.zeros(3))


@pytest.mark.slow
def test_the_gradient_reaches_every_argument():
    @jax.jit
    def log_prob(arguments):
        return JonesFaddyTwinT.from_moments(*arguments).log_prob(0.7)

    point = np.array([4.0, 2.0, 0.2, 1.5])
    differences = [(log_prob(point + h) - log_prob(point - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    assert_allclose(jax.grad(log_prob)(point), differences, rtol=1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda: TwinT.from_moments([5.0, 2.0]),
        lambda: JonesFaddyTwinT.from_moments(5.0, 1.0),
        lambda: GeneralizedTwinT.from_moments(0.5, 4.0),
        lambda: MultivariateTwinT.from_moments(2.0, covariance_tril=TRIL),
        lambda: MultivariateGeneralizedTwinT.from_moments(1.0, 2.0, covariance_tril=TRIL),
    ],
)
def test_known_shapes_with_no_variance_are_refused_even_under_jit(build):
    for call in (build, jax.jit(build)):
        with pytest.raises(ValueError, match=r"needs a variance.*here it is 2"):
            call()


def test_traced_shapes_with_no_variance_give_nan():
    log_prob = jax.jit(lambda df: TwinT.from_moments(df).log_prob(0.0))
    assert list(np.isnan(log_prob(jnp.array([1.0, 2.0, 2.1, np.inf])))) == [1, 1, 0, 0]
    assert np.isnan(MultivariateTwinT(2.0, scale_tril=TRIL).precision_matrix).all()


@pytest.mark.parametrize(
    "build, error, message",
    [
        (lambda: TwinT.from_moments(4.0, std=0.0), ValueError, "std must be above 0"),
        (lambda: MultivariateTwinT(4.0), TypeError, "scale_tril is missing"),
        (lambda: MultivariateTwinT.from_moments(4.0), TypeError, "give just one"),
        (lambda: MultivariateTwinT.from_moments(4.0, 0, TRIL), ValueError, "covariance_tril="),
        (lambda: MultivariateTwinT.from_moments(4.0, 0, 1 - np.eye(2)), ValueError, "definite"),
        (lambda: MultivariateTwinT.from_moments(4.0, 0, LOC), ValueError, r"shape \(3,\)"),
    ],
)
def test_bad_moments_are_explained(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize("df", [1.3, 2.9, 12.0, 1e3, 1e8])
def test_an_azzalini_mean_is_its_integral(df):
    with mpmath.workdps(30):

        def moment(order):
            def integrand(log_x):
                x = mpmath.exp(log_x)
                t = mpmath.asinh(x * x / df)
                tilt = mpmath.sqrt(-mpmath.expm1(-4 * t))  # 2 p - 1
                return x * (x * tilt) ** order * mpmath.exp(-(df + 1) * t / 2)

            return mpmath.quad(integrand, [-80, -10, -2, 0, 1, 2, 4, 20, 300])

        expected = float(-0.6 * moment(1) / moment(0))
    assert AzzaliniTwinT(df, -0.6).mean == pytest.approx(expected, rel=1e-12)
