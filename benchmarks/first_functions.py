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
_PLATE = """
import time, warnings, jax.numpy as jnp, numpy as np, scipy.optimize
from twint_jax import curve_fit
warnings.simplefilter("ignore")
def response(x, bottom, top, middle, hill, exp=jnp.exp):
    return bottom + (top - bottom) / ({one} + exp(-hill * (x - middle)))
x, p0, rng = np.linspace(-3, 3, 16), [5, 90, 0.3, 1.2], np.random.default_rng(0)
noise = rng.normal(0, np.where(rng.random(({count}, 16)) < 0.1, 40, 4))
plate = response(x, 0, 100, 0, 1, np.exp) + noise
start = time.perf_counter()
curve_fit(response, x, plate, p0).stderr
middle = time.perf_counter()
for y in plate:
    scipy.optimize.least_squares(lambda coef: response(x, *coef, np.exp) - y, p0, loss="soft_l1")
print(middle - start, time.perf_counter() - middle)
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


def plates() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        run(_PLATE.format(one=1, count=17), cache)  # which leaves the search in the cache
        for count in (17, 96, 400):
            edits = (_PLATE.format(one=1 + count / 1e5 + k / 1e6, count=count) for k in range(3))
            times = [map(float, run(code, cache).split()) for code in edits]
            ours, theirs = map(statistics.median, zip(*times))
            work = f"first `curve_fit` of an edited function, {count} dose-response curves"
            yield Row(work, "loop of SciPy's `least_squares`, `soft_l1`", ours, theirs, None)


def scripts_run_again() -> Iterator[Row]:
    with_fit, *others = seconds_when_run_again(OUR_SCRIPT, *SCRIPTS.values())
    for name, ours in zip(SCRIPTS, others):
        work = f"a script with {name}, run again"
        yield Row(work, "our script with `fit`", ours, with_fit, 1.5, at_most=True)
