"""Regressions in which a few covariates are far from the rest."""

import numpy as np
import pytest
from scipy import optimize

from tests import oracle
from tests.strict import assert_allclose, assert_array_equal
from twint_jax import regress
from twint_jax.fitting.estimators import second_starts

COEF = np.array([1.0, 2.0, -1.0, 0.5])


def best_near(coef, noise, y, design):
    """SciPy's maximum from the true line, in steps that suit the rows which are not remote."""

    def loss(point):
        line = design @ (coef + noise * point[2:] / np.median(np.abs(design), axis=0).clip(1))
        return -oracle.loglik("twint", y, np.exp(point[0]), line, noise * np.exp(point[1]))

    return -optimize.minimize(loss, np.zeros(len(coef) + 2), method="BFGS").fun


@pytest.mark.core
def test_one_mistyped_covariate_does_not_hide_the_maximum():
    x = np.linspace(1, 10, 100)
    y = 2 * x + np.random.default_rng(0).normal(size=100)
    x[50] *= 100
    result = regress("y ~ x", data={"x": x, "y": y}, estimator="ml")
    assert result.coef["x"] == pytest.approx(2.006, abs=5e-4)
    design = np.column_stack([np.ones(100), x])
    assert result.loglik == pytest.approx(best_near(np.array([0, 2]), 1, y, design), abs=1e-5)
    low, high = result.confint(method="profile", parameters="coef")["coef"]
    assert (high["x"] - low["x"]) / 3.92 == pytest.approx(result.stderr["coef"]["x"], rel=0.1)


def spoilt(kind, rows, rng):
    """Responses from a true design, that design as it was typed, and the size of the noise."""
    design = np.column_stack([np.ones(rows), rng.uniform(1, 10, (rows, 3))])
    noise = 0.05 if kind == "within its range" else 1.0
    if kind == "in an interaction":
        design[:, 2] = np.arange(rows) % 3 == 0
        design[:, 3] = design[:, 1] * design[:, 2]
    if kind == "within its range":
        design[:, 2] = design[:, 1] + 0.05 * rng.normal(size=rows)
    if kind == "a year of 0":
        design[:, 1] += 2000
    y = design @ COEF + noise * rng.normal(size=rows)
    match kind:
        case "several":
            design[[0, 1, 2], [1, 2, 1]] = 500, -999, 1e5
        case "in an interaction":
            design[0, [1, 3]] *= 100
        case "within its range":
            design[0, 2] = (design[0, 2] + 4) % 9 + 1
        case "a year of 0":
            design[0, 1] = 0
        case factor:
            design[0, 1] *= factor
    return y, design, noise


@pytest.mark.parametrize("rows", [40, 100])
@pytest.mark.parametrize(
    "kind", [10, 100, 1e4, 1e8, "several", "in an interaction", "within its range", "a year of 0"]
)
def test_no_kind_of_slip_leaves_a_better_peak_near_the_truth(kind, rows):
    rng = np.random.default_rng(0)
    ys, designs, noises = zip(*(spoilt(kind, rows, rng) for _ in range(4)))
    result = regress(np.array(ys), np.array(designs), estimator="ml")
    best = [best_near(COEF, *case) for case in zip(noises, ys, designs)]
    assert np.all(result.loglik > np.array(best) - 1e-4)


def test_a_group_with_a_slip_leaves_the_others_alone():
    rng = np.random.default_rng(0)
    data = {"x": rng.uniform(1, 10, 150), "g": np.arange(150) % 3, "w": np.arange(150) % 4}
    data["y"] = 2 * data["x"] + rng.normal(size=150)
    clean = regress("y ~ x", data=data, by="g", weights="w", estimator="ml")
    data["x"][1] *= 1000
    slopes = regress("y ~ x", data=data, by="g", weights="w", estimator="ml").coef["x"]
    assert_array_equal(slopes[[0, 2]], clean.coef["x"][[0, 2]])
    assert slopes[1] == pytest.approx(clean.coef["x"][1], abs=0.1)


def test_ordinary_designs_are_fitted_once(monkeypatch):
    monkeypatch.delattr(second_starts, "starting_from")
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=200), "year": rng.integers(1990, 2020, 200)}
    data |= {"g": rng.choice(list("abcde"), 200, p=[0.6, 0.2, 0.1, 0.05, 0.05])}
    data["y"] = data["x"] + rng.standard_t(2, 200)
    assert regress("y ~ x + year + g", data=data, estimator="ml").converged
    data["x"][0] = 1e4
    with pytest.raises(AttributeError, match="starting_from"):
        regress("y ~ x + year + g", data=data, estimator="ml")


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"family": "t"}, {"family": "two_piece"}, {"dtype": "float32"}]
)
def test_other_families_and_float32_find_it_too(options):
    y, design, _ = spoilt(1e3, 100, np.random.default_rng(0))
    assert_allclose(regress(y, design, **options, estimator="ml").coef[1:], COEF[1:], atol=0.15)
