"""A program that holds a user's function is stored, unless it could be stale or tell a secret."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.strict import assert_allclose
from twint_jax import maximize
from twint_jax.fitting.execution.compiling import cache, compilation
from twint_jax.stats import twint

SCRIPT = Path(__file__).with_name("edited_script.py")


@pytest.mark.slow
def test_another_process_loads_a_function_unless_it_was_edited(tmp_path):
    def answers(*arguments):
        variables = os.environ | {cache.FOLDER_VARIABLE: str(tmp_path / "programs")}
        command = [sys.executable, SCRIPT, *arguments]
        return json.loads(subprocess.check_output(command, env=variables, timeout=600))

    first = answers("1")
    assert answers("1", "loading") == first
    edited = answers("2")

    # The mean of four values, whose error is 1 / 2 unless a rule doubles the curvature.
    expected = {"constant": [2, 0.5], "helper": [2, 0.5]}
    expected |= dict.fromkeys(["derivative", "second derivative"], (1, 8**-0.5))
    for name, values in expected.items():
        for route in ("driven", "whole"):
            assert_allclose(first[f"{name}, {route}"], [1, 0.5], rtol=1e-6)
            assert_allclose(edited[f"{name}, {route}"], values, rtol=1e-6)
    assert_allclose(edited["curve"], np.multiply(first["curve"], [0.5, 1, 1, 1]))


SECRET = np.array([0.731, 0.246, 0.918, 0.355])


@jax.custom_jvp
def by_callback(z):
    return jax.pure_callback(np.square, z, z, vmap_method="expand_dims")


by_callback.defjvps(lambda tangent, value, z: 2 * z * tangent)


@jax.custom_jvp
def with_secret_slope(z):
    return z


with_secret_slope.defjvps(lambda tangent, value, z: tangent * (1 + 1e-9 * SECRET))


@jax.custom_jvp
def with_secret_curvature(z):
    return z * z


with_secret_curvature.defjvps(lambda tangent, value, z: 2 * with_secret_slope(z) * tangent)


def in_a_scan(z):
    return jax.lax.scan(lambda _, each: (None, each * each * jnp.sum(SECRET)), None, z)[1]


LOSSES = {
    "a number": (lambda z: SECRET[0] * z * z, True),
    "our own tables": (lambda z: -twint.logpdf(z, 4 + z[0] ** 2), True),
    "a callback": (by_callback, False),
    "an array": (lambda z: SECRET * z * z, False),
    "an element of a JAX array": (lambda z: jnp.asarray(SECRET)[1] * z * z, False),
    "an array in jit": (lambda z: jax.jit(lambda z: SECRET * z * z)(z), False),
    "an array in a scan": (in_a_scan, False),
    "an array given to us": (lambda z: -twint.logpdf(z, 4.0, SECRET), False),
    "an array in a second derivative": (with_secret_curvature, False),
}


def fit(loss):
    return maximize(lambda p, y: -loss(y - p["loc"]), [0.0, 1.0, 1.0, 2.0], {"loc": 0.5})


@pytest.fixture
def written(monkeypatch):
    """The keys that a cache with no entries is given, once the search itself is in memory."""
    fit(jnp.square)
    keys = []
    monkeypatch.setattr(cache, "read", lambda key: None)
    monkeypatch.setattr(compilation, "_store", lambda key, *_: keys.append(key))
    return keys


@pytest.mark.core
@pytest.mark.parametrize("name", LOSSES)
def test_neither_a_callback_nor_a_captured_array_is_stored(name, written):
    loss, is_stored = LOSSES[name]
    assert fit(loss).converged
    assert bool(written) == is_stored


@pytest.mark.parametrize("name", ["a number", "a callback", "an array"])
def test_the_same_holds_for_a_whole_program(name, written, as_one_program):
    loss, is_stored = LOSSES[name]
    assert as_one_program(fit, loss).converged
    assert bool(written) == is_stored
