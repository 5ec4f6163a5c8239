"""`to_arch`, inside the arch package."""

import copy
import pickle

import numpy as np
import pytest
from arch.univariate import EGARCH, GARCH, ConstantMean, Normal, StudentsT
from scipy import stats

from tests.fitting.garch.test_garch import DAX, TIGHT, flat
from tests.strict import assert_allclose, assert_array_equal
from twint_jax import garch, to_arch

pytestmark = pytest.mark.slow

SHAPES = {
    "twint": [5.0],
    "two_piece": [5.0, 0.8],
    "jones_faddy": [2.5, 4.0],
    "azzalini": [5.0, -0.5],
    "generalized": [1.5, 4.0],
}


@pytest.mark.parametrize(
    "name, peer, shapes", [("t", StudentsT(), [5.5]), ("normal", Normal(), [])]
)
def test_it_equals_archs_own(name, peer, shapes):
    ours = to_arch(name)
    x = np.linspace(-6, 6, 7)
    for method, arguments in [
        ("loglikelihood", (np.array(shapes), x, 1 + x * x, True)),
        ("cdf", (x, shapes)),
        ("ppf", (0.01, shapes)),
        ("moment", (4, shapes)),
        *(("partial_moment", (n, z, shapes)) for n in range(5) for z in (-2.0, 0.0, 3.0)),
    ]:
        assert_allclose(
            getattr(ours, method)(*arguments), getattr(peer, method)(*arguments), rtol=1e-8
        )
    if shapes:
        assert ours.partial_moment(2, 0, [2.05]) == pytest.approx(0.5, rel=1e-6)


@pytest.mark.parametrize("name", SHAPES)
def test_every_family_is_standardised_and_can_be_fitted(name):
    law = pickle.loads(pickle.dumps(to_arch(name, seed=0)))
    shapes = SHAPES[name]
    for order, moment in [(1, 0), (2, 1)]:
        assert law.partial_moment(order, 1e4, shapes) == pytest.approx(moment, abs=1e-7)
        assert law.moment(order, shapes) == pytest.approx(moment, abs=1e-12)
    twin = copy.deepcopy(law)
    draws = law.simulate(shapes)((40, 100))
    assert_array_equal(draws, twin.simulate(shapes)((40, 100)))
    assert stats.kstest(law.cdf(draws.ravel(), shapes), "uniform").pvalue > 0.01

    fitted = ConstantMean(DAX, volatility=GARCH(), distribution=law).fit(**TIGHT)
    symmetric = garch(DAX)
    assert fitted.convergence_flag == 0 and fitted.loglikelihood > symmetric.loglik - 1e-6
    if name == "twint":
        assert_allclose(fitted.params, flat(symmetric.params), rtol=1e-3)


@pytest.mark.parametrize(
    "process, truth",
    [(GARCH(o=1), [0.05, 0.03, 0.1, 0.88]), (EGARCH(o=1), [0.01, 0.15, -0.08, 0.96])],
)
def test_simulation_fitting_and_forecasts(process, truth):
    options = {"volatility": process, "distribution": to_arch("two_piece", seed=1)}
    truth = [0.02, *truth, *SHAPES["two_piece"]]
    y = ConstantMean(**options).simulate(truth, 3000)["data"]
    fitted = ConstantMean(y, **options).fit(disp="off")
    assert np.all(np.abs(fitted.params - truth) < 4 * fitted.std_err)
    horizon = 1 if isinstance(process, EGARCH) else 3  # all that arch has a formula for
    analytic = fitted.forecast(horizon=horizon).variance.iloc[-1]
    simulated = fitted.forecast(horizon=3, method="simulation", simulations=5000).variance.iloc[-1]
    assert_allclose(simulated[:horizon], analytic, rtol=0.02)


def test_bad_input_is_explained():
    with pytest.raises(ValueError, match="not a univariate family"):
        to_arch("multivariate")
    with pytest.raises(ValueError, match="tail index above 2"):
        to_arch("twint").simulate([1.5])
    with pytest.raises(ValueError, match=r"must be \['df'\]"):
        to_arch("twint").ppf(0.1)
