"""The robust estimator: its speed, and by simulation how far its answers can be trusted."""

import copy
import functools
import math
import warnings
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize
from timing import Row, race

import twint_jax
from twint_jax.fitting.curve.warnings import noise_grows
from twint_jax.fitting.regression.few_rows import enough_rows

SAMPLES = 4000  # so a coverage has a standard error of at most 0.35 points
NOISES = ("normal", "t(3)", "spoiled")
FITS = {
    "least squares": {"family": "normal", "estimator": "robust"},
    "maximum likelihood": {"estimator": "ml"},
    "robust": {"estimator": "robust"},
    "robust t": {"family": "t", "estimator": "robust"},
}


def speed() -> Iterator[Row]:
    from statsmodels.robust.resistant_linear_model import RLMDetSMM
    from statsmodels.robust.robust_linear_model import RLM

    rng = np.random.default_rng(0)
    X = designs(rng, 2000, 100, 4)
    y = X.sum(axis=-1) + rng.standard_t(3, (2000, 100))
    calls = {
        "ours": lambda: twint_jax.regress(y, X, estimator="robust").stderr,
        "RLM": lambda: [RLM(*data).fit().bse for data in zip(y[:50], X)],
        "RLMDetSMM": lambda: [RLMDetSMM(*data).fit(h=52).bse for data in zip(y[:2], X)],
    }
    seconds, _ = race(calls, rounds=5)
    work = "robust `regress`, 2,000 of 100 x 4"
    yield Row(work, "loop of statsmodels' `RLM`", seconds["ours"], seconds["RLM"] * 40, 10)
    peer = "loop of statsmodels' `RLMDetSMM`"
    yield Row(work, peer, seconds["ours"], seconds["RLMDetSMM"] * 1000, None)


def after_the_fit() -> Iterator[Row]:
    """Each answer is timed on a copy of the result that has not yet worked it out."""
    rng = np.random.default_rng(0)
    count, rows = 10_000, 100
    covariates = rng.normal(size=(3, count * rows))
    frame = pd.DataFrame(dict(zip("abc", covariates)))
    frame["y"] = covariates.sum(axis=0) + rng.standard_t(3, count * rows)
    frame["series"] = np.arange(count).repeat(rows)

    questions = {
        "outliers": lambda result: result.outliers,
        "leverage": lambda result: result.leverage,
        "wald_test": lambda result: result.wald_test("a = 1, b = c"),
        "anova": lambda result: result.anova(),
        "rsquared": lambda result: result.rsquared,
        "confidence_band": lambda result: result.confidence_band(),
        "prediction_band": lambda result: result.prediction_band(),
        "derive": lambda result: result.derive(lambda p: p["coef"]["a"] / p["coef"]["b"]).confint(),
    }

    def afresh(question, result):
        return lambda: question(copy.copy(result))

    for estimator in ("robust", "ml"):
        options = {"by": "series", "estimator": estimator}
        fit = functools.partial(twint_jax.regress, "y ~ a + b + c", frame, **options)
        result = fit()
        calls = {name: afresh(question, result) for name, question in questions.items()}
        seconds, _ = race({"fit": fit} | calls, rounds=5)
        for name in questions:
            work = f"`{name}`, 10,000 regressions of 100 x 4"
            peer = f'their fit, with `estimator="{estimator}"`'
            yield Row(work, peer, seconds[name], seconds["fit"], 1, at_most=True)


def designs(rng, count, rows, columns, law="normal"):
    X = getattr(rng, law)(size=(count, rows, columns))
    X[..., 0] = 1
    return X


def noise(kind, rng, shape):
    """Spoiled noise is normal, and a tenth of it is ten times as wide."""
    if kind == "t(3)":
        return rng.standard_t(3, shape)
    return rng.normal(size=shape) * np.where(rng.random(shape) < 0.1 * (kind == "spoiled"), 10, 1)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=twint_jax.FitWarning):
        return function(*arguments, **options)


def regress(y, X, **options):
    """Every size is padded to eight columns and one of two lengths, to share its program."""
    _, rows, columns = X.shape
    more_rows = (64 if rows <= 64 else 256) - rows
    y = np.pad(y, ((0, 0), (0, more_rows)), constant_values=np.nan)
    X = np.pad(X, ((0, 0), (0, more_rows), (0, 8 - columns)))
    fixed = {"coef": np.where(np.arange(8) < columns, np.nan, 0)}
    return quietly(twint_jax.regress, y, X, fixed=fixed, **options)


def covered(ends, truth):
    """In percent. A fit with no interval has missed."""
    low, high = ends
    return 100 * ((low < truth) & (truth < high))


def header(*names):
    return "\n| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|"


def line(*cells):
    """A list is a figure for each kind of noise."""

    def text(cell):
        return " / ".join(f"{value:.1f}" for value in cell) if isinstance(cell, list) else str(cell)

    return "| " + " | ".join(map(text, cells)) + " |"


def regressions() -> Iterator[str]:
    sizes = [(8, 1), (8, 2), (8, 4), (12, 2), (12, 8), (15, 4), (20, 2), (30, 1), (30, 4), (30, 8)]
    sizes += [(60, 2), (60, 8), (200, 1), (200, 8)]
    yield header("Rows, coefficients", *FITS, "Has an estimate", "Is least squares", "Error")
    for rows, columns in sizes:
        coverage = {name: [] for name in FITS}
        estimated, plain, errors = [], [], []
        for kind in NOISES:
            rng = np.random.default_rng([rows, columns])
            X = designs(rng, SAMPLES, rows, columns)
            y = noise(kind, rng, (SAMPLES, rows))
            fits = {name: regress(y, X, **options) for name, options in FITS.items()}
            for name, result in fits.items():
                coverage[name].append(covered(result.confint()["coef"], 0)[:, :columns].mean())
            ours, squares = fits["robust"].coef, fits["least squares"].coef
            estimated.append(100 * fits["robust"].converged.mean())
            plain.append(100 * np.isclose(ours, squares, rtol=0, atol=1e-6).all(axis=1).mean())
            errors.append(f"{np.sqrt(np.nanmean(ours**2) / np.mean(squares**2)):.2f}")
        figures = (f"{min(estimated):.1f}", f"{plain[0]:.0f}", " / ".join(errors))
        yield line(f"{rows}, {columns}", *coverage.values(), *figures)


def unwarned_sizes() -> Iterator[str]:
    """Maximum likelihood at the fewest rows for which the default gives no warning."""
    yield header("Rows, coefficients", "Coverage of maximum likelihood")
    for columns in (1, 2, 4, 8):
        rows = enough_rows(columns)
        rng = np.random.default_rng(columns)
        X = designs(rng, SAMPLES, rows, columns)
        fits = [regress(noise(kind, rng, X.shape[:2]), X, estimator="ml") for kind in NOISES]
        coverage = [covered(result.confint()["coef"], 0)[:, :columns].mean() for result in fits]
        yield line(f"{rows}, {columns}", coverage)


def short_series() -> Iterator[str]:
    yield header("Points", "Coverage of `loc` by `fit`")
    for points in (8, 12, 20, 30, 60):
        rng = np.random.default_rng(points)
        fits = [quietly(twint_jax.fit, noise(kind, rng, (SAMPLES, points))) for kind in NOISES]
        yield line(points, [covered(result.confint()["loc"], 0).mean() for result in fits])


def remote_rows() -> Iterator[str]:
    yield header(
        "100 rows, 4 coefficients", "A slope is wrong by 0.5: maximum likelihood", "robust"
    )
    for share in (0, 0.1, 0.2, 0.3):
        rng = np.random.default_rng(0)
        X = designs(rng, SAMPLES // 2, 100, 4)
        y = X.sum(axis=-1) + rng.normal(size=X.shape[:2])
        X[:, : round(100 * share), 1] += 10
        X[:, 0, 1] *= 1 if share else 100
        fits = [regress(y, X, estimator=name) for name in ("ml", "robust")]
        wrong = [~(np.abs(result.coef[:, 1:4] - 1).max(axis=1) < 0.5) for result in fits]
        case = f"{share:.0%} of rows moved by 10 in x" if share else "one x times 100"
        yield line(case, *(f"{100 * is_wrong.mean():.1f}" for is_wrong in wrong))

    yield header("Clean design", "Samples that lose a row")
    rng = np.random.default_rng(0)
    cases = {
        f"lognormal, {rows} x {columns}": designs(rng, SAMPLES, rows, columns, "lognormal")
        for rows, columns in ((12, 2), (30, 4), (30, 8), (100, 4))
    }
    cells = np.broadcast_to(np.repeat(np.eye(6), 3, axis=0), (SAMPLES, 18, 6))
    cases["six groups of three, and a covariate"] = np.dstack(
        [cells, rng.normal(size=(SAMPLES, 18))]
    )
    for name, X in cases.items():
        weights = regress(rng.normal(size=X.shape[:2]), X, estimator="robust").robustness_weights
        yield line(name, f"{100 * np.any(weights == 0, axis=1).mean():.1f}")


def dose_response(log_dose, bottom, top, log_ec50, hill):
    return bottom + (top - bottom) / (1 + 10 ** (hill * (log_ec50 - log_dose)))


def curves() -> Iterator[str]:
    truth = np.array([0.0, 100.0, 0.0, 1.0])
    others = ("Has an estimate", "`confidence_band`", "`prediction_band`")
    yield header("Points", "least squares", "robust", *others)
    for points in (8, 12, 16, 24):
        x = np.linspace(-3, 3, points)
        clean = dose_response(x, *truth)
        figures = []
        for kind in NOISES:
            rng = np.random.default_rng(points)
            y, fresh = clean + 4 * noise(kind, rng, (2, SAMPLES // 2, points))
            squares, ours = (
                quietly(twint_jax.curve_fit, dose_response, x, y, [5, 90, 0.3, 1.2], **FITS[name])
                for name in ("least squares", "robust")
            )
            coverage = [covered(fit.confint()["coef"], truth).mean() for fit in (squares, ours)]
            bands = covered(ours.confidence_band(), clean), covered(ours.prediction_band(), fresh)
            figures.append([*coverage, 100 * ours.converged.mean(), *map(np.mean, bands)])
        yield line(points, *map(list, zip(*figures)))


def flags_and_tests() -> Iterator[str]:
    """One row is 12 standard deviations out; or a tenth of the rows, rounded up, are 6."""
    flags = ("Clean series with a flag", "One bad row is flagged", "Each of a tenth is")
    yield header("Rows, coefficients", *flags, "Size of `wald_test`, for every slope")
    rng = np.random.default_rng(0)
    for rows, columns in [(10, 2), (15, 2), (25, 2), (30, 4), (100, 4)]:
        X = designs(rng, SAMPLES, rows, columns)
        fit = functools.partial(quietly, twint_jax.regress, X=X, estimator="robust")
        clean = noise("normal", rng, (SAMPLES, rows))
        shares = [fit(clean).outliers.any(axis=1).mean()]
        for bad, distance in [(1, 12), (math.ceil(rows / 10), 6)]:
            shares.append(fit(clean + distance * (np.arange(rows) < bad)).outliers[:, :bad].mean())
        fits = (fit(noise(kind, rng, (SAMPLES, rows))) for kind in NOISES)
        sizes = [100 * np.mean(each.wald_test(np.eye(columns)[1:]).pvalue < 0.05) for each in fits]
        yield line(f"{rows}, {columns}", *(f"{100 * share:.1f}" for share in shares), sizes)


def gaussian(x, height, centre, width):
    return height * jnp.exp(-0.5 * ((x - centre) / width) ** 2)


def on_background(x, height, centre, width, background):
    return gaussian(x, height, centre, width) + background


def poisson(curve, x):
    def log_density(params, counts):
        mean = curve(x, *params["coef"])
        return counts * jnp.log(mean) - mean

    return log_density


def growing_noise() -> Iterator[str]:
    """Each case's cure is the one that the warning names."""
    count = SAMPLES // 4
    rng = np.random.default_rng(0)
    x = np.linspace(-4.95, 4.95, 100)
    bins = np.linspace(-5, 5, 101)
    histograms = [np.histogram(rng.normal(size=1000), bins)[0] for _ in range(count)]
    peak = [100.0, 0.0, 1.0, 5.0]
    mean = np.asarray(on_background(x, *peak))
    cases = {
        "histogram of 1,000 draws": (gaussian, [39.9, 0.0, 1.0], np.array(histograms)),
        "Poisson peak": (on_background, peak, rng.poisson(mean, (count, 100))),
        "10% relative noise": (on_background, peak, mean * rng.normal(1, 0.1, (count, 100))),
        "spoiled noise": (on_background, peak, mean + noise("spoiled", rng, (count, 100))),
    }
    warned = ("Warned: maximum likelihood", "robust")
    yield header("Data", *warned, "Robust error over SciPy's", "Coverage of the cure")
    for name, (curve, truth, y) in cases.items():
        start = 1.1 * np.array(truth) + 0.1
        fits = [
            quietly(twint_jax.curve_fit, curve, x, y, start, estimator=e) for e in ("ml", "robust")
        ]
        shares = [f"{100 * noise_grows(fit._solution).mean():.1f}" for fit in fits]
        scipys = np.array([optimize.curve_fit(curve_in_numpy, x, row, start)[0] for row in y])
        ratios = np.mean((fits[1].coef - truth) ** 2, 0) / np.mean((scipys - truth) ** 2, 0)
        if "noise" in name:
            sigma = fits[1].predict()
            cure = quietly(twint_jax.curve_fit, curve, x, y, start, sigma=sigma, estimator="robust")
        else:
            cure = quietly(twint_jax.maximize, poisson(curve, x), y, {"coef": start})
        least = f"{covered(cure.confint()['coef'], truth).mean(axis=0).min():.1f}"
        yield line(name, *shares, f"{ratios.max() ** 0.5:.2f}", "" if "spoiled" in name else least)


def curve_in_numpy(x, height, centre, width, *background):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + sum(background)


def tables() -> Iterator[str]:
    for table in (regressions, unwarned_sizes, short_series, remote_rows, curves, growing_noise):
        yield from table()
