"""Censoring and rounding of a transformed law, against SciPy's log-normal."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import TransformedDistribution
from numpyro.distributions.transforms import AbsTransform, AffineTransform, ExpTransform
from scipy import stats

from tests.strict import assert_allclose
from twint_jax.distributions import Censored, Rounded, Truncated, TwinT

pytestmark = pytest.mark.core

TIMES = np.array([0.2, 1.0, 30.0])
CODES = np.array([-1, 0, 1])
PEER = stats.lognorm(0.8, scale=np.exp(0.3))


def lifetime(df=np.inf, loc=0.3, *later):
    return TransformedDistribution(TwinT(df, loc, 0.8), [ExpTransform(), *later])


@pytest.mark.parametrize("wrap", [lambda law: law, lambda law: law.expand([3]).mask(True)])
@pytest.mark.parametrize("law", [Censored(TwinT(4.0), CODES), Rounded(TwinT(4.0), 0.5)])
def test_no_jacobian_is_added_to_a_probability(law, wrap):
    transformed = TransformedDistribution(wrap(law), ExpTransform())
    with pytest.raises(TypeError, match="Transform the base instead"):
        jax.jit(transformed.log_prob)(TIMES)


def test_censored_lifetimes():
    expected = [PEER.logcdf(0.2), PEER.logpdf(1.0), PEER.logsf(30.0)]
    law = Censored(lifetime(), CODES)
    assert_allclose(law.log_prob(TIMES), expected, rtol=1e-10)
    assert_allclose(pickle.loads(pickle.dumps(law)).log_prob(TIMES), expected)
    assert Censored(lifetime().expand([2, 3]), CODES).sample(jax.random.key(0)).shape == (2, 3)

    # Under a transform that falls, the sides change places.
    for sign in (-1.0, jnp.asarray(-1.0)):
        mirrored = Censored(lifetime(np.inf, 0.3, AffineTransform(0.0, sign)), -CODES)
        assert_allclose(jax.jit(mirrored.log_prob)(-TIMES), expected, rtol=1e-10)


def test_rounded_lifetimes_have_a_gradient_where_a_step_reaches_below_zero():
    values = np.array([0.0, 1.0, 30.0])

    def expected(loc):
        peer = stats.lognorm(0.8, scale=np.exp(loc))
        return np.log(peer.sf(values - 0.5) - peer.sf(values + 0.5))

    def log_prob(loc):
        return Rounded(lifetime(np.inf, loc), 1.0).log_prob(values)

    assert_allclose(jax.jit(log_prob)(0.3), expected(0.3), rtol=1e-9)
    slopes = (expected(0.3 + 1e-6) - expected(0.3 - 1e-6)) / 2e-6
    assert_allclose(jax.jit(jax.jacrev(log_prob))(0.3), slopes, rtol=1e-6)


def test_a_truncated_lifetime_has_quantiles():
    late = Truncated(lifetime(), low=2.0)
    assert late.icdf(0.5) == pytest.approx(PEER.isf(PEER.sf(2.0) / 2))


def test_a_transform_that_folds_is_refused():
    with pytest.raises(TypeError, match="always rise or always fall"):
        Censored(TransformedDistribution(TwinT(4.0), AbsTransform()), 1)
