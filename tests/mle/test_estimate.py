"""`mle.estimate` under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.cases import LOC, MULTIVARIATE, TRIL, assert_stays_on_the_device, module
from tests.strict import assert_allclose
from twint_jax import fit
from twint_jax.mle import STATUSES, estimate
from twint_jax.mle.families import FAMILIES

RNG = np.random.default_rng(5)
Y = 2 + RNG.standard_t(3, 150) + 0.5 * np.abs(RNG.standard_t(3, 150))
del RNG  # tests draw from the `rng` fixture, so that their order cannot matter


@pytest.mark.core
def test_equals_fit_under_jit_and_vmap(strict):
    panel = np.stack([Y, np.linspace(0, 1, 150), np.ones(150)])
    result = jax.jit(jax.vmap(estimate))(panel)
    assert [STATUSES[code] for code in result.status] == [
        "converged",
        "gaussian_limit",
        "degenerate",
    ]
    eager = fit(panel[:2])
    for name, value in eager.params.items():
        assert_allclose(result.params[name][:2], value, rtol=1e-9)
        assert_allclose(result.stderr[name][:2], eager.stderr[name], rtol=2e-3, equal_nan=True)
    assert np.isnan(result.loglik[2]) and list(result.converged) == [True, True, False]


@pytest.mark.slow
def test_follows_its_inputs_dtype():
    with jax.enable_x64(False):
        result = estimate(Y)
    assert {leaf.dtype for leaf in jax.tree.leaves(result[:5])} == {np.dtype("float32")}
    assert estimate(Y.astype(np.float32)).loglik.dtype == np.float32
    assert result.params["df"] == pytest.approx(fit(Y).params["df"], rel=2e-3)


@pytest.mark.parametrize(
    "family",
    [
        "twint",
        *(
            pytest.param(f, marks=pytest.mark.slow)
            for f in ("two_piece", "jones_faddy", "generalized", "multivariate")
        ),
    ],
)
def test_gradients_in_data_and_weights(family, rng):
    y = Y
    if family in MULTIVARIATE:
        y = np.asarray(module(family).sample(jax.random.key(0), 3.0, LOC, TRIL, shape=(150,)))
    y, weights = np.array(y), rng.uniform(0.5, 2, 150)
    y[7] = np.nan

    def summary(result):
        return sum(jnp.sum(value) for value in result.params.values()) + result.loglik / 100

    slopes = jax.grad(lambda y, w: summary(estimate(y, family, weights=w)), (0, 1))(y, weights)
    assert all(np.all(np.isfinite(slope)) and np.all(slope[7] == 0) for slope in slopes)
    dy, dw = 1e-4 * rng.normal(size=y.shape), 1e-4 * rng.normal(size=150)
    moved = (
        fit(y + s * dy, family, weights=weights + s * dw, weight_type="counts") for s in (1, -1)
    )
    up, down = map(summary, moved)
    assert np.sum(slopes[0] * dy) + slopes[1] @ dw == pytest.approx(float(up - down) / 2, rel=2e-3)


@pytest.mark.slow
def test_gradients_at_the_gaussian_limit_and_in_held_values():
    y = np.linspace(0, 1, 150) ** 1.2
    assert_allclose(jax.grad(lambda y: estimate(y).params["loc"])(y), 1 / 150, rtol=1e-6)
    for name, value in (("df", 5.0), ("loc", 2.0)):
        slope = jax.jacfwd(lambda v, n=name: estimate(Y, fixed={n: v}).params["scale"])(value)
        up, down = (fit(Y, fixed={name: value + h}).params["scale"] for h in (1e-3, -1e-3))
        assert slope == pytest.approx((up - down) / 2e-3, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"nu": 1}}, "df, loc"),
        ({"fixed": {"df": 0}}, "positive"),
        ({"weights": [1, 2]}, "weights"),
    ],
)
def test_malformed_calls(options, message):
    with pytest.raises(ValueError, match=message):
        estimate(Y, **options)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_lowers_for_cuda_without_callbacks(family):
    data = jax.ShapeDtypeStruct((8, 100, 3) if family in MULTIVARIATE else (8, 100), np.float32)
    text = jax.export.export(jax.jit(lambda y: estimate(y, family)[:4]), platforms=["cuda"])(
        data
    ).mlir_module()
    assert_stays_on_the_device(text)


@pytest.mark.slow
def test_a_skew_family_at_the_normal_limit_has_its_likelihood_and_sandwich():
    y = np.linspace(0, 1, 150)
    result = estimate(y, "azzalini", cov_type="sandwich")
    assert STATUSES[result.status] == "gaussian_limit"
    assert result.loglik == pytest.approx(-75 * np.log(2 * np.pi * np.e * y.var()))
    assert result.stderr["loc"] == pytest.approx(y.std() / np.sqrt(150))
