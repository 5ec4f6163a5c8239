"""The robust estimator of a regression, by simulation. benchmarks/robust.py has the full tables."""

import numpy as np
import pytest

from tests.noises import coverage, three_noises
from twint_jax import regress
from twint_jax.fitting.regression.few_rows import enough_rows

pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("ignore::twint_jax.FitWarning")]
slow = pytest.mark.slow


def padded_fit(y, design, **options):
    """All sizes share two programs: columns are added and held at 0, and added rows are missing."""
    rows, columns = design.shape[-2:]
    length = 32 if rows <= 32 else 256
    wide = np.zeros((*y.shape[:-1], length, 8))
    wide[..., :rows, :columns] = design
    long = np.full(wide.shape[:-1], np.nan)
    long[..., :rows] = y
    held = np.where(np.arange(8) < columns, np.nan, 0)
    return regress(long, wide, fixed={"coef": held}, **{"estimator": "robust"} | options)


def with_intercept(covariates):
    return np.concatenate([np.ones((*covariates.shape[:-1], 1)), covariates], axis=-1)


def study(rng, count, rows, columns, **options):
    design = with_intercept(rng.normal(size=(count, rows, columns - 1)))
    y = three_noises(rng, count, rows)
    result = padded_fit(y, design, **options)
    ends = np.array(result.confint()["coef"])[..., :columns]
    return result, coverage(ends, 0), np.linalg.pinv(design) @ y[0, ..., None]


@pytest.mark.parametrize(
    ("family", "rows", "columns"),
    [
        ("twint", 8, 2),
        ("twint", 15, 4),
        *(pytest.param("twint", *size, marks=slow) for size in [(8, 1), (8, 4), (12, 8), (30, 1)]),
        *(pytest.param("twint", *size, marks=slow) for size in [(30, 8), (60, 8), (200, 3)]),
        *(pytest.param("t", *size, marks=slow) for size in [(8, 2), (15, 4), (30, 1), (30, 8)]),
    ],
)
def test_intervals_cover_and_clean_samples_are_least_squares(family, rows, columns, rng):
    count = 3000 if columns == 1 else 1000
    result, covered, least_squares = study(rng, count, rows, columns, family=family)
    assert np.all((covered > 0.92) & (covered < 0.97)), covered
    assert result.converged.mean(axis=1).min() >= 0.995
    is_plain = np.abs(result.coef[0, :, :columns] - least_squares[..., 0]).max(axis=1) < 1e-8
    assert is_plain.mean() >= (0.85 if rows <= 30 else 0.7)


@slow
@pytest.mark.parametrize("columns", [2, 4])
def test_maximum_likelihood_covers_where_the_default_gives_no_warning(columns, rng):
    _, covered, _ = study(rng, 1000, enough_rows(columns), columns, estimator="ml")
    assert np.all((covered > 0.91) & (covered < 0.96)), covered


@slow
@pytest.mark.parametrize(("moved", "most_wrong"), [(0, 0.02), (10, 0.02), (20, 0.02), (30, 0.1)])
def test_bad_remote_rows_do_not_capture_the_line(moved, most_wrong, rng):
    design = with_intercept(rng.normal(size=(1000, 100, 3)))
    y = design.sum(axis=-1) + rng.normal(size=(1000, 100))
    design[:, :moved, 1] += 10
    design[:, -1, 2] *= 1 if moved else 100
    is_right = np.abs(padded_fit(y, design).coef[:, 1:4] - 1).max(axis=1) < 0.5
    assert 1 - is_right.mean() <= most_wrong


@slow
def test_nor_do_they_in_a_long_series(rng):
    """There a good row near the edge often fails its test by chance, which must spoil nothing."""
    x = rng.normal(size=(16, 1000, 1))
    y = x[..., 0] + rng.normal(size=(16, 1000))
    x[:, :100] += 10
    result = regress(y, with_intercept(x), estimator="robust")
    assert np.all(result.robustness_weights[:, :100] == 0) and result.nobs.min() >= 895


@pytest.mark.parametrize("kind", ["skewed", "small cells"])
def test_clean_designs_keep_their_rows_and_levels(kind, rng):
    design = with_intercept(rng.lognormal(size=(3000, 24, 3)))
    if kind == "small cells":
        levels = np.repeat(np.eye(6), [1, 2, 2, 3, 4, 12], axis=0)
        design = np.dstack([np.broadcast_to(levels, (3000, 24, 6)), design[..., 1:2]])
    result = padded_fit(rng.normal(size=(3000, 24)), design)
    assert np.mean(result.nobs < 24) <= 0.01
    assert np.isfinite(result.stderr["coef"][:, : design.shape[-1]]).all()


@slow
def test_the_bootstrap_covers(rng):
    design = with_intercept(rng.normal(size=(60, 20, 1)))
    result = padded_fit(three_noises(rng, 60, 20), design)
    ends = result.confint(0.8, "bootstrap", parameters="coef", draws=100)["coef"]
    assert 0.72 < coverage(np.array(ends)[..., :2], 0).mean() < 0.88


@pytest.mark.parametrize(
    ("rows", "columns"),
    [(15, 2), *(pytest.param(*size, marks=slow) for size in [(8, 2), (25, 4), (200, 3)])],
)
def test_about_one_clean_series_in_twenty_has_an_outlier(rows, columns, rng):
    design = with_intercept(rng.normal(size=(3000, rows, columns - 1)))
    flags = padded_fit(rng.normal(size=(3000, rows)), design).outliers
    assert 0.025 < flags.any(axis=1).mean() <= 0.06


@pytest.mark.parametrize(("bad", "distance", "least"), [(1, 12, 0.95), (3, 6, 0.85)])
def test_bad_rows_among_25_are_flagged_and_do_not_hide_each_other(bad, distance, least, rng):
    y = rng.normal(size=(1000, 25))
    y[:, :bad] += distance
    flags = padded_fit(y, with_intercept(rng.normal(size=(1000, 25, 1)))).outliers
    assert flags[:, :bad].mean() >= least and flags[:, bad:].any(axis=1).mean() < 0.07


@slow
def test_tests_of_true_constraints_have_their_size_and_bands_cover(rng):
    result, _, _ = study(rng, 2000, 30, 5)
    for text in ("coef[1] = 0", "coef[2] = coef[3] = coef[4] = 0"):
        sizes = np.mean(result.wald_test(text).pvalue < 0.05, axis=1)
        assert np.all((sizes > 0.03) & (sizes < 0.08)), sizes
    new = with_intercept(rng.normal(size=(10, 7)))
    of_line = coverage(result.confidence_band(new), 0)
    of_new_rows = coverage(result.prediction_band(new), three_noises(rng, 2000, 10))
    assert np.all((of_line > 0.92) & (of_line < 0.97)), of_line
    assert np.all((of_new_rows > 0.9) & (of_new_rows < 0.97)), of_new_rows
