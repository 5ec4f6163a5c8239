"""Very many quantiles of one law start from a table, and must be as right as a few."""

import numpy as np
import pytest

from tests import measured_oracle
from tests.cases import SPREAD, module
from tests.strict import assert_allclose
from twint_jax.stats._tables import LEAST_POINTS


@pytest.mark.slow
@pytest.mark.parametrize("family", ["twint", "generalized", "jones_faddy"])
@pytest.mark.optimised
def test_many_quantiles_have_their_probabilities(family):
    # These run from the centre to beyond the table's depth.
    p = np.geomspace(1e-14, 0.5, LEAST_POINTS)
    for shapes in SPREAD[family][1:4]:
        x = np.asarray(module(family).ppf(p, *shapes))
        assert_allclose(measured_oracle.CDF[family](x, *shapes), p, rtol=1e-9)
