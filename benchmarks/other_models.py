"""The default's intervals where the robust estimator does not apply, on each model's own data."""

from collections.abc import Iterator

import numpy as np
from trials import covered, header, line, quietly

import twint_jax
from twint_jax import stats

SAMPLES = 500
MODELS = {
    "two_piece": ("two_piece", {"df": 4.0, "gamma": 1.5}),
    "jones_faddy": ("jones_faddy", {"a": 3.0, "b": 1.5}),
    "azzalini": ("azzalini", {"df": 4.0, "phi": 0.6}),
    "generalized": ("generalized", {"beta": 3.0, "gamma": 1.5}),
    "dispersion": ("twint", {"df": 4.0}),
    "censored": ("twint", {"df": 4.0}),
    "resolution": ("twint", {"df": 4.0}),
    "truncation": ("twint", {"df": 4.0}),
}
# Rows and coefficients, where 0 stands for `fit`.
SIZES = [(10, 0), (20, 0), (40, 0), (200, 0), (10, 2), (20, 2), (60, 2), (250, 2), (20, 4), (60, 4)]
_PADDED = (250, 4)  # so that all sizes share their programs
_LIMIT = 0.6  # above which about 30% of the rows are censored
_UNSEEN = 0.1  # the share that truncation takes from the lower tail


def coverages(model, rows, columns, samples=SAMPLES, padded=_PADDED, **options):
    """By parameter, the lowest of its elements', among the fits that give it an interval.

    "given" is the percentage of fits that have one for the location or the first slope.
    """
    family, shapes = MODELS[model]
    law = getattr(stats, family)
    rng = np.random.default_rng([rows, columns])
    length, width = padded
    lowest = _UNSEEN * (model == "truncation")
    y = np.array(law.ppf(rng.uniform(lowest, 1, (samples, length)), **shapes))
    X = rng.normal(size=(samples, length, width)) * (np.arange(width) < columns)
    X[..., 0] = 1
    coef = np.zeros(width)
    coef[0] = law.mode(**shapes)
    truth = shapes | {"loc": 0.0, "scale": 1.0, "coef": coef, "dispersion_coef": np.array([0, 1])}

    if model == "dispersion":
        y *= np.exp(X[..., 1] / 2)
        options["dispersion"] = X[..., :2]
    if model == "censored":
        options["censored"] = (y > _LIMIT).astype(int)
        y = np.minimum(y, _LIMIT)
    if model == "resolution":
        options["resolution"] = 1.0
        y = np.round(y)
    if model == "truncation":
        options["truncation"] = (float(law.ppf(lowest, **shapes)), None)
    y[:, rows:] = np.nan
    if columns:
        fixed = {"coef": np.where(np.arange(width) < columns, np.nan, 0)}
        result = quietly(twint_jax.regress, y, X, family=family, fixed=fixed, **options)
    else:
        result = quietly(twint_jax.fit, y, family, **options)

    found = {}
    for name, ends in result.confint().items():
        is_given = ~np.isnan(ends[0])
        with np.errstate(invalid="ignore"):  # where every interval is withheld
            found[name] = np.min(covered(ends, truth[name]).sum(axis=0) / is_given.sum(axis=0))
    first = result.stderr["coef"][:, 1] if columns else result.stderr["loc"]
    return found | {"given": 100 * np.mean(np.isfinite(first))}


def tables(models=MODELS) -> Iterator[str]:
    names = ("Location or coefficients", "Scale", "Shapes", "Has an interval", 'The first by "ml"')
    yield header("Model, rows x coefficients", *names)
    for model in models:
        for rows, columns in SIZES:
            if model == "dispersion" and not columns:
                continue
            found = coverages(model, rows, columns)
            line_name = "coef" if columns else "loc"
            of_scale = found["dispersion_coef" if model == "dispersion" else "scale"]
            of_shapes = [found[name] for name in MODELS[model][1]]
            by_ml = coverages(model, rows, columns, estimator="ml")[line_name]
            size = f"{rows} x {columns}" if columns else f"`fit` of {rows}"
            figures = found[line_name], of_scale, of_shapes, found["given"], by_ml
            yield line(f"{model}, {size}", *figures)
