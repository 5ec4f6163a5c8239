"""Formulas, against least squares on formulaic's own matrices."""

import math
import pickle
import re
import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

from tests.strict import assert_allclose, assert_array_equal
from twint_jax import regress

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(3)
N = 60
FRAME = pd.DataFrame({"x": RNG.uniform(1, 3, N), "g": np.resize(list("abc"), N)})
FRAME["y"] = 1 + 2 * FRAME.x + 0.1 * RNG.normal(size=N)
del RNG  # tests draw from the `rng` fixture, so that their order cannot matter


def least_squares(formula, data, **options):
    return regress(formula, data=data, family="normal", **options)


def line_through(x, y):
    rows = np.isfinite(x) & np.isfinite(y)
    return np.polyfit(np.asarray(x)[rows], np.asarray(y)[rows], 1)[::-1]


def test_transforms_see_whole_columns(rng):
    y = (3 * FRAME.x.shift() + 1e-6 * rng.normal(size=N)).where(FRAME.index % 10 > 0)
    result = least_squares("y ~ lag(x)", FRAME.assign(y=y))
    assert result.coef["lag(x)"] == pytest.approx(3, abs=1e-5) and result.nobs == 54


@pytest.mark.parametrize(
    ("transform", "by_hand"),
    [
        ("center({})", lambda v: v - v.mean()),
        ("scale({})", lambda v: (v - v.mean()) / v.std()),
        ("standardize({})", lambda v: (v - v.mean()) / v.std(ddof=0)),
        ("center(lag({}))", lambda v: v.shift() - v.shift().mean()),
        ("I(center({0}) * center({0}))", lambda v: (v - v.mean()) ** 2),
    ],
)
def test_stateful_transforms_skip_missing_values_on_either_side(transform, by_hand):
    frame = FRAME.assign(x=FRAME.x.where(FRAME.index % 7 > 0), y=FRAME.y.where(FRAME.index != 9))
    result = least_squares(f"{transform.format('y')} ~ {transform.format('x')}", frame)
    want = line_through(by_hand(frame.x), by_hand(frame.y))
    assert_allclose(result.coef, want, atol=1e-10)
    # New rows use the centre that was learnt, not their own.
    assert_allclose(result.predict(frame[1:6])[1:], result.predict()[2:6])


def test_a_spline_skips_missing_values():
    frame = FRAME.assign(x=FRAME.x.where(FRAME.index % 7 > 0))
    for term in ("cr(x, df=2, constraints='center')", "bs(x, df=3)"):
        with_gaps, without = (least_squares(f"y ~ {term}", f) for f in (frame, frame.dropna()))
        assert_allclose(with_gaps.coef, without.coef)


@pytest.mark.parametrize(
    "name", ["RF", "Mkt", "Mkt_RF", "np", "log", "C", "center", "Sum", "contr", "g]", 1, "", None]
)
@pytest.mark.parametrize("value", [np.nan, "text", pd.Timestamp(0), 1j])
def test_an_unused_column_has_no_effect(name, value):
    frame = FRAME.rename(columns={"x": "Mkt-RF"})
    formula = "np.log(y) ~ center(log(`Mkt-RF`)) + C(g, Sum)"
    unused = pd.DataFrame([[value, value]] * N, columns=[name, name])
    result = least_squares(formula, pd.concat([unused, frame], axis=1))
    assert result.nobs == N and result.coef.equals(least_squares(formula, frame).coef)


def test_an_unused_polars_column_is_not_converted():
    frame = pl.DataFrame({"y": FRAME.y.values, "x": FRAME.x.values, "z": [{"a": [1]}] * N})
    assert_allclose(least_squares("y ~ x", frame).coef, line_through(FRAME.x, FRAME.y))


@pytest.mark.parametrize("name", ["scale", "log", "C", "a.b", "class", "é $x$", "2020"])
def test_a_column_may_have_any_name(name):
    frame = FRAME.rename(columns={"x": name})
    want = line_through(FRAME.x - FRAME.x.mean(), FRAME.y)
    result = regress("y ~ center(Q(name))", data=frame, family="normal")
    assert_allclose(result.coef, want)
    assert list(least_squares(f"y ~ `{name}`", frame).coef.index) == ["Intercept", name]
    assert least_squares(f"center(Q({name!r})) ~ . - g", frame).coef.index.tolist()[1:] == ["y"]


@pytest.mark.parametrize("new", [[1, 2, 3], [1.0, 2.0, 3.0], pd.Categorical([1, 2, 3], [3, 2, 1])])
def test_a_column_is_categories_or_not_as_it_was_in_the_fit(new):
    k = np.resize([1, 2, 3], N)
    y = np.resize([10, 20, 5], N) + np.resize([1, -1], N)
    for formula, column in (("y ~ k", pd.Categorical(k)), ("y ~ C(k)", k)):
        result = least_squares(formula, {"y": y, "k": column})
        assert_allclose(result.predict({"k": new}), [10, 20, 5])
    line = least_squares("y ~ k", {"y": y, "k": k})
    assert_allclose(line.predict({"k": new}), line.predict()[:3])


def test_a_name_is_never_run_as_code():
    calls = []

    def spy(x):
        calls.append(x)

    name = "x` + spy(x) + `x"
    frame = FRAME[["y", "x"]].assign(**{name: FRAME.x**2, "spy(x)": FRAME.x**3})
    result = least_squares("y ~ .", frame)
    assert list(result.coef.index) == ["Intercept", "x", name, "spy(x)"]
    assert_allclose(pickle.loads(pickle.dumps(result)).predict(frame), result.predict())
    assert not calls


def test_a_name_that_is_also_code_keeps_its_own_coefficient():
    frame = pd.DataFrame({"y": FRAME.y, 1: FRAME.x, "np.log(y)": FRAME.x**2})
    result = least_squares("y ~ . + np.log(y)", frame)
    assert list(result.coef.index) == ["Intercept", "`1`", "`np.log(y)`", "np.log(y)"]


def test_the_dot_leaves_out_the_responses():
    assert list(least_squares("scale(y) ~ . - g", FRAME).coef.index) == ["Intercept", "x"]
    spread = regress("y ~ x", data=FRAME[["y", "x"]], dispersion="~ .").dispersion_coef
    assert spread.equals(regress("y ~ x", data=FRAME, dispersion="~ x").dispersion_coef)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ .", "'id' has 50,000 categories"),
        ("y ~ C(number)", "'number'.* has 50,000 categories"),
        ("y ~ a:b", "10,000 columns.*'a' has 100 categories"),
        ("y ~ a + b + C(number % 30)", "228 columns.*'a' has 100 categories"),
        ("y ~ .**12", "multiplies out"),
    ],
)
def test_too_many_columns_are_refused_before_they_are_allocated(formula, message):
    number = np.arange(50_000)
    frame = pd.DataFrame({"y": 1.0, "id": [f"u{k}" for k in number], "number": number})
    frame = frame.assign(a=pd.Categorical(number % 100), b=pd.Categorical(number // 500))
    tracemalloc.start()
    with pytest.raises(ValueError, match=message):
        regress(formula, data=frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_categories_come_from_the_rows_that_count():
    frame = FRAME.assign(g=pd.Categorical(FRAME.g, list("zabc")))
    assert list(least_squares("y ~ g", frame).coef.index) == ["Intercept", "g[T.b]", "g[T.c]"]
    for result in (
        least_squares("y ~ C(g)", frame.assign(y=frame.y.where(frame.g != "a"))),
        least_squares("y ~ C(g)", frame, weights=frame.g != "a"),
    ):
        assert result.coef["Intercept"] == pytest.approx(frame.y[frame.g == "b"].mean())
        with pytest.raises(ValueError, match=r"did not see, \['a'\]"):
            result.predict({"g": ["a"]})


def halved(x):
    return x / 2


def test_a_formula_calls_the_users_own_functions():
    def powers(x):
        return np.column_stack([x**k for k in range(1, degree + 1)])

    def shuffled(x):
        return x.sort_values()

    degree, log, center = 2, math.log, 1.0  # noqa: F841
    result = regress("halved(y) ~ powers(x - center)", data=FRAME, family="normal")
    want = np.polyfit(FRAME.x - 1, FRAME.y / 2, 2)
    assert_allclose(result.coef, want[::-1])
    assert result.predict({"x": [3]})[0] == pytest.approx(np.polyval(want, 2))
    # Neither a constant nor an imported function hides formulaic's transform of that name.
    result = regress("y ~ center(log(x))", data=FRAME, family="normal")
    assert result.coef["Intercept"] == pytest.approx(FRAME.y.mean())
    # A series that a function returns is matched to the rows by label.
    result = regress("y ~ shuffled(x)", data=FRAME, family="normal")
    assert_allclose(result.coef, line_through(FRAME.x, FRAME.y))


def test_integers_do_not_overflow_and_booleans_combine():
    frame = FRAME.assign(k=np.arange(N, dtype=np.int8), a=FRAME.x > 2, b=FRAME.g == "a")
    for term, values in (("I(k**2)", np.arange(N) ** 2), ("I(a & ~b)", frame.a & ~frame.b)):
        want = line_through(values * 1.0, FRAME.y)
        assert_allclose(least_squares(f"y ~ {term}", frame).coef, want)
    swapped = FRAME.assign(k=np.resize([1, 2], N).astype(">i4"))
    assert list(least_squares("y ~ C(k)", swapped).coef.index) == ["Intercept", "C(k)[T.2]"]


OUTSIDE = np.arange(N)


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("y ~ x", pd.concat([FRAME, FRAME.x], axis=1), "2 columns called 'x'"),
        ("y ~ .", FRAME.assign(Intercept=FRAME.x**2), "two columns the name 'Intercept'"),
        ("y ~ np.sqrt(OUTSIDE)", FRAME, "make it a column"),
        ("y ~ N", FRAME, "'N', which is not a column"),
        ("y ~ unknown(x)", FRAME, "'unknown', which is not a column"),
        ("y ~ np.log(g)", FRAME, r"'np.log\(g\)'.*cannot be evaluated"),
        ("y ~ np.log(x)", FRAME.assign(x="1,5"), "'x' holds numbers as text"),
        ("y ~ np.mean(x)", FRAME, "a value for each of the 60 rows"),
        ("y ~ C(g, levels=['a', 'b'])", FRAME, "categories"),
        ("y ~ I(`a b c` + `a b`)", FRAME, "write Q"),
        ("y ~ x | g", FRAME, "several parts"),
        ("C(x) ~ g", FRAME, "must be numbers"),
        ("y ~ x", FRAME.assign(x=np.nan), "Too few rows"),
        ("y ~ x", FRAME[:0], "Too few rows"),
        ("y ~ 0", FRAME, "limit is 1 to 200"),
    ],
)
def test_malformed_formulas(formula, data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        regress(formula, data=data)


# Generated frames and formulas. The peer sees plain names, and we see awkward ones.

AWKWARD = ["x", "a b", "Mkt-RF", "RF", "a.b", "é", "scale", "C", "np", "log", "1", "x:z", "<i>"]
ROLES = ["y", "u", "v", "flag", "text", "code", "unused"]
NUMERIC_TERMS = ["{}", "np.log({})", "lag({})", "I({} ** 2)", "center({})", "scale({})"]
NUMERIC_TERMS += ["poly({}, 2)", "center(lag({}))", "I({} > 2)"]
OTHER_TERMS = ["{flag}", "{text}", "{code}", "C({flag})", "C({text}, contr.sum)", "C({code})"]


@formulaic.utils.stateful_transforms.stateful_transform
def peer_center(x, _state=None):
    return x - _state.setdefault("mean", x.mean())


@formulaic.utils.stateful_transforms.stateful_transform
def peer_scale(x, _state=None):
    return (x - _state.setdefault("mean", x.mean())) / _state.setdefault("deviation", x.std())


def generated_frame(seed, gappy):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({role: rng.uniform(1, 3, N) for role in ("y", "u", "v", "unused")})
    frame["flag"] = rng.random(N) < 0.5
    frame["text"] = rng.choice(["a", "b c", "<d>"], N)
    frame["code"] = pd.Categorical(rng.choice([1, 2], N), [2, 9, 1])
    for role in gappy:
        frame[role] = frame[role].where(rng.random(N) > 0.08)
    return frame


def in_container(frame, container, seed):
    if container == "polars":
        columns = {n: c.astype(object).where(c.notna(), None).tolist() for n, c in frame.items()}
        for name in frame.select_dtypes("category"):
            levels = pl.Enum([f"k{level}" for level in frame[name].cat.categories])
            columns[name] = pl.Series([v and f"k{v}" for v in columns[name]], dtype=levels)
        return pl.DataFrame(columns)
    if container == "dict":
        return {name: column.array for name, column in frame.items()}
    if container == "nullable":
        return frame.convert_dtypes()
    order = np.random.default_rng(seed).permutation(len(frame))
    return frame.set_axis(order if container == "shuffled" else order // 2)


@st.composite
def formulas(draw):
    """A formula, with each column's role in braces."""
    numeric = [draw(st.sampled_from(NUMERIC_TERMS)).format(f"{{{role}}}") for role in "uv"]
    factors = draw(st.permutations([*numeric, draw(st.sampled_from(OTHER_TERMS))]))
    shape = draw(st.sampled_from(["A", "A + B", "A + B + C", "A * B", "A:B", "0 + A + B", "A / B"]))
    right = "".join(dict(zip("ABC", factors)).get(symbol, symbol) for symbol in shape)
    return f"{draw(st.sampled_from(['{y}', 'np.log({y})', 'center({y})']))} ~ {right}"


def peer_matrices(formula, frame):
    """formulaic's matrices, told only to skip gaps, and that booleans are numbers outside C."""
    text = formula.format(**{role: role for role in ROLES})
    text = re.sub(r"I\((\w) > 2\)", r"I((\1 > 2) + 0 * \1)", text)  # so that a gap stays one
    frame = frame.assign(code=frame.code.cat.remove_unused_categories())
    if "C(flag)" not in text:
        frame = frame.assign(flag=frame.flag.astype(float))
    context = {"center": peer_center, "scale": peer_scale}
    response, design = formulaic.model_matrix(text, frame, context=context)
    return response, design, design.model_spec.get_model_matrix(frame[20:40], context=context)


@settings(deadline=None, derandomize=True, max_examples=200, database=None)
@given(
    formula=formulas(),
    seed=st.integers(0, 2**16),
    gappy=st.sets(st.sampled_from(ROLES)),
    names=st.permutations(AWKWARD),
    container=st.sampled_from(["shuffled", "repeated", "nullable", "polars", "dict"]),
)
def test_normal_errors_are_least_squares_on_formulaics_matrices(
    formula, seed, gappy, names, container
):
    frame, name_of = generated_frame(seed, sorted(gappy)), dict(zip(ROLES, names))
    response, design, new_design = peer_matrices(formula, frame)
    response, matrix = np.asarray(response, float)[:, 0], np.asarray(design, float)
    text = formula.format(**{role: f"`{name}`" for role, name in name_of.items()})
    data = in_container(frame.rename(columns=name_of), container, seed)
    if np.linalg.matrix_rank(matrix) < matrix.shape[1]:
        event("collinear")
        with pytest.raises(ValueError, match="collinear"):
            least_squares(text, data)
        return

    result, want = least_squares(text, data), np.linalg.lstsq(matrix, response)[0]
    assert_array_equal(np.flatnonzero(result.residuals.notna()), design.index)
    assert_allclose(result.coef, want, rtol=1e-7, atol=1e-9)
    new = in_container(frame.rename(columns=name_of)[20:40], container, seed)
    for fitted in (result, pickle.loads(pickle.dumps(result))):
        line = fitted.predict(new).to_numpy()
        assert_array_equal(20 + np.flatnonzero(~np.isnan(line)), new_design.index)
        assert_allclose(line[~np.isnan(line)], new_design @ want, atol=1e-9)


@pytest.mark.core
def test_a_comparison_with_a_missing_value_is_missing(rng):
    frame = pd.DataFrame(rng.normal(size=(40, 3)), columns=["x", "y", "z"])
    frame.loc[[3, 9], "x"] = np.nan
    for formula in (
        "y ~ I(x > 0)",
        "y ~ C(x > x.mean())",
        "y ~ np.where(x < 0, z, 1)",
        "I(x > 0) ~ z",
    ):
        result = regress(formula, frame, family="normal")
        assert_allclose(result.coef, regress(formula, frame.dropna(), family="normal").coef)
        assert result.dropped == 2
    assert regress("y ~ I(lag(z) > 0)", frame, family="normal").dropped == 1
    assert np.isnan(regress("y ~ I(x > 0)", frame, family="normal").predict({"x": [np.nan]})[0])
    assert regress("y ~ I((x > 0) | x.isna())", frame, family="normal").dropped == 0
