"""What a user waits for after writing or editing a function. Each timing is of a new process."""

import statistics
import tempfile
from collections.abc import Iterator

from first_calls import OUR_SCRIPT, ROUNDS, run, seconds_when_run_again
from timing import Row

_PEAK = """
import time, jax, jax.numpy as jnp, numpy as np
def peak(x, height, centre, width, baseline):
    return height * jnp.exp(-{factor} * ((x - centre) / width) ** 2) + baseline
x, p0 = np.linspace(-5, 5, 100), [4.0, 0.0, 1.0, 0.5]
y = 5 * np.exp(-0.5 * x * x) + 0.2 * np.random.default_rng(0).standard_t(3, 100)
"""
_FIRST_FIT = """
from twint_jax import curve_fit
start = time.perf_counter()
curve_fit(peak, x, y, p0).coef
print(time.perf_counter() - start)
"""
_FUNCTION_ALONE = """
jax.config.update("jax_enable_x64", True)
def curve(coef, x):
    return peak(x, *coef)
start = time.perf_counter()
jax.block_until_ready([jax.jit(f)(np.array(p0), x) for f in (curve, jax.jacfwd(curve))])
print(time.perf_counter() - start)
"""
_CURVE_SCRIPT = """
import twint_jax
result = twint_jax.curve_fit(peak, x, y, p0)
print(result.summary(), result.prediction_band(np.linspace(-5, 5, 200)))
"""
_DENSITY_SCRIPT = """
import jax.numpy as jnp, numpy as np, twint_jax
from twint_jax.stats import twint
def log_density(params, y):
    return {density}
y = np.abs(np.random.default_rng(0).standard_t(4, 1000))
start = {{"shape": 2.0, "scale": 1.0}}
print(twint_jax.maximize(log_density, y, start, dict.fromkeys(start, (0, None))).summary())
"""
_DENSITIES = {
    "a Weibull": (
        'jnp.log(params["shape"] / y * (z := (y / params["scale"]) ** params["shape"])) - z'
    ),
    "a twin-t": 'twint.logpdf(y, params["shape"], 0, params["scale"])',
}
SCRIPTS = {
    "`curve_fit` and a prediction band": _PEAK.format(factor=0.5) + _CURVE_SCRIPT,
    **{
        f"`maximize` of {name}": _DENSITY_SCRIPT.format(density=density)
        for name, density in _DENSITIES.items()
    },
}


def new_function() -> Iterator[Row]:
    """Each round's function has a constant of its own, so that no program of it is in the cache."""
    seconds = {_FIRST_FIT: [], _FUNCTION_ALONE: []}
    with tempfile.TemporaryDirectory() as cache:
        for number in range(ROUNDS):
            for code, times in seconds.items():
                times.append(float(run(_PEAK.format(factor=0.5 + number / 100) + code, cache)))
    ours, theirs = (statistics.median(times[1:]) for times in seconds.values())
    work = "first `curve_fit` of a new function"
    yield Row(work, "jitting it and its Jacobian", ours, theirs, 5, at_most=True)


def scripts_run_again() -> Iterator[Row]:
    with_fit, *others = seconds_when_run_again(OUR_SCRIPT, *SCRIPTS.values())
    for name, ours in zip(SCRIPTS, others):
        work = f"a script with {name}, run again"
        yield Row(work, "our script with `fit`", ours, with_fit, 1.5, at_most=True)
