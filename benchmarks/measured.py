"""Censored fits against SciPy, and groups and windows against the same series as an array."""

import functools
from collections.abc import Iterator

import numpy as np
from fits import POINTS, panel
from scipy import stats
from timing import Row, assert_close, race

import twint_jax

SERIES, SUBSET = 500, 5


def censored() -> Iterator[Row]:
    data = panel(SERIES)
    limits = np.quantile(data, 0.8, axis=1, keepdims=True)
    y, is_above = np.minimum(data, limits), data > limits
    for_scipy = [stats.CensoredData.right_censored(*own) for own in zip(y, is_above[:SUBSET])]
    calls = {
        "twint": lambda: twint_jax.fit(y, censored=is_above),
        "scipy": lambda: [stats.t.fit(own) for own in for_scipy],
    }
    seconds, answers = race(calls, rounds=3)
    assert answers["twint"].converged.all()
    work = "`fit`, 500 x 1,000, a fifth censored"
    peer = "loop of `scipy.stats.t.fit` on `CensoredData`"
    yield Row(work, peer, seconds["twint"], seconds["scipy"] * SERIES / SUBSET, 50)


def parts() -> Iterator[Row]:
    data = panel()
    keys = np.repeat(np.arange(len(data)), POINTS)
    orders = {
        "sorted by group": np.arange(data.size),
        "sorted by date": np.arange(data.size).reshape(data.shape).T.ravel(),
        "shuffled": np.random.default_rng(0).permutation(data.size),
    }
    cases = {}
    for name, order in orders.items():
        grouped = functools.partial(twint_jax.fit, data.ravel()[order], by=keys[order])
        cases[f"`by`, 2,000 groups of 1,000, {name}"] = (grouped, data)
    series = np.random.default_rng(0).standard_t(4, len(data) + POINTS - 1)
    windows = np.lib.stride_tricks.sliding_window_view(series, POINTS).copy()
    cases["`window`, 2,000 of 1,000"] = (lambda: twint_jax.fit(series, window=POINTS), windows)
    for work, (call, array) in cases.items():
        seconds, answers = race({"parts": call, "array": lambda a=array: twint_jax.fit(a)})
        assert_close(*(answer.loglik for answer in answers.values()))
        yield Row(work, "the same series as an array", *seconds.values(), 1.5, at_most=True)
