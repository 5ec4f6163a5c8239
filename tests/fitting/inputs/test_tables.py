"""Data as people have it, and results as they read them."""

import decimal
import io
import pickle
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.strict import assert_allclose, assert_array_equal
from twint_jax import FitWarning, fit
from twint_jax.fitting.execution import chunks, hardware

pytestmark = pytest.mark.core
WHOLE = np.round(50 * np.random.default_rng(0).standard_t(3, (6, 150)))
HOLES = np.where(np.arange(150) % 7 == 3, np.nan, WHOLE)
WITH_NONE = [None if np.isnan(v) else v for v in HOLES[0]]
FRAME = pd.DataFrame(HOLES.T, columns=list("abcdef"))


@pytest.mark.parametrize(
    "data",
    [
        WITH_NONE,
        tuple(HOLES[0]),
        jnp.asarray(HOLES[0], jnp.float32),
        list(jnp.asarray(HOLES[0])),
        np.ma.masked_array(WHOLE[0].astype(int), np.isnan(HOLES[0])),
        np.array(WITH_NONE, object),
        HOLES[0][~np.isnan(HOLES[0])].astype(np.int16).tolist() + [None] * 20,
        [v if v is None else decimal.Decimal(v) for v in WITH_NONE],
        *(pd.Series(WITH_NONE, dtype=dtype) for dtype in ("Int64", "Float32", object)),
        pd.array(WITH_NONE, dtype="Int64"),
        pl.Series(WITH_NONE).cast(pl.Int32),
    ],
)
def test_one_series_in_any_form(data):
    result, clean = fit(data), fit(HOLES[0])
    assert result.params == pytest.approx(clean.params, rel=1e-9)
    assert result.nobs == 129 and isinstance(result.status, str)


@pytest.mark.parametrize(
    "data",
    [
        FRAME,
        FRAME.convert_dtypes(),
        FRAME.astype(object).where(FRAME.notna(), None),
        pl.DataFrame({name: FRAME[name].tolist() for name in FRAME}).fill_nan(None),
        FRAME.to_dict("list"),
    ],
)
def test_a_frames_columns_are_its_series(data):
    result = fit(data)
    assert list(result.params["df"].index) == list(result.status.index) == list("abcdef")
    assert_allclose(result.params["df"], fit(HOLES).params["df"], rtol=1e-9)


def test_axes_and_ragged_lists():
    df = fit(HOLES).params["df"]
    assert_array_equal(fit(HOLES.T, axis=0).params["df"], df)
    assert_array_equal(fit(FRAME.T, axis=1).params["df"], df)
    cube = fit(np.moveaxis(HOLES.reshape(2, 3, 150), 2, 1), axis=1)
    assert_array_equal(cube.params["df"], df.reshape(2, 3))
    assert cube.cov.shape == (2, 3, 3, 3) and cube.to_frame().index.nlevels == 2
    ragged = fit([y[: 150 - 9 * k] for k, y in enumerate(WHOLE)])
    assert list(ragged.nobs) == [150, 141, 132, 123, 114, 105]
    assert ragged.loglik[2] == pytest.approx(fit(WHOLE[2, :132]).loglik)


def test_labelled_options_are_matched_by_label():
    df = pd.Series(np.arange(1.0, 7), index=list("fedcba"))
    assert fit(FRAME, fixed={"df": df}).params["df"]["a"] == 6
    with pytest.raises(ValueError, match="labels of fixed"):
        fit(FRAME, fixed={"df": df.set_axis(list("uvwxyz"))})
    weights = pd.Series(np.arange(150) % 3)
    assert (
        fit(FRAME.a, weights=weights[::-1]).loglik == fit(HOLES[0], weights=weights.values).loglik
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (FRAME.assign(day=pd.date_range("2020", periods=150)), "'day'.*dates.*index"),
        (FRAME.assign(name="Acme"), "'name'.*text.*drop the column"),
        (FRAME.assign(price="1,5"), "'price'.*numbers as text.*decimal"),
        (pl.DataFrame({"price": ["1,5", None, "2"]}), "'price'.*numbers as text"),
        (pl.DataFrame({"day": np.arange(3).astype("datetime64[D]")}), "'day'.*dates"),
        (np.arange(9).astype("timedelta64[s]"), "dates or times"),
        (["1.5", "2.5"], "numbers as text"),
        (np.ones(9) * 1j, "complex"),
        ("returns.csv", "not str"),
        (3.0, r"shape \(\)"),
        ([[1.0, 2.0], 3.0], "differ in shape"),
    ],
)
def test_unusable_data_is_named(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(data)


def test_traced_data_is_sent_to_estimate():
    with pytest.raises(TypeError, match=r"mle\.estimate"):
        jax.jit(fit)(WHOLE)


def test_a_transposed_array_gets_one_hint():
    data = np.random.default_rng(0).normal(size=(2000, 4))
    with pytest.warns(FitWarning, match="2000 series of 4 points.*axis=0") as seen:
        fit(data)
    assert len(seen) == 1
    with warnings.catch_warnings(record=True) as seen:
        fit(data, axis=1)
    assert not any("axis" in str(warning.message) for warning in seen)


def test_empty_inputs():
    assert fit(np.empty((0, 150))).to_frame().shape == (0, 12)
    with pytest.warns(FitWarning, match="too_few"):
        assert list(fit(pd.DataFrame({"a": [], "b": []})).status) == ["too_few"] * 2


def test_results_read_well():
    one, many = fit(HOLES[0]), fit(FRAME)
    assert f"df={one.params['df']:.4g}" in repr(one) and len(repr(one)) < 100
    assert "6 series, 6 converged" in repr(many) and "median" in many.summary()
    assert f"{one.stderr['scale']:.5g}" in one.summary() and "21 incomplete" in one.summary()
    table = many.to_frame()
    assert table.loc["a", "scale_stderr"] == pytest.approx(one.stderr["scale"])
    assert many.distribution.batch_shape == (6,)
    assert_allclose(np.nansum(many.distribution.log_prob(HOLES.T), 0), many.loglik)


def test_results_survive_pickling_and_later_changes_to_the_data():
    data = FRAME.copy()
    result = fit(data)
    data.iloc[:] = 0.0
    copy = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(copy.to_frame(), result.to_frame())
    ends = [r.confint(method="profile", parameters="loc")["loc"] for r in (copy, fit(FRAME))]
    assert_array_equal(*ends)


def test_a_terminal_gets_a_progress_bar(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    fit(HOLES)
    load, screen, log = chunks._load, Terminal(), io.StringIO()
    monkeypatch.setattr(chunks, "_load", lambda *args: time.sleep(0.6) or load(*args))
    # The bar would draw only one of two chunks that end together.
    monkeypatch.setattr(hardware, "thread_count", lambda devices: 1)
    for stream in (screen, log):
        monkeypatch.setattr(sys, "stderr", stream)
        fit(HOLES)
    assert "6/6" in screen.getvalue() and not log.getvalue()
