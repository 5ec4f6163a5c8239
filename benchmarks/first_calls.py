"""What a user waits for in a new process. Each timing is of a process of its own."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

import numpy as np
from timing import Row

ROUNDS = 8  # of which the first fills the cache, and is not counted

_ONE_SERIES = "import numpy as np; y = np.random.default_rng(0).standard_t(4, 1000); "
OUR_SCRIPT = _ONE_SERIES + "import twint_jax; print(twint_jax.fit(y).summary())"
_SCIPY_SCRIPT = _ONE_SERIES + "import scipy.stats; print(scipy.stats.t.fit(y))"

_PRELUDE = """
import time, numpy as np, twint_jax, scipy.stats
rng = np.random.default_rng(0)
def seconds(work):
    start = time.perf_counter()
    work()
    print(time.perf_counter() - start)
"""
_PANEL = """
data = rng.standard_t(rng.uniform(2.5, 10, (100, 1)), (100, 1000))
seconds(lambda: twint_jax.fit(data))
seconds(lambda: [scipy.stats.t.fit(y) for y in data])
"""
_SINGLE_FITS = """
for k, length in enumerate(np.geomspace(20, 16_000, 30).astype(int)):
    y, weights = rng.standard_t(4, length), rng.integers(1, 4, length) if k % 3 == 1 else None
    seconds(lambda: twint_jax.fit(y, weights=weights))
"""
_REGRESSIONS = """
design, y = rng.normal(size=(100, 8)), rng.standard_t(4, 100)
for columns in range(1, 9):
    seconds(lambda: twint_jax.regress(y, design[:, :columns], estimator="ml"))
"""
_KINDS_OF_ERROR = """
design, y = rng.normal(size=(100, 3)), rng.standard_t(4, 100)
for options in (
    {},
    {"cov_type": "sandwich"},
    {"cov_type": "cluster", "clusters": np.arange(100) // 5},
    {"cov_type": "hac", "lags": 3},
):
    seconds(lambda: twint_jax.regress(y, design, **options))
"""


def run(code: str, cache: str) -> str:
    variables = {"TWINT_JAX_CACHE_DIR": cache, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    variables["PYTHONDONTWRITEBYTECODE"] = ""  # an installed package has bytecode, as SciPy does
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=os.environ | variables, text=True)


def _without_cache(code: str, rounds: int) -> np.ndarray:
    """The median of each time that the code prints."""
    runs = [run(_PRELUDE + code, cache="").split() for _ in range(rounds)]
    return np.median(np.array(runs, float), axis=0)


def seconds_when_run_again(*scripts: str) -> list[float]:
    """The median time of each. They take turns, and a first round fills the cache."""
    seconds = {script: [] for script in scripts}
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(ROUNDS):
            for script, times in seconds.items():
                start = time.perf_counter()
                run(script, cache)
                times.append(time.perf_counter() - start)
    return [statistics.median(times[1:]) for times in seconds.values()]


def whole_script() -> Iterator[Row]:
    ours, theirs = seconds_when_run_again(OUR_SCRIPT, _SCIPY_SCRIPT)
    work = "a script that fits one series, run again"
    yield Row(work, "the same with `scipy.stats.t.fit`", ours, theirs, 1.1, at_most=True)


def without_cache() -> Iterator[Row]:
    ours, theirs = _without_cache(_PANEL, rounds=3)
    yield Row("no cache: first `fit`, 100 x 1,000", "loop of `scipy.stats.t.fit`", ours, theirs, 2)
    for work, code, target in (
        ("no cache: 30 fits of 20 to 16,000 points", _SINGLE_FITS, 2.5),
        ("no cache: regressions on 1 to 8 columns", _REGRESSIONS, 2.5),
        ("no cache: a regression with each `cov_type`", _KINDS_OF_ERROR, 1.5),
    ):
        times = _without_cache(code, rounds=1)
        yield Row(work, "the first of them", times.sum(), times[0], target, at_most=True)
