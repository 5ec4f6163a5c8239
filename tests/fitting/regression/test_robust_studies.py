"""A seeded part of the default's trials. benchmarks/ has them whole, with more samples."""

import numpy as np
import pytest
import real_tables
import simulations
from scipy import stats
from trials import covered, designs, groups, noise, regress

from twint_jax.fitting.execution import shapes

pytestmark = [pytest.mark.slow, pytest.mark.optimised]

SAMPLES = 900  # with which a coverage is good to 1.5 points


@pytest.fixture(autouse=True)
def _sizes_up_to_64_rows_share_a_program(monkeypatch):
    monkeypatch.setattr(shapes, "_MANY_SERIES", np.inf)


@pytest.mark.parametrize("rows", [15, 40, 200])
def test_samples_of_real_tables(rows):
    trials = [real_tables.trial(table, rows, samples=400) for table in real_tables.TABLES[:10]]
    coverages = [trial.default for trial in trials]
    assert 93 <= np.median(coverages) <= 96.5 and min(coverages) >= 85, coverages
    scatters = [trial.scatter for trial in trials]
    assert stats.gmean(scatters) <= (0.97 if rows == 15 else 0.95) and max(scatters) <= 1.2


@pytest.mark.parametrize(
    ("family", "rows", "columns", "spoiled_error"),
    [
        ("twint", 8, 2, 0.85),
        ("twint", 12, 2, 0.7),
        ("twint", 15, 4, 0.65),
        ("twint", 30, 8, 0.5),
        ("t", 15, 2, 0.7),
    ],
)
def test_with_equal_spread(family, rows, columns, spoiled_error):
    found = simulations.equal_spread(rows, columns, family=family)
    coverages, errors, is_least_squares, width = found
    assert min(coverages) >= 92 and max(coverages[:2]) <= 98, coverages
    assert coverages[2] <= (98.5 if columns == 8 else 98)  # there, spoiled noise gives 98.2
    assert errors[0] < 1.03 and errors[2] <= spoiled_error, errors
    assert rows < 12 or (is_least_squares >= 85 and width <= 1.2)


@pytest.mark.parametrize("kind", simulations.UNEQUAL)
def test_with_unequal_spread(kind, rng):
    for rows in (15, 40):
        coverage = simulations.coverage(*simulations.unequal_spread(kind, rows, rng, SAMPLES))
        assert (88 if "proportional" in kind else 90) <= coverage <= 99


@pytest.mark.parametrize("size", [4, 6])
def test_small_p_values_are_as_rare_as_they_should_be(size, rng):
    result = regress(rng.normal(size=(50_000, 2 * size)), groups(size, size))
    pvalues = result.wald_test([[0, 1]]).pvalue
    assert 0.5e-3 < np.mean(pvalues < 1e-3) < 2e-3
    assert np.sum(stats.false_discovery_control(pvalues) < 0.05) <= 2


@pytest.mark.parametrize("sizes", [(3, 3, 3), (4, 4, 4, 4), (5,) * 8])
def test_joint_tests_have_their_size(sizes, rng):
    X = groups(*sizes)
    for spreads in (1, 1 + X[:, 1]):
        assert 2 <= simulations.size_of_test(rng.normal(size=(4000, len(X))) * spreads, X) <= 8


@pytest.mark.parametrize("sizes", [(8,) * 8, (2, 3, 4, 5, 6, 8, 12, 24)])
@pytest.mark.parametrize("level", ["cluster", "row", "treated"])
def test_eight_clusters_cover(sizes, level, rng):
    y, X, clusters = simulations.clustered(sizes, level, rng, 2000)
    assert 92 <= simulations.coverage(y, X, cov_type="cluster", clusters=clusters) <= 98


@pytest.mark.parametrize("kind", simulations.DISCRETE)
def test_tied_responses_get_honest_intervals(kind, rng):
    X = groups(10, 10)
    assert 92 <= simulations.coverage(simulations.discrete(kind, 20, rng, SAMPLES), X) <= 99


@pytest.mark.parametrize(
    ("rows", "moved", "least"),
    [(30, 0, 94), (100, 10, 90), (100, 20, 90)],
)
def test_bad_remote_rows_do_not_capture_the_line(rows, moved, least, rng):
    y, X = simulations.with_remote_rows(rows, 2, moved, rng, SAMPLES)
    assert (
        simulations.right_slopes(y, X) >= least > 2 * simulations.right_slopes(y, X, remote="keep")
    )


def test_clean_designs_with_long_tails_keep_their_rows(rng):
    X = designs(rng, SAMPLES, 24, 2, "lognormal")
    assert np.mean(regress(X.sum(axis=-1) + rng.normal(size=(SAMPLES, 24)), X).nobs < 24) <= 0.005


def test_the_bootstrap_covers(rng):
    result = regress(noise("t(3)", rng, (150, 20)), designs(rng, 150, 20, 2))
    ends = result.confint(0.8, "bootstrap", parameters="coef", draws=100)["coef"]
    assert 72 < covered(ends, 0).mean() < 88


@pytest.mark.parametrize("rows", [15, 25])
def test_few_clean_series_have_a_flag_and_a_bad_row_gets_one(rows, rng):
    X = designs(rng, 2000, rows, 2)
    clean = rng.normal(size=(2000, rows))
    assert 0.025 < regress(clean, X).outliers.any(axis=1).mean() <= 0.06
    flags = regress(clean + 12 * (np.arange(rows) == 0), X).outliers
    assert flags[:, 0].mean() >= 0.95 and flags[:, 1:].any(axis=1).mean() < 0.07


def test_bands_and_flags_follow_the_spread_near_a_row(rng):
    x = np.linspace(1, 5, 40)
    y, fresh = rng.normal(size=(2, SAMPLES, 40)) * x
    result = regress(y, np.column_stack([np.ones(40), x]))
    of_line = covered(result.confidence_band(), 0).mean(axis=0)
    of_new_rows = covered(result.prediction_band(), fresh).reshape(-1, 4, 10).mean(axis=(0, 2))
    assert of_line.min() > 92 and of_line.max() < 98.5, of_line
    assert of_new_rows.min() > 91 and of_new_rows.max() < 98.5, of_new_rows
    assert 0.02 < result.outliers.any(axis=1).mean() < 0.08


@pytest.mark.parametrize("rows", [15, 40])
def test_a_third_of_the_rows_in_the_wrong_unit_are_discounted(rows, rng):
    y = rng.normal(size=(400, rows))
    y[:, : rows // 3] += 1000 * rng.uniform(0.7, 1.5, (400, rows // 3))
    intercepts = regress(y, designs(rng, 400, rows, 2)).coef[:, 0]
    assert np.mean(np.abs(intercepts) < 1.5) > 0.88
