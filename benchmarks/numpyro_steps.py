"""What a step costs in a NumPyro model, in float32, which is NumPyro's default, and in float64."""

import statistics
from collections.abc import Iterator

import first_calls
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from numpyro.diagnostics import effective_sample_size
from numpyro.infer.hmc import hmc
from numpyro.infer.util import initialize_model
from timing import Row, race

from twint_jax.distributions import Censored, JonesFaddyTwinT, TwinT

ROWS, GROUPS = 919, 85  # as in Gelman and Hill's radon data
GRADIENTS = 2000
WARMUP, DRAWS = 300, 300
PRECISIONS = {"float32": False, "float64": True}

_FIRST_CALL = """
import time, jax, jax.numpy as jnp
jax.config.update("jax_enable_x64", {x64})
from twint_jax.distributions import AzzaliniTwinT, JonesFaddyTwinT
jax.jit(jnp.exp)(1.0).block_until_ready()
d = {distribution}
start = time.perf_counter()
d.{call}.block_until_ready()
print(time.perf_counter() - start)
"""


def grouped_data():
    rng = np.random.default_rng(0)
    group, x = rng.integers(GROUPS, size=ROWS), rng.integers(2, size=ROWS).astype(float)
    y = rng.normal(1.5, 0.4, GROUPS)[group] - 0.7 * x + 0.6 * rng.standard_t(4, ROWS)
    return group, x, y


def hierarchical(noise, group, x, y):
    """A regression with an intercept for each group, whose noise is `noise(df, loc, scale)`."""

    def model():
        centre = numpyro.sample("centre", dist.Normal(0, 5))
        spread = numpyro.sample("spread", dist.HalfNormal(2))
        with numpyro.plate("groups", GROUPS):
            intercept = numpyro.sample("intercept", dist.Normal(centre, spread))
        slope = numpyro.sample("slope", dist.Normal(0, 5))
        scale = numpyro.sample("scale", dist.HalfNormal(2))
        df = numpyro.sample("df", dist.Gamma(2, 0.1))
        with numpyro.plate("rows", ROWS):
            numpyro.sample("y", noise(df, intercept[group] + slope * x, scale), obs=y)

    return model


def _initialised(model):
    strategy = numpyro.infer.init_to_value(values={"df": 4.0, "scale": 0.7, "spread": 0.4})
    start, potential, *_ = initialize_model(jax.random.key(0), model, init_strategy=strategy)
    return start, potential


def gradients(model):
    """A compiled loop in which each value and gradient depends on the last, so none is skipped."""
    start, potential = _initialised(model)
    flat, unravel = ravel_pytree(start.z)

    def descend(point, _):
        value, slope = jax.value_and_grad(lambda point: potential(unravel(point)))(point)
        return point - 1e-4 * slope, value

    run = jax.jit(lambda point: jax.lax.scan(descend, point, length=GRADIENTS))
    return lambda: run(flat)


def chain(model, warmup=WARMUP, draws=DRAWS):
    """Its draws, and the steps that each took. MCMC.run would compile again in every round."""
    start, potential = _initialised(model)
    init, step = hmc(potential, algo="NUTS")
    state = init(start, warmup, rng_key=jax.random.key(1))

    def advance(state, _):
        state = step(state)
        return state, (state.z, state.num_steps)

    run = jax.jit(lambda state: jax.lax.scan(advance, state, length=warmup + draws)[1])
    return lambda: run(state)


def _hierarchical_rows(precision: str) -> Iterator[Row]:
    group, x, y = grouped_data()
    limit = np.quantile(y, 0.9)
    codes = (y > limit).astype(int)
    twin, student = (hierarchical(noise, group, x, y) for noise in (TwinT, dist.StudentT))
    censored = hierarchical(
        lambda *params: Censored(TwinT(*params), codes), group, x, np.minimum(y, limit)
    )

    loops = {
        "twin": gradients(twin),
        "student": gradients(student),
        "censored": gradients(censored),
    }
    s, answers = race(loops, 15)
    assert all(jnp.isfinite(values).all() for _, values in answers.values())
    work = f"{GRADIENTS:,} values and gradients, {precision}"
    yield Row(f"`TwinT`: {work}", "NumPyro's `StudentT`", s["twin"], s["student"], 1, True)
    yield Row(f"`Censored(TwinT)`: {work}", "our `TwinT`", s["censored"], s["twin"], 4, True)

    s, answers = race({"twin": chain(twin), "student": chain(student)})
    ours, theirs = (GRADIENTS * s[name] / int(answers[name][1].sum()) for name in s)
    work = f"`TwinT`: {GRADIENTS:,} steps of NUTS, {precision}"
    yield Row(work, "NumPyro's `StudentT`", ours, theirs, 1, True)


def steps() -> Iterator[Row]:
    for precision, x64 in PRECISIONS.items():
        with jax.enable_x64(x64):
            yield from list(_hierarchical_rows(precision))


def first_moments() -> Iterator[Row]:
    """Each call is the first in a process of its own, so its time is nearly all compilation."""
    calls = ("cdf(0.5)", "mean", "variance")
    for precision, x64 in PRECISIONS.items():
        for distribution in ("JonesFaddyTwinT(4.0, 2.0)", "AzzaliniTwinT(5.0, 0.6)"):
            seconds = {call: [] for call in calls}
            for call in calls * 3:
                code = _FIRST_CALL.format(x64=x64, distribution=distribution, call=call)
                seconds[call].append(float(first_calls.run(code, cache="")))
            cdf, *moments = map(statistics.median, seconds.values())
            for call, ours in zip(calls[1:], moments):
                work = f"first `{distribution.partition('(')[0]}.{call}`, {precision}"
                yield Row(work, "its first `cdf`", ours, cdf, 1, at_most=True)


def skew_regression() -> Iterator[Row]:
    """With `loc` as the regression's line, its intercept trades off against the two shapes."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    y = 1 + 2 * x + rng.gamma(4, 0.5, 200)
    draws = 2000

    def regression(noise):
        def model():
            intercept = numpyro.sample("intercept", dist.Normal(0, 10))
            slope = numpyro.sample("slope", dist.Normal(0, 10))
            scale = numpyro.sample("scale", dist.HalfNormal(2))
            a, b = (1 + numpyro.sample(name, dist.Gamma(2, 0.2)) for name in "ab")
            numpyro.sample("y", noise(a, b, intercept + slope * x, scale), obs=y)

        return chain(model, draws=draws)

    chains = {
        "moments": regression(JonesFaddyTwinT.from_moments),
        "loc": regression(JonesFaddyTwinT),
    }
    s, answers = race(chains, 3)

    def described(name):
        z, steps = answers[name]
        intercept = np.asarray(z["intercept"][-draws:])
        effective = float(effective_sample_size(intercept[None]))
        text = f"{effective:,.0f} effective draws in {draws:,}, of {steps[-draws:].mean():.0f}"
        return f"{text} steps each; deviation {intercept.std():.2f}", 1000 * s[name] / effective

    (by_moments, ours), (by_loc, theirs) = map(described, chains)
    work = f"1,000 effective draws of a Jones-Faddy intercept, by `from_moments` ({by_moments})"
    yield Row(work, f"by `loc` ({by_loc})", ours, theirs, None, at_most=True)
