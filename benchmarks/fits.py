"""Fits and regressions against loops of SciPy and statsmodels, and against plain JAX."""

import contextlib
import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import gammaln
from scipy import stats
from timing import Row, assert_close, race

import twint_jax

SERIES, POINTS, SUBSET = 2000, 1000, 20
WORK = "`fit`, 2,000 x 1,000"


def panel(count: int = SERIES) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.standard_t(rng.uniform(2.5, 10, (count, 1)), (count, POINTS))


def plain_loglik(theta: jax.Array, y: jax.Array) -> jax.Array:
    """The twin-t log-likelihood as a user would write it from the paper."""
    df, loc, log_scale = jnp.exp(theta[0]), theta[1], theta[2]
    constant = 2.5 * np.log(2) + gammaln(df / 4 + 1.5) - gammaln(df / 4)
    constant -= jnp.log(jnp.pi * df) / 2 + jnp.log1p(df)
    z = (y - loc) * jnp.exp(-log_scale)
    return y.size * (constant - log_scale) - (df + 1) / 2 * jnp.sum(jnp.arcsinh(z * z / df))


def minimum_by_lbfgs(loss, first: jax.Array) -> jax.Array:
    optimizer, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def step(carry):
        theta, state, _, count = carry
        value, grad = value_and_grad(theta, state=state)
        update, state = optimizer.update(grad, state, theta, value=value, grad=grad, value_fn=loss)
        return theta + update, state, jnp.linalg.norm(optax.tree.get(state, "grad")), count + 1

    start = (first, optimizer.init(first), jnp.inf, 0)
    return jax.lax.while_loop(lambda c: (c[2] > 1e-6) & (c[3] < 100), step, start)[0]


def plain_lbfgs(y: jax.Array) -> jax.Array:
    first = jnp.array([np.log(4.0), y.mean(), jnp.log(jnp.abs(y - y.mean()).mean())])
    return minimum_by_lbfgs(lambda theta: -plain_loglik(theta, y) / y.size, first)


def symmetric() -> Iterator[Row]:
    data = panel()
    on_device, first = jnp.asarray(data), twint_jax.fit(data).params
    theta = jnp.column_stack([np.log(first["df"]), first["loc"], np.log(first["scale"])])
    one_pass, lbfgs = jax.jit(jax.vmap(plain_loglik)), jax.jit(jax.vmap(plain_lbfgs))
    seconds, answers = race(
        {
            "ours": lambda: twint_jax.fit(data).to_frame(),
            "scipy": lambda: [stats.t.fit(y) for y in data[:SUBSET]],
            "pass": lambda: one_pass(theta, on_device),
            "lbfgs": lambda: lbfgs(on_device),
            "singly": lambda: [twint_jax.fit(y).stderr for y in data[:SUBSET]],
        },
        rounds=5,
    )
    loglik = answers["ours"].loglik
    assert_close(answers["pass"], loglik, atol=1e-6, rtol=0)
    assert_close(one_pass(answers["lbfgs"], on_device), loglik, atol=1e-3, rtol=0)
    ours, scipy_each = seconds["ours"], seconds["scipy"] / SUBSET
    yield Row(WORK, "loop of `scipy.stats.t.fit`", ours, scipy_each * SERIES, 1500)
    yield Row(WORK, "vmapped `optax.lbfgs`", ours, seconds["lbfgs"], 25)
    yield Row(WORK, "one plain log-likelihood pass", ours, seconds["pass"], 10, at_most=True)
    yield Row(
        "`fit`, one series of 1,000",
        "`scipy.stats.t.fit`",
        seconds["singly"] / SUBSET,
        scipy_each,
        20,
    )


def families() -> Iterator[Row]:
    data, limits = panel(), {"two_piece": 4, "jones_faddy": 25, "azzalini": 10, "generalized": 25}
    calls = {name: lambda name=name: twint_jax.fit(data, name) for name in ("twint", *limits)}
    calls["small"] = lambda: twint_jax.fit(data[:200], "jones_faddy")
    calls["scipy"] = lambda: [stats.jf_skew_t.fit(y) for y in data[:5]]
    seconds, answers = race(calls, rounds=5)
    for name, limit in limits.items():
        assert np.all(answers[name].loglik > answers["twint"].loglik - 1e-6)
        yield Row(
            f"`{name}` fit, 2,000 x 1,000",
            "our symmetric fit",
            seconds[name],
            seconds["twint"],
            limit,
            True,
        )
    peer = "loop of `scipy.stats.jf_skew_t.fit`"
    yield Row("`jones_faddy` fit, 200 x 1,000", peer, seconds["small"], seconds["scipy"] * 40, 100)


def ties() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    data = np.where(rng.random((500, 500)) < 0.06, 0, rng.standard_t(3, (500, 500)))
    calls = {name: lambda name=name: twint_jax.fit(data, name) for name in ("generalized", "twint")}
    with warnings.catch_warnings(action="ignore", category=twint_jax.FitWarning):
        seconds, _ = race(calls, rounds=5)
    work = "`generalized` fit, 500 x 500 with 6% zeros"
    yield Row(work, "our symmetric fit", *seconds.values(), 30, at_most=True)


def regression() -> Iterator[Row]:
    from statsmodels.miscmodels.tmodel import TLinearModel

    rng, studies = np.random.default_rng(0), []
    for n in (50, 100, 200):
        design = np.column_stack([np.ones(n), np.linspace(0.1, 10, n)])
        errors = rng.standard_t(np.array([3, 5, 8, 1e12])[:, None, None], (4, 1000, n))
        studies.append((design @ [-0.5, 2] + errors, design))

    def loop():
        with warnings.catch_warnings(), contextlib.redirect_stdout(None):
            warnings.simplefilter("ignore")
            return [
                TLinearModel(y, x).fit(disp=0)
                for ys, x in studies
                for y in ys[:, :2].reshape(8, -1)
            ]

    seconds, _ = race(
        {"ours": lambda: [twint_jax.regress(*s, estimator="ml") for s in studies], "peer": loop}, 3
    )
    work = "the paper's 12,000 twin-t regressions"
    yield Row(
        work, "loop of statsmodels' `TLinearModel`", seconds["ours"], seconds["peer"] * 500, 200
    )
