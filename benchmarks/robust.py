"""The robust estimator: its speed, and that of what follows a fit."""

import copy
import functools
import subprocess
import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd
from timing import Row, race
from trials import designs, noise, quietly

import twint_jax


def speed() -> Iterator[Row]:
    from statsmodels.robust.resistant_linear_model import RLMDetSMM
    from statsmodels.robust.robust_linear_model import RLM

    rng = np.random.default_rng(0)
    X = designs(rng, 2000, 100, 4)
    y = X.sum(axis=-1) + rng.standard_t(3, (2000, 100))
    calls = {
        "ours": lambda: quietly(twint_jax.regress, y, X).stderr,
        "RLM": lambda: [RLM(*data).fit().bse for data in zip(y[:50], X)],
        "RLMDetSMM": lambda: [RLMDetSMM(*data).fit(h=52).bse for data in zip(y[:2], X)],
    }
    seconds, _ = race(calls, rounds=5)
    work = "default `regress`, 2,000 of 100 x 4"
    yield Row(work, "loop of statsmodels' `RLM`", seconds["ours"], seconds["RLM"] * 40, 40)
    peer = "loop of statsmodels' `RLMDetSMM`"
    yield Row(work, peer, seconds["ours"], seconds["RLMDetSMM"] * 1000, None)

    shared = designs(rng, 1, 12, 2)[0]
    short = shared.sum(axis=-1) + noise("spoiled", rng, (20_000, 12))
    calls = {
        "ours": lambda: quietly(twint_jax.regress, short, shared).stderr,
        "RLM": lambda: [RLM(series, shared).fit().bse for series in short[:100]],
    }
    seconds, _ = race(calls, rounds=5)
    work = "default `regress`, 20,000 of 12 x 2, one design"
    yield Row(work, "loop of statsmodels' `RLM`", seconds["ours"], seconds["RLM"] * 200, 300)


_LONG = """
import resource, time, numpy as np
{module}
rng = np.random.default_rng(0)
X = rng.normal(size=(10**6, 10))
X[:, 0] = 1
y = X.sum(axis=1) + rng.standard_t(3, len(X))
for _ in range(2):  # of which the first compiles
    start = time.perf_counter()
    {call}
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def long_regression() -> Iterator[Row]:
    """Each runs in a process of its own, whose peak memory is in kilobytes on Linux."""

    def measured(**parts):
        printed = subprocess.check_output([sys.executable, "-c", _LONG.format(**parts)], text=True)
        return map(float, printed.split())

    ours, our_memory = measured(module="import twint_jax", call="twint_jax.regress(y, X).stderr")
    theirs, memory = measured(module="from statsmodels.api import RLM", call="RLM(y, X).fit().bse")
    work = f"default `regress`, 1,000,000 x 10, in {our_memory / memory:.0%} of its memory"
    yield Row(work, "statsmodels' `RLM`", ours, theirs, 3)


def after_the_fit() -> Iterator[Row]:
    """Each answer is timed on a copy of the result that has not yet worked it out."""
    rng = np.random.default_rng(0)
    count, rows = 10_000, 100
    covariates = rng.normal(size=(3, count * rows))
    frame = pd.DataFrame(dict(zip("abc", covariates)))
    frame["y"] = covariates.sum(axis=0) + rng.standard_t(3, count * rows)
    frame["series"] = np.arange(count).repeat(rows)

    questions = {
        "outliers": lambda result: result.outliers,
        "leverage": lambda result: result.leverage,
        "wald_test": lambda result: result.wald_test("a = 1, b = c"),
        "anova": lambda result: result.anova(),
        "rsquared": lambda result: result.rsquared,
        "confidence_band": lambda result: result.confidence_band(),
        "prediction_band": lambda result: result.prediction_band(),
        "derive": lambda result: result.derive(lambda p: p["coef"]["a"] / p["coef"]["b"]).confint(),
    }

    def afresh(question, result):
        return lambda: question(copy.copy(result))

    for estimator in ("robust", "ml"):
        options = {"by": "series", "estimator": estimator}
        fit = functools.partial(twint_jax.regress, "y ~ a + b + c", frame, **options)
        result = fit()
        calls = {name: afresh(question, result) for name, question in questions.items()}
        seconds, _ = race({"fit": fit} | calls, rounds=5)
        for name in questions:
            work = f"`{name}`, 10,000 regressions of 100 x 4"
            peer = f'their fit, with `estimator="{estimator}"`'
            yield Row(work, peer, seconds[name], seconds["fit"], 1, at_most=True)
