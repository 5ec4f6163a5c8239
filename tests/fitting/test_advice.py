"""Each message that names an argument as its cure is provoked, and then followed."""

import ast
import io
import re
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from tests.conftest import ROOT
from twint_jax import FitWarning, curve_fit, fit, plot, regress
from twint_jax.distributions import MultivariateTwinT
from twint_jax.fitting.execution import limits

_RNG = np.random.default_rng(0)
X = np.arange(40.0)
NOISE = _RNG.normal(size=40)
Y = 1 + 2 * X + NOISE
FRAME = pd.DataFrame({"x": X, "y": Y, "s": 1 + X / 40, "g": list("ab") * 20, "twice": 2 * X})
DESIGN = np.vander(X, 2)
WIDE = _RNG.normal(size=(100, 8))
UNEVEN = np.linspace(1, 2, 8)
PAIR = np.column_stack([NOISE, _RNG.standard_t(3, 40)])
MANY_COORDINATES = _RNG.standard_t(4, (300, 51))
DAYS = pd.date_range("2020-01-01", periods=20)
STACKED = FRAME.set_axis(DAYS.append(DAYS)).assign(g=np.repeat(["a", "b"], 20))
AMBIGUOUS = pd.Series([1.0, 2.0, 4.0], ["01/03/2020", "02/02/2020", "03/01/2020"])
MISTYPED = FRAME.assign(x=np.where(X == 7, 700, X))
TWO_KINDS = FRAME.assign(x=np.where(X < 12, 300 + X, X))
ROUNDED = np.round(0.45 * NOISE)
CENSORED = {"censored": (X[:12] > 9).astype(int), "data": FRAME[:12].assign(z=NOISE[12:24])}


def ols(formula="y ~ x", data=FRAME, **options):
    return regress(formula, data=data, family="normal", **options)


def pooled(**options):
    return regress(WIDE, DESIGN[:8], family="normal", pool=True, **options)


def line(x, a, b):
    return a + b * x


def scaled(x, a, scale):
    return a + scale * x


def redundant(x, a, b, c):
    return a + (b + c) * x


def bump(x, height, centre):
    return height * jnp.exp(-((x - centre) ** 2) / 8)


def curve(f=line, x=X, y=Y, **options):
    return curve_fit(f, x, y, family="normal", **options)


def saved(frame, **options):
    """A function that reads the frame back from a file that was written with these options."""
    text = frame.to_csv(index=False, **options)
    return lambda **reading: pd.read_csv(io.StringIO(text), **reading)


def with_few_numbers(call):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "MOST_NUMBERS", 400)
        return call()


WITH_THOUSANDS = saved(FRAME.assign(x=[f"{1000 + 100 * x:,.0f}" for x in X]))
WITH_SEMICOLONS = saved(FRAME[["x", "y"]], sep=";")
WITH_FAULT = FRAME.y.astype(str).mask(X == 3, "n/a")
FACTOR = np.array([[1.0, 0.0], [0.5, 1.0]])
COUNTS = np.round(bump(X, 30, 20) * (1 + 0.2 * NOISE))

# Under a part of each message: a call, what is wrong with its arguments, and then each cure.
CASES = {
    "pass covariance_tril=": (
        lambda **given: MultivariateTwinT.from_moments(5.0, mean=np.zeros(2), **given),
        {"covariance_matrix": FACTOR},
        {"covariance_tril": FACTOR},
    ),
    "where SciPy has sigma": (
        lambda fifth="normal", **given: curve_fit(line, X, Y, None, fifth, **given),
        {"fifth": FRAME.s},
        {"sigma": FRAME.s},
    ),
    "x is a GroupBy and y is not": (
        lambda **given: curve(x=FRAME.groupby("g").x, y=FRAME.y, **given),
        {},
        {"by": FRAME.g},
    ),
    "write x=": (
        lambda **given: curve_fit(line, y=Y, family="normal", **given),
        {"xdata": X},
        {"x": X},
    ),
    "write y=": (
        lambda **given: curve_fit(line, X, family="normal", **given),
        {"ydata": Y},
        {"y": Y},
    ),
    "for absolute errors pass": (curve, {"absolute_sigma": True}, {"fixed": {"scale": 1}}),
    "as on a quiet baseline": (
        lambda **given: curve_fit(bump, X, COUNTS, [20, 19], **given),
        {"estimator": "ml"},
        {},
        {"estimator": "ml", "sigma": 1, "fixed": {"scale": 1}},
    ),
    "To hold f's argument of that name": (
        lambda **given: curve(scaled, **given),
        {"fixed": {"scale": 2}},
        {"fixed": {"coef": {"scale": 2}}},
    ),
    "its intervals are not known to hold there": (
        lambda **given: fit(NOISE, "normal", resolution=0.1, **given),
        {"estimator": "robust"},
        {},
    ),
    "needs the screen": (
        lambda **given: regress(Y, DESIGN, remote="drop", **given),
        {"family": "normal"},
        {"family": "twint"},
    ),
    "too few rows for this model's intervals": (
        lambda **given: regress("y ~ x + z", **CENSORED, **given),
        {},
        {"fixed": {"df": 4}},
        {"family": "normal"},
    ),
    "give weights= too": (
        lambda **given: ols(weight_type="sampling", **given),
        {},
        {"weights": "s"},
    ),
    "that takes a univariate family": (
        lambda **given: regress(NOISE, DESIGN, family="jones_faddy", sigma=1, **given),
        {"mode_via": "skewness"},
        {"mode_via": "location"},
    ),
    "go together; give both": (lambda **given: ols(cov_type="hac", **given), {}, {"lags": 2}),
    "or fit with a larger step=": (
        lambda **given: with_few_numbers(lambda: ols(window=30, **given).residuals),
        {},
        {"step": 5},
    ),
    "take fewer windows": (
        lambda **given: with_few_numbers(lambda: ols(window=10, **given)),
        {},
        {"step": 5},
    ),
    "values= goes with a matrix": (
        lambda **given: ols().wald_test(**given),
        {"constraints": "x", "values": 2},
        {"constraints": "x = 2"},
        {"constraints": [0, 1], "values": 2},
    ),
    "goodness_of_fit takes the rows as independent": (
        lambda **given: fit(NOISE, "normal", **given).goodness_of_fit(draws=19),
        {"cov_type": "hac", "lags": 2},
        {},
    ),
    "profiles its shapes only": (
        lambda **given: fit(PAIR, "multivariate").confint(parameters="loc", draws=16, **given),
        {"method": "profile"},
        {"method": "bootstrap"},
    ),
    "A profile is that of maximum likelihood": (
        lambda method="profile", **given: ols(**given).confint(method=method),
        {},
        {"estimator": "ml"},
        {"method": "wald"},
    ),
    "A profile needs a likelihood's maximum": (
        lambda method="profile", estimator="robust": ols(estimator=estimator).confint(
            method=method, draws=16
        ),
        {},
        {"method": "wald"},
        {"method": "bootstrap"},
        {"estimator": "ml"},
    ),
    "A pooled fit has no profile": (
        lambda **given: pooled().confint(**given),
        {"method": "profile"},
        {"method": "wald"},
    ),
    "takes no sampling weights": (
        lambda **given: pooled(**given),
        {"weights": UNEVEN},
        {"sigma": UNEVEN},
    ),
    "Windows may share rows": (
        lambda reference, **given: ols(**given).differences(reference),
        {"window": 30, "reference": 29},
        {"by": "g", "reference": "a"},
    ),
    "A profile takes the rows as independent": (
        lambda **given: ols(estimator="ml", cov_type="hac", lags=2).confint(draws=16, **given),
        {"method": "profile"},
        {"method": "wald"},
        {"method": "bootstrap"},
    ),
    "to hold a value, use fixed=": (curve, {"bounds": {"a": (1, 1)}}, {"fixed": {"a": 1}}),
    "series, pass axis=": (
        lambda **given: regress(pd.DataFrame(WIDE), DESIGN[:8], family="normal", **given),
        {},
        {"axis": 1},
    ),
    "give window= too": (lambda **given: ols(step=5, **given), {}, {"window": 30}),
    "Only you know which is meant": (
        lambda **given: ols(data=WITH_THOUSANDS(**given)),
        {},
        {"thousands": ","},
        {"decimal": ","}
        | {"dtype": {"y": float}, "converters": {"y": float}, "usecols": ["x", "y"]},
    ),
    "read the file again": (
        lambda **given: fit(WITH_SEMICOLONS(**given), "normal"),
        {},
        {"sep": ";"},
    ),
    "Read the file again": (lambda **given: ols(data=WITH_SEMICOLONS(**given)), {}, {"sep": ";"}),
    'errors="coerce"': (
        lambda y: fit(y, "normal"),
        {"y": WITH_FAULT},
        {"y": pd.to_numeric(WITH_FAULT, errors="coerce")},
    ),
    "a GroupBy already": (
        lambda **given: fit(FRAME.groupby("g").y, "normal", **given),
        {"by": "g"},
        {},
    ),
    "The dates repeat": (
        lambda data=STACKED, **given: ols("y ~ lag(x)", data, **given),
        {},
        {"by": "g"},
        {"data": STACKED.sort_index()},
    ),
    "are ambiguous": (
        lambda index: fit(AMBIGUOUS.set_axis(index), "normal", window=2),
        {"index": AMBIGUOUS.index},
        {"index": pd.to_datetime(AMBIGUOUS.index, format="%d/%m/%Y")},
    ),
    "are collinear in its rows": (
        lambda **given: ols("y ~ x + z", FRAME.assign(z=X ** (1 + X % 2)), by="g", **given),
        {},
        {"fixed": {"z": 0}},
    ),
    "in the complete rows. Drop one": (
        lambda **given: ols("y ~ x + twice", **given),
        {},
        {"fixed": {"twice": 0}},
    ),
    "or hold some with fixed=": (
        lambda **given: ols(data=FRAME[:2], **given),
        {},
        {"fixed": {"x": 2}},
    ),
    "There are no random effects": (
        ols,
        {"formula": "y ~ x + (1 | g)"},
        {"formula": "y ~ x + C(g)"},
        {"by": "g"},
        {"formula": "y ~ I((x < 5) | (x > 30))"},
    ),
    "or regress(y, X) with a design": (
        lambda **given: regress(family="normal", **given),
        {"y": Y},
        {"y": "y ~ x", "data": FRAME},
        {"y": Y, "X": DESIGN},
    ),
    "change the family, or leave out dispersion": (
        lambda **given: regress(NOISE, DESIGN, mode_via="skewness", estimator="ml", **given),
        {},
        {"family": "jones_faddy"},
    ),
    "Set aside as remote": (
        lambda **given: regress("y ~ x", MISTYPED, **given),
        {},
        {"remote": "keep"},
    ),
    "too large to be taken for a fault": (
        lambda **given: regress("y ~ x", TWO_KINDS, **given),
        {},
        {"remote": "keep"},
    ),
    "Give sigma= for new rows": (
        lambda **given: ols(sigma="s").prediction_band(FRAME, **given),
        {},
        {"sigma": "s"},
        {"sigma": 2.0},
    ),
    "goes with new rows of a fit that had one": (
        lambda **given: ols().predict_interval(FRAME, **given),
        {"dispersion": DESIGN},
        {},
    ),
    "pass its new rows as dispersion=": (
        lambda **given: ols(dispersion=DESIGN).predict_interval(FRAME, **given),
        {},
        {"dispersion": DESIGN},
    ),
    "Its values are all equal": (lambda **given: fit(0 * X, **given), {}, {"fixed": {"scale": 1}}),
    "pass their step as resolution=": (
        lambda **given: fit(ROUNDED, **given),
        {},
        {"resolution": 1},
    ),
    "The data cannot separate": (
        lambda **given: curve(redundant, **given),
        {},
        {"fixed": {"c": 0}},
    ),
    "The function has no slope": (
        lambda **given: curve(bump, y=bump(X, 5, 20) + NOISE, **given),
        {"p0": [1, 500]},
        {"p0": [1, 19]},
        {"p0": [1, 500], "fixed": {"centre": 20}},
    ),
    "needs the columns' joint law": (
        lambda **given: fit(pd.DataFrame(PAIR), **given).quantile(0.1, portfolio=[1, 1]),
        {"family": "normal"},
        {"family": "multivariate"},
    ),
    "weights count observations": (
        lambda **given: ols(weights=np.full(40, 1 / 40), **given),
        {"weight_type": "counts"},
        {"weight_type": "sampling"},
    ),
    "if this is meant, pass axis=": (
        lambda **given: fit(WIDE, "normal", **given),
        {},
        {"axis": 0},
        {"axis": 1},
    ),
    "For a known error on each row": (
        lambda **given: fit(NOISE, "normal", **given),
        {"fixed": {"scale": FRAME.s.to_numpy()}},
        {"sigma": FRAME.s.to_numpy()},
    ),
    "pick one with series=": (
        lambda **given: plot.qq(fit(PAIR.T, "normal"), **given),
        {},
        {"series": 1},
    ),
    'use method="bootstrap"': (
        lambda **given: fit(MANY_COORDINATES, "multivariate").quantile_interval(
            0.1, draws=2, **given
        ),
        {},
        {"method": "bootstrap"},
    ),
    'use confint(method="bootstrap")': (
        lambda **given: (
            ols().derive(lambda p: jnp.round(p["coef"]["Intercept"], 1)).confint(draws=16, **given)
        ),
        {},
        {"method": "bootstrap"},
    ),
}
# These need a device without memory, or JAX's x64 mode off. Their own tests follow them.
FOLLOWED_ELSEWHERE = ["more than the device has free", "has a callback that returns float64"]


def messages():
    """Each text in the source that is no docstring, with {} for what is filled in."""
    for path in (ROOT / "twint_jax").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        skipped = {node.value for node in nodes if isinstance(node, ast.Expr)}
        skipped |= {
            part for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values
        }
        for node in set(nodes) - skipped:
            parts = node.values if isinstance(node, ast.JoinedStr) else [node]
            if isinstance(node, ast.JoinedStr) or isinstance(getattr(node, "value", None), str):
                yield "".join(
                    part.value if isinstance(part, ast.Constant) else "{}" for part in parts
                )


def test_every_message_that_names_an_argument_has_a_case():
    # An argument that is only quoted back to the user is followed by its own value.
    advising = [
        text for text in messages() if re.search(r" [a-z_]+=(?!\{\})", text) and "<" not in text
    ]
    known = [*CASES, *FOLLOWED_ELSEWHERE]
    assert len(advising) > 40
    assert [text for text in advising if not any(part in text for part in known)] == []


@pytest.mark.slow
@pytest.mark.parametrize("part", CASES)
def test_the_advice_works(part):
    call, wrong, *cures = CASES[part]
    with warnings.catch_warnings(action="error", category=FitWarning):
        with pytest.raises((ValueError, TypeError, FitWarning), match=re.escape(part)):
            call(**wrong)
        for cure in cures:
            result = call(**cure)
            assert result is not None and np.all(getattr(result, "converged", True))
