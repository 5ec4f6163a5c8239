"""Every class at its normal limit, against NumPyro's own normal in the same model."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib import funsor
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

from tests.strict import assert_allclose
from twint_jax import distributions as ours
from twint_jax.distributions import Censored, HalfTwinT, Rounded, Truncated, TwinT
from twint_jax.distributions._families import FittedStudentT

INF, KEY = np.inf, jax.random.key(0)
STEP = 1e-12  # so fine that rounded draws are still distinct
TRIL = np.array([[1.5, 0.0], [0.5, 1.0]])


class Pair(NamedTuple):
    """One of our classes and its peer, each as a function of a level that moves it."""

    build: Callable
    peer: Callable
    event_shape: tuple = ()


def normal(level):
    return dist.Normal(level, 2.0)


def vector(level):
    return jnp.asarray(level)[..., None] + jnp.zeros(2)


def vector_normal(level):
    return dist.MultivariateNormal(vector(level), scale_tril=TRIL)


def truncated_normal(level):
    # Its own validation fails on NumPy data with traced bounds.
    return dist.TruncatedNormal(level, 2.0, low=level - 1, high=level + 3, validate_args=False)


def truncated(level):
    return Truncated(TwinT(INF, level, 2.0), level - 1, level + 3)


class RoundedNormal(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value) + np.log(STEP)


class RightCensoredNormal(dist.Normal):
    def log_prob(self, value):
        return jax.scipy.stats.norm.logsf(value, self.loc, self.scale)


PAIRS = {
    "TwinT": Pair(lambda m: TwinT(INF, m, 2.0), normal),
    "TwoPieceTwinT": Pair(lambda m: ours.TwoPieceTwinT(INF, 1.0, m, 2.0), normal),
    "JonesFaddyTwinT": Pair(lambda m: ours.JonesFaddyTwinT(INF, INF, m, 2.0), normal),
    "AzzaliniTwinT": Pair(lambda m: ours.AzzaliniTwinT(INF, 0.5, m, 2.0), normal),
    "GeneralizedTwinT": Pair(lambda m: ours.GeneralizedTwinT(2.0, INF, m, 8**0.5), normal),
    "FittedStudentT": Pair(lambda m: FittedStudentT(INF, m, 2.0), normal),
    "MultivariateTwinT": Pair(
        lambda m: ours.MultivariateTwinT(INF, vector(m), TRIL), vector_normal, (2,)
    ),
    "MultivariateGeneralizedTwinT": Pair(
        lambda m: ours.MultivariateGeneralizedTwinT(2.0, INF, vector(m), TRIL * 2**0.5),
        vector_normal,
        (2,),
    ),
    "HalfTwinT": Pair(lambda m: HalfTwinT(INF, 1 + m), lambda m: dist.HalfNormal(1 + m)),
    "Truncated": Pair(truncated, truncated_normal),
    "Censored": Pair(
        lambda m: Censored(TwinT(INF, m, 2.0), 1), lambda m: RightCensoredNormal(m, 2.0)
    ),
    "Rounded": Pair(lambda m: Rounded(TwinT(INF, m, 2.0), STEP), lambda m: RoundedNormal(m, 2.0)),
    "Truncated-Half": Pair(
        lambda m: Truncated(HalfTwinT(INF, 1 + m), high=m + 3),
        lambda m: dist.TruncatedNormal(0.0, 1 + m, low=0.0, high=m + 3, validate_args=False),
    ),
    "Truncated-Truncated": Pair(
        lambda m: Truncated(Truncated(TwinT(INF, m, 2.0), m - 1), high=m + 3), truncated_normal
    ),
    "Censored-Truncated": Pair(lambda m: Censored(truncated(m), 0), truncated_normal),
}
CHEAP = ("TwinT", "HalfTwinT", "MultivariateTwinT")


def every_pair(test):
    def marks(name):
        return pytest.mark.core if name == "TwinT" else () if name in CHEAP else pytest.mark.slow

    listed = [pytest.param(pair, id=name, marks=marks(name)) for name, pair in PAIRS.items()]
    return pytest.mark.parametrize("pair", listed)(test)


def observations(pair, levels, shape):
    """NumPy data a little above each step's level, and so inside every support."""
    shape = (len(levels), *shape, *pair.event_shape)
    return levels.reshape(-1, *[1] * (len(shape) - 1)) + np.random.default_rng(0).random(shape)


def assert_same_density(model, pair, density=log_density):
    got, want = (
        jax.jit(lambda law=law: density(model, (law,), {}, {})[0])()
        for law in (pair.build, pair.peer)
    )
    assert np.isfinite(want) and got == pytest.approx(float(want), rel=1e-9)


def test_no_class_is_left_out():
    assert set(ours.__all__) <= set(PAIRS)


@pytest.mark.core
@pytest.mark.parametrize("steps", [3, 5])
def test_time_is_not_mistaken_for_a_plate(steps):
    def model():
        def step(_, level):
            with numpyro.plate("units", 3):
                numpyro.sample("y", TwinT(4.0, level), obs=jnp.full(3, level))
            return None, None

        scan(step, None, 10.0 * jnp.arange(steps))

    each = float(TwinT(4.0).log_prob(0.0))
    assert log_density(model, (), {}, {})[0] == pytest.approx(3 * steps * each)


@every_pair
def test_scan_over_nested_plates(pair):
    levels = 10.0 * np.arange(3)  # as many steps as units, which hides a misplaced axis
    y = observations(pair, levels, (3, 3))

    def model(law):
        def step(_, inputs):
            level, y = inputs
            numpyro.sample("alone", law(level), obs=y[0, 0])
            with numpyro.plate("units", 3):
                numpyro.sample("shared", law(level), obs=y[0])
                numpyro.sample("masked", law(level).mask(jnp.arange(3) > 0), obs=y[0])
                with numpyro.plate("groups", 3):
                    numpyro.sample("both", law(level), obs=y)
                    numpyro.sample("by_group", law(level + jnp.arange(3)[:, None] / 9), obs=y)
            numpyro.sample("joint", law(level).expand([3]).to_event(1), obs=y[0])
            numpyro.sample("built", dist.ExpandedDistribution(law(level), (3,)), obs=y[0])
            return None, None

        scan(step, None, (levels, y))

    assert_same_density(model, pair)


@every_pair
def test_a_hidden_markov_chain_is_enumerated(pair):
    y = observations(pair, np.zeros(4), (3,))

    def model(law):
        def step(state, y):
            moves = jnp.array([[0.8, 0.2], [0.4, 0.6]])
            state = numpyro.sample("state", dist.Categorical(moves[state]))
            with numpyro.plate("units", 3):
                numpyro.sample("y", law(0.5 * state), obs=y)
            return state, None

        scan(step, 0, y)

    def enumerated(model, *rest):
        return funsor.log_density(funsor.enum(funsor.config_enumerate(model), -2), *rest)

    assert_same_density(model, pair, enumerated)


@every_pair
def test_predictive_draws_through_scan_and_plates(pair):
    def model(law):
        def step(_, level):
            with numpyro.plate("units", 3):
                return None, numpyro.sample("y", law(level))

        scan(step, None, jnp.array([0.0, 10.0, 20.0]))

    got, want = (
        np.asarray(Predictive(model, num_samples=400, parallel=True)(key, law)["y"])
        for key, law in zip(jax.random.split(KEY), (pair.build, pair.peer))
    )
    assert got.shape == want.shape and len(np.unique(got)) == got.size
    for step in range(3):
        assert stats.ks_2samp(got[:, step].ravel(), want[:, step].ravel()).pvalue > 1e-4


@every_pair
def test_a_class_that_vmap_returns_draws_independently(pair):
    draws = jax.vmap(pair.build)(jnp.ones(3)).sample(KEY, (400,))
    assert draws.shape == (400, 3, *pair.event_shape)
    assert np.max(np.abs(np.corrcoef(draws.reshape(400, 3, -1)[..., 0].T) - np.eye(3))) < 0.2


@every_pair
def test_traced_parameters_and_bounds_with_numpy_data(pair):
    y = observations(pair, np.ones(1), (5,))[0]

    def loglik(law):
        return jax.jit(jax.jacfwd(lambda level: (law(level).log_prob(y),) * 2, has_aux=True))(1.0)

    for got, want in zip(loglik(pair.build), loglik(pair.peer)):
        assert_allclose(got, want, rtol=1e-8, atol=1e-10)
