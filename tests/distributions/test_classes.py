"""The NumPyro classes."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.reparam import LocScaleReparam
from scipy import integrate, stats

from tests.cases import (
    LOC,
    MULTIVARIATE,
    SLOW_TO_COMPILE,
    TRIL,
    UNIVARIATE,
    each,
    first_domain,
    module,
    outside,
    with_first,
)
from tests.strict import assert_allclose, assert_array_equal
from twint_jax.distributions import (
    Censored,
    HalfTwinT,
    MultivariateTwinT,
    Truncated,
    TwinT,
    TwoPieceTwinT,
)
from twint_jax.distributions._families import BY_FAMILY

KEY = jax.random.key(0)
EVERY = UNIVARIATE | MULTIVARIATE


def parameters(family, change=lambda first: first):
    return with_first(family, change, (LOC, TRIL) if family in MULTIVARIATE else (1.0, 2.0))


def prior(domain):
    if domain.is_bounded:
        return dist.Uniform(domain.low, domain.high)
    return dist.LogNormal(1, 0.7) if domain.is_positive else dist.Normal(0, 3)


def posterior(model, draws=500):
    mcmc = MCMC(NUTS(model), num_warmup=400, num_samples=draws, progress_bar=False)
    mcmc.run(KEY, extra_fields=["diverging"])
    assert mcmc.get_extra_fields()["diverging"].sum() <= 2
    return mcmc.get_samples()


def assert_recovered(samples, truth):
    for name, value in truth.items():
        assert np.all(np.abs(samples[name].mean(0) - value) <= 3.5 * samples[name].std(0)), name


@pytest.mark.slow
@each(EVERY)
def test_methods_are_the_familys_functions(family):
    f, params = module(family), parameters(family)
    d = BY_FAMILY[family](*params)
    x = d.sample(KEY, (4,))
    assert_array_equal(x, f.sample(KEY, *params, shape=(4,)))
    thinned = BY_FAMILY[family](*params, sampler="rejection").sample(KEY, (4,))
    assert_array_equal(thinned, f.sample(KEY, *params, shape=(4,), method="rejection"))
    pairs = [(d.mean, f.mean(*params)), (d.entropy(), f.entropy(*params))]
    if family in UNIVARIATE:
        pairs += [(d.variance, f.var(*params)), (d.mode, f.mode(*params)), (d.icdf(d.cdf(x)), x)]
        pairs += [(np.logaddexp(d.log_cdf(x), d.log_sf(x)), 0)]
    else:
        pairs += [(d.variance, np.diag(f.cov(*params))), (d.mode, LOC)]
    for got, want in pairs:
        assert_allclose(got, want, atol=1e-10)


@each(EVERY, slow=SLOW_TO_COMPILE)
def test_wrappers_and_pytrees(family):
    kind, params = BY_FAMILY[family], parameters(family)
    d = kind(*params)
    x = d.expand((2, 4)).sample(KEY)
    want = module(family).logpdf(x, *params)
    assert x.shape == (2, 4, *d.event_shape) and len(np.unique(x)) == x.size and d.has_rsample
    assert_allclose(d.expand((4,)).to_event(1).log_prob(x), want.sum(-1))
    assert_allclose(d.mask(np.arange(4) > 0).log_prob(x), want * (np.arange(4) > 0))
    assert_allclose(jax.jit(lambda d: d.log_prob(x))(d), want)

    mapped = jax.vmap(lambda one: kind(*parameters(family, lambda first: first * one)))(jnp.ones(4))
    draws = mapped.sample(KEY, (2,))
    assert mapped.batch_shape == (4,) and draws.shape == x.shape and len(np.unique(draws)) == x.size
    mixture = dist.MixtureSameFamily(dist.Categorical(np.full(4, 0.25)), mapped)
    assert_allclose(mixture.log_prob(x[0, 0]), want[0, 0])
    invalid = parameters(family, lambda _: outside(first_domain(family))[0])
    with pytest.raises(ValueError, match="invalid"):
        kind(*invalid, validate_args=True)
    assert kind(*invalid, validate_args=False).batch_shape == ()


def test_batch_and_event_shapes():
    line = TwinT(np.ones((3, 2)), np.zeros(2))
    assert (line.batch_shape, line.event_shape, line.sample(KEY, (7,)).shape) == (
        (3, 2),
        (),
        (7, 3, 2),
    )
    for df, dim in ((np.ones((3, 2)), 2), (np.ones(5), 5)):
        d = MultivariateTwinT(df, np.zeros(dim), np.eye(dim))
        assert (d.batch_shape, d.event_shape) == (df.shape, (dim,))
        assert d.log_prob(d.sample(KEY, (7,))).shape == (7, *df.shape)


@each(EVERY, slow=SLOW_TO_COMPILE)
def test_decentring_in_a_plate_keeps_the_distribution(family):
    d = BY_FAMILY[family](*parameters(family))

    def model():
        with numpyro.plate("rows", 2):
            numpyro.sample("x", d)

    names = [
        *module(family)._family.shape_names,
        *(["scale_tril"] if family in MULTIVARIATE else []),
    ]
    decentred = numpyro.handlers.reparam(model, {"x": LocScaleReparam(0, shape_params=names)})
    plain, moved = (Predictive(m, num_samples=3)(KEY)["x"] for m in (model, decentred))
    assert_allclose(moved, plain, atol=1e-12)


@each(EVERY, slow=EVERY)
@pytest.mark.optimised
def test_nuts_recovers_the_parameters(family):
    kind, names = BY_FAMILY[family], module(family)._family.shape_names
    truth = dict(
        zip(names, {"azzalini": (2.5, -0.7), "jones_faddy": (1.2, 2.5)}.get(family, EVERY[family]))
    )
    truth |= {"loc": LOC if family in MULTIVARIATE else 1.0, "scale": 2.0}

    def law(*params):
        return kind(*params[:-1], params[-1] * TRIL if family in MULTIVARIATE else params[-1])

    y = law(*truth.values()).sample(KEY, (500,))

    def model():
        priors = {name: prior(domain) for name, domain in module(family)._family.shapes}
        priors["scale"] = HalfTwinT(3.0, 3.0)
        priors["loc"] = TwinT(3.0, np.zeros_like(truth["loc"]), 5.0)
        values = [numpyro.sample(name, priors[name]) for name in truth]
        numpyro.sample("y", law(*values), obs=y)

    assert_recovered(posterior(model), truth)


@pytest.mark.slow
def test_nuts_recovers_df_from_censored_data():
    y = TwinT(2.5).sample(KEY, (400,))
    censored = (y > 2.5).astype(int) - (y < -4)

    def model():
        df, scale = (
            numpyro.sample("df", dist.Gamma(2, 0.2)),
            numpyro.sample("scale", HalfTwinT(3.0)),
        )
        numpyro.sample("y", Censored(TwinT(df, 0.0, scale), censored), obs=jnp.clip(y, -4, 2.5))

    assert_recovered(posterior(model, 300), {"df": 2.5, "scale": 1.0})


@pytest.mark.slow
def test_nuts_recovers_df_from_truncated_data():
    y = Truncated(TwinT(2.5), low=-0.5).sample(KEY, (400,))

    def model():
        df = numpyro.sample("df", dist.Gamma(2, 0.2))
        numpyro.sample("y", Truncated(TwinT(df), low=-0.5), obs=y)

    samples = posterior(model, 300)
    assert_recovered(samples, {"df": 2.5})
    assert samples["df"].std() < 0.6  # where the prior's is 7


@pytest.mark.slow
@pytest.mark.optimised
def test_nuts_finds_a_skew_mean_as_closely_as_an_average_does():
    y = TwoPieceTwinT.from_moments(6.0, 2.0, mean=1.0, std=2.0).sample(KEY, (400,))

    def model():
        df = 2 + numpyro.sample("excess", dist.Gamma(2, 0.25))
        gamma = numpyro.sample("gamma", dist.LogNormal(0, 1))
        mean = numpyro.sample("mean", dist.Normal(0, 10))
        std = numpyro.sample("std", dist.HalfNormal(5))
        numpyro.sample("y", TwoPieceTwinT.from_moments(df, gamma, mean, std), obs=y)

    samples = posterior(model, 300)
    assert_recovered(samples, {"gamma": 2.0, "mean": 1.0, "std": 2.0})
    assert samples["mean"].std() == pytest.approx(2 / np.sqrt(400), rel=0.3)


@each([family for family, shapes in EVERY.items() if shapes], slow=EVERY)
def test_a_guide_learns_its_shapes(family):
    kind, (first, *rest) = BY_FAMILY[family], parameters(family)
    allowed = prior(first_domain(family)).support
    start = dist.biject_to(allowed)(0.0)

    def guide():
        numpyro.sample("x", kind(numpyro.param("shape", start, constraint=allowed), *rest))

    svi = SVI(
        lambda: numpyro.sample("x", kind(first, *rest)),
        guide,
        numpyro.optim.Adam(0.02),
        Trace_ELBO(200),
    )
    assert svi.run(KEY, 500, progress_bar=False).params["shape"] == pytest.approx(first, rel=0.25)


@pytest.mark.parametrize(("low", "high"), [(-1.0, 2.0), (1e6, None), (None, -50.0), (1e4, 2e4)])
def test_truncation_of_a_skew_family_far_out(low, high):
    base = TwoPieceTwinT(40.0, 1.7, 0.3, 1.0)
    d, edge = Truncated(base, low, high), low or high
    start, end = (low or 3 * high, high or 3 * low)
    grid = np.linspace(start, end, 20001)
    cdf = integrate.cumulative_simpson(np.exp(d.log_prob(grid)), x=grid, initial=0)
    assert_allclose(d.cdf(grid), cdf, atol=1e-7)
    assert cdf[-1] == pytest.approx(1, abs=1e-7)
    draws = d.sample(KEY, (4000,))
    assert (
        stats.kstest(draws, lambda x: np.interp(x, grid, cdf)).pvalue > 1e-3
        and d.support(draws).all()
    )
    assert_allclose(d.cdf(d.icdf(np.array([0.01, 0.7]))), [0.01, 0.7], rtol=1e-8)
    outside = edge - 1 if low else edge + 1
    assert Truncated(base, low, high, validate_args=False).log_prob(outside) == -np.inf


def test_a_truncated_normal_far_out_and_its_gradient():
    def log_prob(loc):
        return Truncated(TwinT(np.inf, loc), 50.0, 51.0).log_prob(50.01)

    peer = [stats.truncnorm(50 - loc, 51 - loc, loc).logpdf(50.01) for loc in (0, 1e-4, -1e-4)]
    assert log_prob(0.0) == pytest.approx(peer[0], abs=1e-9)
    assert jax.grad(log_prob)(0.0) == pytest.approx((peer[1] - peer[2]) / 2e-4, rel=1e-4)


def test_a_traced_bound_may_be_infinite():
    log_prob = jax.jit(lambda high: Truncated(TwinT(3.0), 0.0, high).log_prob(1.0))
    assert log_prob(np.inf) == pytest.approx(float(HalfTwinT(3.0).log_prob(1.0)))


def test_censoring_does_not_saturate_in_float32():
    x = np.float32([-1e6, 0.5, 1e6])
    got = Censored(TwinT(np.float32(5)), np.array([-1, 0, 1])).log_prob(x)
    f = module("twint")
    assert_allclose(got, [f.logcdf(-1e6, 5), f.logpdf(0.5, 5), f.logsf(1e6, 5)], rtol=1e-6)


def test_the_half_twin_t():
    half, whole, x = HalfTwinT(4.0, 2.0), TwinT(4.0, 0.0, 2.0), np.array([1e-12, 0.4, 7.0])
    assert_allclose(half.log_prob(x), whole.log_prob(x) + np.log(2))
    assert_allclose(half.cdf(x[1:]), 2 * whole.cdf(x[1:]) - 1)
    assert_allclose(half.icdf(np.exp(half.log_cdf(x))), x)
    assert half.variance + half.mean**2 == pytest.approx(4 * 3 * np.pi / 8)
    assert stats.kstest(half.sample(KEY, (4000,)), lambda v: np.asarray(half.cdf(v))).pvalue > 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Truncated(TwinT(3.0), 2.0, 1.0), "low < high"),
        (lambda: Truncated(dist.Normal(), 0.0), "log tails"),
        (lambda: Censored(TwinT(3.0), np.array([0, 2])), "-1 .left"),
        (lambda: TwinT(3.0, sampler="fast"), "rejection"),
        (lambda: MultivariateTwinT(3.0, np.zeros(2), np.eye(3)), "length 3"),
    ],
)
def test_malformed_calls(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
