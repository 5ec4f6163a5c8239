"""What the trials of the default estimator share. tests/ runs a quick part of each."""

import warnings

import numpy as np

import twint_jax

NOISES = ("normal", "t(3)", "spoiled")


def noise(kind, rng, shape):
    """Spoiled noise is normal, and a tenth of it is ten times as wide."""
    if kind == "t(3)":
        return rng.standard_t(3, shape)
    return rng.normal(size=shape) * np.where(rng.random(shape) < 0.1 * (kind == "spoiled"), 10, 1)


def designs(rng, count, rows, columns, law="normal"):
    X = getattr(rng, law)(size=(count, rows, columns))
    X[..., 0] = 1
    return X


def groups(*sizes):
    """The design of `y ~ g`."""
    X = np.repeat(np.eye(len(sizes)), sizes, axis=0)
    X[:, 0] = 1
    return X


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=twint_jax.FitWarning):
        return function(*arguments, **options)


def regress(y, X, **options):
    """Every design is widened to two columns or eight, so that the trials share their programs."""
    columns = X.shape[-1]
    width = 2 if columns <= 2 else max(8, columns)
    X = np.concatenate([X, np.zeros((*X.shape[:-1], width - columns))], axis=-1)
    fixed = {"coef": np.where(np.arange(width) < columns, np.nan, 0)}
    return quietly(twint_jax.regress, y, X, fixed=fixed, **options)


def least_squares(y, X):
    """Its coefficients, the textbook's standard errors, and HC3's."""
    X = np.broadcast_to(X, (*y.shape, X.shape[-1]))
    gains = np.linalg.pinv(X)
    coef = (gains @ y[..., None])[..., 0]
    residuals = y - (X @ coef[..., None])[..., 0]
    variance = np.sum(residuals**2, axis=-1, keepdims=True) / (X.shape[-2] - X.shape[-1])
    room = np.maximum(1 - np.einsum("...nk,...kn->...n", X, gains), 1e-12)
    hc3 = np.sum((gains * (residuals / room)[..., None, :]) ** 2, axis=-1)
    return coef, np.sqrt(variance * np.sum(gains**2, axis=-1)), np.sqrt(hc3)


def covered(ends, truth):
    """In percent. A fit with no interval has missed."""
    low, high = ends
    return 100 * ((low <= truth) & (truth <= high))


def header(*names):
    return "\n| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|"


def line(*cells):
    """A list is a figure for each of several cases."""

    def text(cell):
        if isinstance(cell, list):
            return " / ".join(map(text, cell))
        return f"{cell:.{2 if abs(cell) < 3 else 1}f}" if isinstance(cell, float) else str(cell)

    return "| " + " | ".join(map(text, cells)) + " |"
