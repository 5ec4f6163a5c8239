"""The default on simulated data: its intervals, its tests, its errors and its screen."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from scipy import stats
from trials import (
    NOISES,
    covered,
    designs,
    groups,
    header,
    least_squares,
    line,
    noise,
    quietly,
    regress,
)

import twint_jax

SAMPLES = 4000  # so a coverage has a standard error of about 0.35 points
_NOISIER = 3  # times, in the noisy part of a table


def coverage(y, X, columns=slice(1, None), **options):
    """That of some coefficients, all of which are truly 0."""
    ends = np.array(regress(y, X, **options).confint()["coef"])[..., : X.shape[-1]]
    return covered(ends[..., columns], 0).mean()


def equal_spread(rows, columns, samples=SAMPLES, **options):
    """For each kind of noise, the coverage and the error against least squares'.

    Then, for normal noise, the percentage that are least squares, and the median relative width.
    """
    coverages, errors = [], []
    for kind in NOISES:
        rng = np.random.default_rng([rows, columns])
        X = designs(rng, samples, rows, columns)
        y = noise(kind, rng, (samples, rows))
        result = regress(y, X, **options)
        ours = result.coef[:, :columns]
        low, high = np.array(result.confint()["coef"])[..., :columns]
        peer, stderr, _ = least_squares(y, X)
        coverages.append(covered((low, high), 0).mean())
        errors.append(np.sqrt(np.mean(ours**2) / np.mean(peer**2)))
        if kind == "normal":
            is_plain = 100 * np.mean(np.abs(ours - peer).max(axis=1) < 1e-9)
            textbook = 2 * stats.t.ppf(0.975, rows - columns) * stderr
            width = np.median(((high - low) / textbook)[:, -1])
    return coverages, errors, is_plain, width


def unequal_spread(kind, rows, rng, samples=SAMPLES):
    """A design, and responses about a flat line."""
    X = designs(rng, samples, rows, 2)
    if kind == "sd proportional to x":
        X[..., 1] = np.exp(X[..., 1])
        return rng.normal(size=(samples, rows)) * X[..., 1], X
    is_noisy = np.arange(rows) >= rows - round(rows * (0.2 if "fifth" in kind else 0.5))
    X[..., 1] = is_noisy if "group" in kind else np.sort(X[..., 1])
    return rng.normal(size=(samples, rows)) * np.where(is_noisy, _NOISIER, 1), X


UNEQUAL = [
    f"a noisy {part}, {how}" for part in ("fifth", "half") for how in ("a group", "at high x")
]
UNEQUAL.append("sd proportional to x")


def intervals() -> Iterator[str]:
    yield header("Rows, coefficients", "Coverage", "Error", "Is least squares", "Width")
    sizes = [(8, 1), (8, 2), (8, 4), (12, 2), (12, 4), (12, 8), (15, 4), (20, 2), (30, 8), (60, 8)]
    for rows, columns in [*sizes, (200, 2)]:
        yield line(f"{rows}, {columns}", *equal_spread(rows, columns))

    sizes = (8, 15, 40, 200)
    yield header("Unequal spread", "Coverage at 8 / 15 / 40 / 200 rows")
    rng = np.random.default_rng(0)
    for kind in UNEQUAL:
        yield line(kind, [coverage(*unequal_spread(kind, rows, rng)) for rows in sizes])

    yield header("Points", "Coverage of `loc` by `fit`")
    for points in (5, 8, 12, 20, 39, 40):
        fits = [quietly(twint_jax.fit, noise(kind, rng, (SAMPLES, points))) for kind in NOISES]
        yield line(points, [covered(result.confint()["loc"], 0).mean() for result in fits])


def far_tail(X, levels, samples=SAMPLES):
    """How often a true null for the last column has p under each level, over that level.

    Given the direction of the residuals, the textbook's t statistic is exactly Student's. So it is
    drawn from a wider law, and each sample is weighted by the ratio of the densities.
    """
    rng = np.random.default_rng(0)
    rows, columns = X.shape[-2:]
    X = np.broadcast_to(X, (samples, rows, columns))
    y = rng.normal(size=(samples, rows))
    coef, stderr, _ = least_squares(y, X)
    proposal = stats.cauchy(scale=4)
    t = proposal.rvs(samples, random_state=rng)
    y += X[..., -1] * (t * stderr[:, -1] - coef[:, -1])[:, None]
    result = regress(y, X)
    pvalue = result.wald_test(np.eye(result.coef.shape[1])[[columns - 1]]).pvalue
    weights = stats.t.pdf(t, rows - columns) / proposal.pdf(t)
    return [np.mean(weights * (pvalue < level)) / level for level in levels]


def size_of_test(y, X, **options):
    """The percentage of samples in which the joint test of all the slopes rejects, at 5%."""
    result = regress(y, X, **options)
    slopes = np.eye(result.coef.shape[1])[1 : X.shape[-1]]
    return 100 * np.mean(result.wald_test(slopes).pvalue < 0.05)


def tests() -> Iterator[str]:
    rng = np.random.default_rng(0)
    levels = (1e-3, 1e-5)
    yield header("Under the null", "p < 1e-3 / 1e-5, as multiples of the level")
    for size in (4, 6):  # where an outlier's chance matters too, and no short cut is safe
        result = regress(rng.normal(size=(10**6, 2 * size)), groups(size, size))
        pvalue = result.wald_test([[0, 1]]).pvalue
        yield line(f"two groups of {size}", [np.mean(pvalue < level) / level for level in levels])
    many = 5 * SAMPLES
    for rows, columns in ((8, 2), (15, 4), (30, 8)):
        yield line(f"{rows} x {columns}", far_tail(designs(rng, many, rows, columns), levels, many))

    cases = {str(sizes): groups(*sizes) for sizes in [(3,) * 3, (4,) * 4, (4, 8, 12), (5,) * 8]}
    cases |= {f"{n} x {k}": designs(rng, SAMPLES, n, k) for n, k in ((10, 3), (15, 4), (30, 8))}
    yield header("Groups, or design", "Size of the joint test", "With unequal spread")
    for name, X in cases.items():
        shape = (SAMPLES, X.shape[-2])
        spreads = np.exp(X[..., 1] / 2) if X.ndim == 3 else 1 + 2 * (X[:, 1:].sum(axis=1) == 0)
        equal = [size_of_test(noise(kind, rng, shape), X) for kind in NOISES]
        yield line(name, equal, size_of_test(rng.normal(size=shape) * spreads, X))


def clustered(sizes, level, rng, samples=SAMPLES):
    """Half of the noise's variance is its cluster's, and so is all or half of the covariate's."""
    clusters = np.repeat(np.arange(len(sizes)), sizes)
    X = designs(rng, samples, len(clusters), 2)
    of_clusters, shared = rng.normal(size=(2, samples, len(sizes)))[..., clusters]
    X[..., 1] = {"cluster": of_clusters, "row": of_clusters + X[..., 1], "treated": clusters % 2}[
        level
    ]
    return shared + rng.normal(size=shared.shape), X, clusters


def autoregressive(rng, shape, correlation=0.5):
    values = rng.normal(size=shape)
    for t in range(1, shape[1]):
        values[:, t] += correlation * values[:, t - 1]
    return values


def dependent_rows() -> Iterator[str]:
    rng = np.random.default_rng(0)
    levels = ("cluster", "row", "treated")
    yield header("Clusters", "Coverage, for a covariate of the cluster / of the row / of 0 and 1")
    for sizes in [(8,) * 5, (8,) * 8, (2, 3, 4, 5, 6, 8, 12, 24), (3,) * 20]:
        tables = [clustered(sizes, level, rng) for level in levels]
        figures = [coverage(y, X, cov_type="cluster", clusters=codes) for y, X, codes in tables]
        yield line(f"{len(sizes)}, of {min(sizes)} to {max(sizes)} rows", figures)

    yield header("Rows, lags", "Coverage of HAC errors, at an autocorrelation of 0 / 0.5")
    for rows, lags in ((30, 3), (60, 5), (200, 8)):
        figures = []
        for correlation in (0, 0.5):
            y, x = (autoregressive(rng, (SAMPLES, rows), correlation) for _ in range(2))
            X = np.stack([np.ones_like(x), x], axis=-1)
            figures.append(coverage(y, X, slice(None), cov_type="hac", lags=lags))
        yield line(f"{rows}, {lags}", figures)

    yield header("Unequal spread", "Coverage of the sandwich at 8 / 15 / 40 rows")
    for kind in UNEQUAL:
        tables = [unequal_spread(kind, rows, rng) for rows in (8, 15, 40)]
        yield line(kind, [coverage(*table, cov_type="sandwich") for table in tables])


def discrete(kind, rows, rng, samples=SAMPLES):
    """Responses that have the same law in every row, or in triplicates."""
    shape = (samples, rows)
    if kind == "Likert scores":
        return rng.choice(5, shape, p=[0.05, 0.1, 0.2, 0.5, 0.15]) + 1.0
    if kind == "counts with many zeros":
        return rng.poisson(2, shape) * (rng.random(shape) < 0.35) * 1.0
    if kind == "amounts with many zeros":
        return rng.exponential(size=shape) * (rng.random(shape) < 0.4)
    return np.round(rng.uniform(size=(samples, 1)) + 0.7 * rng.normal(size=shape))


DISCRETE = ("whole numbers", "Likert scores", "counts with many zeros", "amounts with many zeros")


def ties() -> Iterator[str]:
    rng = np.random.default_rng(0)
    cases = [groups(3, 3), groups(3, 3, 3, 3), groups(10, 10), designs(rng, SAMPLES, 40, 2)]
    yield header("Responses", "Coverage: 2 triplicates / 4 triplicates / 2 groups of 10 / 40 x 2")
    for kind in DISCRETE:
        yield line(kind, [coverage(discrete(kind, X.shape[-2], rng), X) for X in cases])


def with_remote_rows(rows, columns, moved, rng, samples=SAMPLES // 2):
    """All slopes are 1. Some rows are moved by 10 in x; or if none, one x is multiplied by 100."""
    X = designs(rng, samples, rows, columns)
    y = X.sum(axis=-1) + rng.normal(size=(samples, rows))
    X[:, :moved, 1] += 10
    X[:, 0, 1] *= 1 if moved else 100
    return y, X


def right_slopes(y, X, **options):
    """The percentage of samples whose first slope is within 0.5 of 1."""
    return 100 * np.mean(np.abs(regress(y, X, **options).coef[:, 1] - 1) < 0.5)


def screen() -> Iterator[str]:
    rng = np.random.default_rng(0)
    yield header("Fault", "Right with 2 / 4 coefficients", "By maximum likelihood")
    for rows, moved in ((15, 0), (30, 0), (100, 10), (100, 20)):
        tables = [with_remote_rows(rows, columns, moved, rng) for columns in (2, 4)]
        fault = f"{moved} of {rows} rows moved by 10" if moved else f"one of {rows} x times 100"
        by_ml = [right_slopes(*table, estimator="ml") for table in tables]
        yield line(fault, [right_slopes(*table) for table in tables], by_ml)

    yield header("Clean design", "Samples that lose a row", "That have a disputed group")
    for law in ("normal", "uniform", "lognormal"):
        for rows, columns in ((8, 2), (15, 4), (30, 2), (100, 4)):
            X = designs(rng, SAMPLES, rows, columns, law)
            result = regress(X.sum(axis=-1) + rng.normal(size=(SAMPLES, rows)), X)
            disputed = np.count_nonzero(result._solution.details["disputed"]) / SAMPLES
            yield line(
                f"{law}, {rows} x {columns}", 100 * np.mean(result.nobs < rows), 100 * disputed
            )


def flags_and_bands() -> Iterator[str]:
    rng = np.random.default_rng(0)
    flags = ("Clean series with a flag", "A row 12 out is flagged", "A tenth, 6 out, are flagged")
    yield header("Rows, coefficients", *flags)
    for rows, columns in [(10, 2), (15, 2), (25, 2), (30, 4), (100, 4)]:
        X = designs(rng, SAMPLES, rows, columns)
        clean = rng.normal(size=(SAMPLES, rows))
        shares = [regress(clean, X).outliers.any(axis=1).mean()]
        for bad, distance in [(1, 12), (math.ceil(rows / 10), 6)]:
            flagged = regress(clean + distance * (np.arange(rows) < bad), X).outliers
            shares.append(flagged[:, :bad].mean())
        yield line(f"{rows}, {columns}", *(100 * share for share in shares))

    where = "at the quietest / noisiest row"
    yield header(
        "Rows, with sd from 1 to 5", f"Confidence band, {where}", "Prediction band", "Flags"
    )
    for rows in (15, 40, 200):
        x = np.linspace(1, 5, rows)
        y, fresh = rng.normal(size=(2, SAMPLES, rows)) * x
        result = regress(y, np.column_stack([np.ones(rows), x]))
        bands = covered(result.confidence_band(), 0), covered(result.prediction_band(), fresh)
        figures = (band.mean(axis=0)[[0, -1]].tolist() for band in bands)
        yield line(rows, *figures, 100 * result.outliers.any(axis=1).mean())


def dose_response(log_dose, bottom, top, log_ec50, hill):
    return bottom + (top - bottom) / (1 + 10 ** (hill * (log_ec50 - log_dose)))


def peak(x, height, centre, width, background):
    return height * jnp.exp(-0.5 * ((x - centre) / width) ** 2) + background


def growing_noise(kind, points, rng, samples=SAMPLES // 4):
    """The lowest coverage of a peak's coefficients, and the largest relative error."""
    x = np.linspace(-4.95, 4.95, points)
    truth = np.array([100, 0, 1, 0.1 if kind == "counts with empty bins" else 5])
    mean = np.asarray(peak(x, *truth))
    shape = (samples, points)
    y = rng.poisson(mean, shape) if "counts" in kind else mean * rng.normal(1, 0.1, shape)
    ours, peer = (
        quietly(twint_jax.curve_fit, peak, x, y, 1.1 * truth + 0.1, family)
        for family in ("twint", "normal")
    )
    ratios = np.mean((ours.coef - truth) ** 2, axis=0) / np.mean((peer.coef - truth) ** 2, axis=0)
    return covered(ours.confint()["coef"], truth).mean(axis=0).min(), np.sqrt(ratios.max())


def inverse_coverage(kind, samples=SAMPLES):
    """That of an unknown log dose, read from 16 standards. NaN pad those, to share a program."""
    rng = np.random.default_rng(1)
    standards = np.append(np.repeat(np.linspace(-2, 2, 8), 2), [np.nan] * 8)
    unknown = rng.uniform(-0.7, 0.7, (samples, 1))
    heights = dose_response(np.hstack([np.tile(standards, (samples, 1)), unknown]), 5, 100, 0, 1)
    y = heights + (0.05 * heights if kind == "5% relative" else 2) * noise(kind, rng, heights.shape)
    fit = quietly(twint_jax.curve_fit, dose_response, standards, y[:, :-1], [5, 90, 0.3, 1.2])
    return covered(quietly(lambda: fit.inverse_predict(y[:, -1:]).confint()), unknown).mean()


def curves() -> Iterator[str]:
    truth = np.array([0.0, 100.0, 0.0, 1.0])
    others = ("Has an estimate", "`confidence_band`", "`prediction_band`")
    yield header("Points of a dose-response curve", "Coefficients", *others)
    for points in (8, 12, 24):
        x = np.linspace(-3, 3, points)
        clean = dose_response(x, *truth)
        figures = []
        for kind in NOISES:
            rng = np.random.default_rng(points)
            y, fresh = clean + 4 * noise(kind, rng, (2, SAMPLES // 4, points))
            fit = quietly(twint_jax.curve_fit, dose_response, x, y, [5, 90, 0.3, 1.2])
            bands = covered(fit.confidence_band(), clean), covered(fit.prediction_band(), fresh)
            of_coef = covered(fit.confint()["coef"], truth).mean()
            figures.append([of_coef, 100 * fit.converged.mean(), *map(np.mean, bands)])
        yield line(points, *map(list, zip(*figures)))

    kinds = (*NOISES, "5% relative")
    yield header("16 standards", *kinds)
    yield line("`inverse_predict`", *map(inverse_coverage, kinds))

    yield header("A peak of 16 / 32 / 100 points", "Lowest coverage", "Largest error")
    for kind in ("counts", "counts with empty bins", "10% relative noise"):
        figures = [growing_noise(kind, points, rng) for points in (16, 32, 100)]
        yield line(kind, *map(list, zip(*figures)))


def tables() -> Iterator[str]:
    for table in (intervals, tests, dependent_rows, ties, screen, flags_and_bands, curves):
        yield from table()
