"""`inverse_predict`: Fieller's interval for a line, coverage for curves, and awkward readings."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import simulations
from scipy import stats

from tests.strict import assert_allclose, assert_array_equal
from twint_jax import FitWarning, curve_fit, regress

X = np.arange(8.0)
STANDARDS = pd.DataFrame({"x": X, "y": 1 + 2 * X + np.random.default_rng(0).normal(size=8)})
DOSES = np.repeat(np.logspace(-2, 2, 8), 2)


def logistic(dose, bottom, top, log_ec50, slope):
    return bottom + (top - bottom) / (1 + 10 ** (slope * (log_ec50 - jnp.log10(dose))))


def ols(formula="y ~ x", data=STANDARDS, **options):
    return regress(formula, data=data, family="normal", **options)


def fieller(x, y, reading, replicates=1, level=0.95):
    """The roots of the quadratic at which the prediction band's edge meets the reading."""
    line = stats.linregress(x, y)
    spread = np.sum((x - x.mean()) ** 2)
    reach = (stats.t.ppf((1 + level) / 2, len(x) - 2) * line.stderr) ** 2 * spread
    gap = reading - y.mean()
    constant = gap**2 - reach * (1 / replicates + 1 / len(x))
    roots = np.roots([line.slope**2 - reach / spread, -2 * line.slope * gap, constant])
    return x.mean() + gap / line.slope, *(x.mean() + np.sort(roots))


@pytest.mark.parametrize(("reading", "replicates"), [(5.0, 1), (5.0, 3), (40.0, 1), (-3.0, 2)])
def test_a_line_gives_fiellers_interval(reading, replicates):
    expected = fieller(X, STANDARDS.y, reading, replicates, level=0.9)
    for result in (ols(), regress(STANDARDS.y.values, np.vander(X, 2), family="normal")):
        found = result.inverse_predict(reading, replicates)
        assert_allclose([found.value, *found.confint(0.9)], expected, rtol=1e-6)


def test_a_formula_is_inverted_through_its_transform():
    found = ols("y ~ np.log(dose)", STANDARDS.assign(dose=np.exp(X))).inverse_predict(5.0)
    expected = np.exp(fieller(X, STANDARDS.y, 5.0))
    assert_allclose([found.value, *found.confint()], expected, rtol=1e-6)


def test_each_series_has_its_own_readings_by_label():
    plates = pd.concat([STANDARDS.assign(plate="a"), STANDARDS.assign(plate="b", y=-STANDARDS.y)])
    result = ols(data=plates.reset_index(), by="plate")
    readings = pd.Series([-5.0, 9.0, -7.0], ["b", "a", "b"])
    expected = [fieller(X, STANDARDS.y, abs(reading)) for reading in readings]
    found = result.inverse_predict(readings)
    assert list(found.value.index) == ["b", "a", "b"]
    assert_allclose(np.transpose([found.value, *found.confint()]), expected, rtol=1e-6)
    wide = result.inverse_predict(pd.DataFrame({"b": [-5.0], "a": [9.0]})).value
    assert_allclose(wide[["b", "a"]].iloc[0], found.value.iloc[:2])


def test_a_reading_that_is_reached_twice_or_never_has_no_value():
    arch = ols("y ~ x + I(x**2)", STANDARDS.assign(y=STANDARDS.y / 100 - (X - 3) ** 2))
    with pytest.warns(FitWarning, match=r"(?s)such as 2, lie where.*such as -1, are reached more"):
        found = arch.inverse_predict([2.0, -1.0, -12.0, np.nan])
    assert_array_equal(np.isnan(found.value), [True, True, False, True])
    assert found.value[2] == pytest.approx(3 + 12**0.5, abs=0.05)


def test_an_interval_that_reaches_a_plateau_is_open(rng):
    y = logistic(DOSES, 0, 100, 0, 1) + 3 * rng.normal(size=16)
    result = curve_fit(logistic, DOSES, y, [0, 90, 0, 1], "normal")
    found = result.inverse_predict([50, result.coef["top"] - 2])
    with pytest.warns(FitWarning, match="1 of the readings.*open at an end"):
        low, high = found.confint()
    assert 0.5 < low[0] < 1 < high[0] < 2 and low[1] > 3 and high[1] == np.inf


def test_it_needs_one_numeric_predictor():
    data = STANDARDS.assign(z=X**2, g=list("ab") * 4)
    for formula in ("y ~ x + z", "y ~ g", "y ~ 1"):
        with pytest.raises(ValueError, match="depends on one number"):
            ols(formula, data).inverse_predict(1.0)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("kind", ["normal", "t(3)", "5% relative"])
def test_the_default_covers_the_true_dose(kind):
    assert 92 <= simulations.inverse_coverage(kind) <= 98
