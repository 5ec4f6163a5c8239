"""Densities, tails, quantiles, draws and NUTS against SciPy, JAX and NumPyro."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer.hmc import hmc
from numpyro.infer.util import initialize_model
from scipy import stats
from timing import Row, assert_close, race

import twint_jax
from twint_jax.distributions import TwinT
from twint_jax.stats import jones_faddy, twint

SIZE, PARAMS = 10**6, (5.0, 0.1, 1.2)
CHAINS, WARMUP, DRAWS = 8, 500, 2000


def evaluation() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    x, p = rng.standard_t(5, SIZE), rng.random(SIZE)
    device_x, device_p = jnp.asarray(x), jnp.asarray(p)

    def student(x, *params):
        return dist.StudentT(*params, validate_args=False).log_prob(x)

    def with_gradient(logpdf):
        function = jax.jit(jax.value_and_grad(lambda params, x: logpdf(x, *params).sum()))
        return lambda: function(PARAMS, device_x)

    jitted_student = jax.jit(student)
    calls = {
        "logpdf": lambda: twint.logpdf(device_x, *PARAMS),
        "t.logpdf": lambda: stats.t.logpdf(x, *PARAMS),
        "StudentT": lambda: jitted_student(device_x, *PARAMS),
        "grad": with_gradient(twint.logpdf),
        "StudentT grad": with_gradient(student),
    }
    s, _ = race(calls, 21)
    yield Row("`logpdf`, 1e6 points", "`scipy.stats.t.logpdf`", s["logpdf"], s["t.logpdf"], 5)
    yield Row(
        "`logpdf`, 1e6 points", "jitted NumPyro `StudentT`", s["logpdf"], s["StudentT"], 1.5, True
    )
    yield Row(
        "log-likelihood and gradient, 1e6 points",
        "jitted NumPyro `StudentT`",
        s["grad"],
        s["StudentT grad"],
        1.5,
    )
    calls = {
        "cdf": lambda: twint.cdf(device_x, *PARAMS),
        "t.cdf": lambda: stats.t.cdf(x, *PARAMS),
        "betainc": lambda: twint.cdf(device_x, *PARAMS, method="betainc"),
        "ppf": lambda: twint.ppf(device_p, *PARAMS),
        "t.ppf": lambda: stats.t.ppf(p, *PARAMS),
    }
    s, answers = race(calls, 5)
    assert_close(answers["cdf"], answers["betainc"], rtol=1e-10)
    assert_close(twint.cdf(answers["ppf"], *PARAMS), p, rtol=1e-10)
    yield Row("`cdf`, 1e6 points", "`scipy.stats.t.cdf`", s["cdf"], s["t.cdf"], 10)
    yield Row("`cdf`, 1e6 points", 'our `"betainc"` route', s["cdf"], s["betainc"], None)
    yield Row("`ppf`, 1e6 points", "`scipy.stats.t.ppf`", s["ppf"], s["t.ppf"], 4)


def skew() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    arguments = {"cdf": rng.standard_t(5, SIZE), "ppf": rng.random(SIZE)}
    for name, values in arguments.items():
        ours = functools.partial(getattr(jones_faddy, name), jnp.asarray(values), 2.3, 3.1)
        theirs = functools.partial(getattr(stats.jf_skew_t, name), values, 2.3, 3.1)
        seconds, _ = race({"ours": ours, "scipy": theirs}, 3)
        peer = f"`scipy.stats.jf_skew_t.{name}`"
        yield Row(f"`jones_faddy.{name}`, 1e6 points", peer, *seconds.values(), 1.5)


def sampling() -> Iterator[Row]:
    key, placed = jax.random.key(0), (jnp.zeros(4), jnp.eye(4))
    cases = {
        "twint": ((5.0,), "auto", 10),
        "twint, rejection": ((5.0,), "rejection", 2),
        "two_piece": ((5.0, 1.5), "auto", 2),
        "jones_faddy": ((2.0, 3.0), "auto", 2),
        "azzalini": ((5.0, 0.6), "auto", 2),
        "generalized": ((1.5, 3.0), "auto", 2),
        "multivariate": ((5.0, *placed), "auto", 2),
        "multivariate_generalized": ((1.5, 3.0, *placed), "auto", 2),
    }

    def draw(name, params, method, _):
        sample = getattr(twint_jax.stats, name.partition(",")[0]).sample
        count = SIZE // 4 if name.startswith("multivariate") else SIZE
        return lambda: sample(key, *params, shape=(count,), method=method)

    calls = {name: draw(name, *case) for name, case in cases.items()}
    s, _ = race(calls | {"peer": lambda: jax.random.t(key, 5.0, (SIZE,))}, 5)
    for name, (_, _, target) in cases.items():
        yield Row(f"`sample`, 1e6 numbers: {name}", "`jax.random.t`", s[name], s["peer"], target)


def nuts() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 3))
    y = x @ [1.0, -2.0, 0.5] + rng.standard_t(4, 1000)

    def chains(errors):
        def model():
            coef = numpyro.sample("coef", dist.Normal(0, 5).expand([3]))
            scale, df = (
                numpyro.sample("scale", dist.HalfNormal(2)),
                numpyro.sample("df", dist.Gamma(2, 0.1)),
            )
            numpyro.sample("y", errors(df, x @ coef, scale), obs=y)

        # The kernel is driven directly, since MCMC.run would compile again in every round.
        start, potential, *_ = initialize_model(jax.random.key(0), model)
        init, step = hmc(potential, algo="NUTS")
        keys = jax.random.split(jax.random.key(1), CHAINS)
        states = [init(start, WARMUP, rng_key=key) for key in keys]

        @jax.jit
        def run(state):
            return jax.lax.scan(lambda s, _: (step(s), s.z), state, length=WARMUP + 1 + DRAWS)[1]

        return lambda: [run(state) for state in states]

    def least_effective_size(draws):
        by_name = jax.tree.map(lambda *parts: np.stack(parts)[:, -DRAWS:], *draws)
        return min(np.min(effective_sample_size(values)) for values in by_name.values())

    seconds, draws = race({"ours": chains(TwinT), "peer": chains(dist.StudentT)}, 3)
    ours, theirs = (1000 * seconds[name] / least_effective_size(draws[name]) for name in seconds)
    work = f"NUTS regression, {CHAINS} chains: 1,000 effective draws"
    yield Row(work, "the same with `StudentT`", ours, theirs, 1)
