"""What a user's function reads from outside is taken as it is now, and left as it was found."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions
from numpyro.infer.util import log_density

from tests.strict import assert_allclose
from twint_jax import curve_fit, maximize, regress

pytestmark = pytest.mark.filterwarnings("error::twint_jax.FitWarning")

X = np.arange(40.0)
NOISE = 0.05 * np.random.default_rng(0).normal(size=40)
Y = 1 + 6 * X + NOISE
SLOPE = np.polyfit(X, Y, 1)[0]
UNIX_SECONDS = 1.7e9  # where float32 has steps of 128


def slope_of(curve, y=Y, **options):
    return curve_fit(curve, X, y, family="normal", **options).coef["b"]


def in_seconds(times):
    return lambda x, a, b: a + b * (jnp.asarray(times) - times[0])


@pytest.fixture
def traced_in_float32():
    """Times, a curve that reads them, and the trace that keeps JAX's float32 copy of them alive."""
    times = UNIX_SECONDS + 2 * X
    curve = in_seconds(times)
    with jax.enable_x64(False):
        return times, curve, jax.make_jaxpr(curve)(X, 1.0, 1.0)


@pytest.mark.core
def test_an_array_that_the_user_traced_in_float32_is_read_in_float64(traced_in_float32):
    times, curve, _ = traced_in_float32
    assert slope_of(curve) == pytest.approx(SLOPE / 2, rel=1e-7)

    line = regress(Y, np.vander(X, 2), family="normal")
    rise = line.derive(lambda p: p["coef"][0] * (jnp.asarray(times) - times[0]))
    assert_allclose(rise.value, SLOPE * 2 * X, rtol=1e-7)


@pytest.mark.slow
def test_a_density_reads_such_an_array_in_float64_too(traced_in_float32):
    _, curve, _ = traced_in_float32
    result = maximize(lambda p, y: -((y - curve(X, **p)) ** 2), Y, {"a": 0.0, "b": 1.0})
    assert result.params["b"] == pytest.approx(SLOPE / 2, rel=1e-7)


@pytest.mark.slow
def test_a_float32_fit_leaves_no_copy_for_a_later_fit():
    times = UNIX_SECONDS + 256 * X
    curve = jax.jit(in_seconds(times))
    assert slope_of(curve, dtype="float32") == pytest.approx(SLOPE / 256, rel=1e-3)
    times[:] = UNIX_SECONDS + 512 * X
    assert slope_of(curve, dtype="float32") == pytest.approx(SLOPE / 512, rel=1e-3)
    times[:] = UNIX_SECONDS + 2 * X
    assert slope_of(curve) == pytest.approx(SLOPE / 2, rel=1e-7)


@pytest.mark.core
def test_the_users_later_code_gets_its_own_precision():
    design = np.vander(X, 2)

    def model():
        coef = numpyro.sample("coef", distributions.Normal(0, 10).expand([2]))
        numpyro.sample("y", distributions.Normal(design @ coef, 1), obs=Y)

    converter = jax._src.dtypes.canonicalize_value
    with jax.enable_x64(False):
        line = regress(Y, design, family="normal").derive(lambda p: design @ p["coef"])
        density = jax.jit(lambda coef: log_density(model, (), {}, {"coef": coef})[0])
        assert density(jnp.array([6.0, 1.0])).dtype == np.float32
        assert jax.jit(lambda: jnp.asarray(design))().dtype == np.float32
    assert line.value.dtype == np.float64
    assert jax._src.dtypes.canonicalize_value is converter


TABLE = np.sin


def by_table(x, a, b):
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return a + b * jax.pure_callback(TABLE, like, x, vmap_method="expand_dims")


def by_table_when_called(x, a, b):
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return a + b * jax.pure_callback(lambda x: TABLE(x), like, x, vmap_method="expand_dims")


@pytest.mark.parametrize(
    "curve",
    [
        pytest.param(by_table, marks=pytest.mark.core),
        pytest.param(by_table_when_called, marks=pytest.mark.slow),
    ],
)
def test_a_changed_callback_is_seen(curve, monkeypatch):
    y = 2 * np.sin(X) + 3 * np.cos(X) + NOISE
    first = curve_fit(curve, X, [y, -y], family="normal")
    assert first.coef[0, 1] == pytest.approx(np.polyfit(np.sin(X), y, 1)[0])
    assert np.isfinite(first.predict([0.5])).all()
    restored = pickle.loads(pickle.dumps(first))
    restored.predict([0.5])

    monkeypatch.setitem(globals(), "TABLE", np.cos)
    assert slope_of(curve, y) == pytest.approx(np.polyfit(np.cos(X), y, 1)[0])
    for old in (first, first[1], restored):
        with pytest.raises(ValueError, match="has changed since the fit"):
            old.predict([0.5])


@pytest.mark.core
def test_a_mutable_array_is_seen_when_it_is_edited_or_replaced():
    def curve(x, a, b):
        return a + b * x * unit[...]

    unit = jax.new_ref(jnp.ones(()))
    first = curve_fit(curve, X, Y, family="normal")
    unit[...] = 2.0
    assert slope_of(curve) == pytest.approx(SLOPE / 2)
    with pytest.raises(ValueError, match="has changed since the fit"):
        first.predict([0.5])
    unit = jax.new_ref(3 * jnp.ones(()))
    assert slope_of(curve) == pytest.approx(SLOPE / 3)


GAIN = 1.0


@jax.jit
def gained(value):
    return GAIN * value


@jax.custom_jvp
def amplified(value):
    return gained(value)


amplified.defjvps(lambda tangent, output, value: gained(tangent))


@pytest.mark.core
def test_derive_sees_a_changed_global_in_a_custom_derivative(monkeypatch):
    line = regress(Y, np.vander(X, 2), family="normal")
    for gain in (1.0, 5.0):
        monkeypatch.setitem(globals(), "GAIN", gain)
        derived = line.derive(lambda p: amplified(p["coef"][0]))
        assert derived.value == pytest.approx(gain * line.coef[0])
        assert derived.stderr == pytest.approx(gain * line.stderr["coef"][0])
