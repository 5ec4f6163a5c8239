"""The three kinds of noise under which the robust estimator is judged."""

import numpy as np


def three_noises(rng, count, rows):
    """`count` series of each: normal, t(3), and normal with a tenth ten times as wide."""
    shape = (count, rows)
    spoiled = rng.normal(size=shape) * rng.choice([1, 10], shape, p=[0.9, 0.1])
    return np.stack([rng.normal(size=shape), rng.standard_t(3, shape), spoiled])


def coverage(ends, truth):
    """The share of intervals that hold the truth, for each noise. A NaN interval has missed."""
    low, high = ends
    return np.mean((low < truth) & (truth < high), axis=(1, 2))
