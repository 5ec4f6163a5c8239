"""Very many quantiles of one law start from a table, and must be as right as a few."""

import numpy as np
import pytest

from tests import measured_oracle
from tests.cases import SPREAD, module
from tests.strict import assert_allclose
from twint_jax.stats._tables import LEAST_POINTS

POINTS = LEAST_POINTS + 103  # in both tests, so that they share their programs


@pytest.mark.slow
@pytest.mark.parametrize("family", ["twint", "generalized", "jones_faddy"])
@pytest.mark.optimised
def test_many_quantiles_have_their_probabilities(family):
    # These run from the centre to beyond the table's depth.
    p = np.geomspace(1e-14, 0.5, POINTS)
    for shapes in np.array(SPREAD[family][1:4], float):
        x = np.asarray(module(family).ppf(p, *shapes))
        assert_allclose(measured_oracle.CDF[family](x, *shapes), p, rtol=1e-9)


@pytest.mark.parametrize(
    ("family", "dtype"),
    [
        pytest.param("twint", np.float64, marks=pytest.mark.core),
        pytest.param("generalized", np.float32, marks=pytest.mark.slow),
        pytest.param("jones_faddy", np.float64, marks=pytest.mark.slow),
    ],
)
@pytest.mark.optimised
def test_many_points_of_one_law_take_shorter_routes_to_the_same_answers(family, dtype):
    functions = module(family)
    rng = np.random.default_rng(0)
    tails = np.exp(-rng.exponential(8, LEAST_POINTS // 2)) / 2
    body = rng.uniform(size=POINTS - LEAST_POINTS - 3)
    p = np.concatenate([tails, 1 - tails, body, [0, 0.5, 1]]).astype(dtype)
    rtol = 1e-11 if dtype == np.float64 else 2e-4
    for shapes in np.array(SPREAD[family], dtype):
        x = np.asarray(functions.ppf(p, *shapes))
        assert_allclose(x[::-64], functions.ppf(p[::-64], *shapes), rtol, rtol / 100)
        wanted = functions.cdf(x[::-64], *shapes)
        assert_allclose(functions.cdf(x, *shapes)[::-64], wanted, rtol)
