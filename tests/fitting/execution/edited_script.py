"""A user's script, whose functions an argument edits. It prints estimates and errors as JSON.

python edited_script.py EDIT [loading]
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import twint_jax

EDIT = float(sys.argv[1])
if sys.argv[2:] == ["loading"]:
    jax.stages.Lowered.compile = None


@jax.jit
def helper(y):
    return y if EDIT == 1 else 2 * y


@jax.custom_jvp
def slope(z):
    return z


@jax.custom_jvp
def half_square(z):
    return z * z / 2


@jax.custom_jvp
def half_square_by_slope(z):
    return z * z / 2


# The first edits a first derivative, and the second only a second derivative.
half_square.defjvps(lambda tangent, value, z: EDIT * z * tangent)
slope.defjvps(lambda tangent, value, z: EDIT * tangent)
half_square_by_slope.defjvps(lambda tangent, value, z: slope(z) * tangent)

DENSITIES = {
    "constant": lambda p, y: -((EDIT * y - p["loc"]) ** 2) / 2,
    "helper": lambda p, y: -((helper(y) - p["loc"]) ** 2) / 2,
    "derivative": lambda p, y: -half_square(y - p["loc"]),
    "second derivative": lambda p, y: -half_square_by_slope(y - p["loc"]),
}

y = np.array([0.0, 1.0, 1.0, 2.0])
answers = {}
for name, density in DENSITIES.items():
    for route, data in (("driven", [y]), ("whole", [y] * 17)):
        result = twint_jax.maximize(density, data, {"loc": 1.0})
        answers[f"{name}, {route}"] = [result.params["loc"][0], result.stderr["loc"][0]]

curve = twint_jax.curve_fit(lambda x, a: a * jnp.exp(0 * x) * EDIT, y, y, family="normal")
answers["curve"] = [curve.coef["a"], curve.predict([5.0])[0], *np.ravel(curve.confidence_band([5]))]
print(json.dumps(answers))
