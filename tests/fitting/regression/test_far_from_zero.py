"""A covariate far from 0 rounds the estimates' correlation to -1, which must not matter."""

import numpy as np
import pandas as pd
import pytest

from tests.strict import assert_allclose
from twint_jax import curve_fit, regress

pytestmark = pytest.mark.filterwarnings("error::twint_jax.FitWarning")

_RNG = np.random.default_rng(0)
SECONDS = 1.5 * np.arange(40)
START = 1.7e9
FRAME = pd.DataFrame({"t": START + SECONDS, "u": SECONDS, "g": list("abcdefghij") * 4})
FRAME["y"] = 1 + 2 * SECONDS + _RNG.standard_t(3, 40)


def slow(options):
    return pytest.param(options, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"family": "normal"}, marks=pytest.mark.core),
        {},
        {"estimator": "ml"},
        slow({"cov_type": "cluster", "clusters": "g"}),
        slow({"family": "two_piece"}),
    ],
    ids=str,
)
def test_a_minute_of_unix_time_gives_what_seconds_from_its_start_give(options):
    far, near = (regress(f"y ~ {name}", FRAME, **options) for name in "tu")
    for ask in (
        lambda result: result.confidence_band(FRAME),
        lambda result: result.prediction_band(FRAME),
    ):
        assert_allclose(ask(far), ask(near), atol=2e-3)
    # This has the fewest degrees of freedom of any coefficient, so its peer's origin is far too.
    outside = regress("y ~ I(u + 1e4)", FRAME, **options)
    ends = [result.quantile_interval(0.9, new=FRAME) for result in (far, outside)]
    assert_allclose(*ends, atol=2e-3)
    at_start = far.derive(lambda p: p["coef"]["Intercept"] + START * p["coef"]["t"])
    assert at_start.stderr == pytest.approx(near.stderr["coef"]["Intercept"], rel=1e-4)
    test = far.wald_test(f"Intercept + {START} * t = 1, t = 2")
    assert test.pvalue == pytest.approx(near.wald_test("Intercept = 1, u = 2").pvalue, rel=1e-3)


@pytest.mark.slow
def test_so_does_a_curve():
    def line(x, a, b):
        return a + b * x

    far = curve_fit(line, FRAME.t, FRAME.y, [1 - 2 * START, 2], "normal")
    near = regress("y ~ u", FRAME, family="normal")
    assert_allclose(far.confidence_band(), near.confidence_band(), atol=1e-3)


def test_a_time_beside_its_own_stamp_is_collinear_and_alone_it_is_not(rng):
    elapsed = 1000 * rng.random(50)
    design = np.column_stack([np.ones(50), 1.7e9 + elapsed, elapsed, rng.normal(size=50)])
    y = rng.normal(size=50)
    with pytest.raises(ValueError, match=r"Columns 0, 1.* are collinear"):
        regress(y, design, family="normal")
    assert regress(y, np.delete(design, 2, axis=1), family="normal").converged
