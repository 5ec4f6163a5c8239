"""Pickles: those of every release open, and new ones need nothing but NumPy."""

import dataclasses
import datetime
import decimal
import io
import pickle
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special

from tests.conftest import ROOT
from tests.strict import assert_allclose, assert_array_equal
from twint_jax import compare, fit, regress
from twint_jax.distributions import Censored, Truncated, TwinT
from twint_jax.fitting.inputs.observations import Labels
from twint_jax.fitting.inputs.parts import Parts
from twint_jax.fitting.results import stored_names
from twint_jax.fitting.results.portable import from_plain, to_plain
from twint_jax.mle.models.interface.model import MODELS
from twint_jax.mle.models.interface.rows import Data, Measurement
from twint_jax.mle.models.interface.solution import Solution

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"y": RNG.standard_t(3, 60), "x": RNG.uniform(1, 2, 60)})
del RNG  # tests draw from the `rng` fixture, so that their order cannot matter
DAYS = pd.date_range("2020-03-27", periods=4, name="day")


class NumPyOnly(pickle.Unpickler):
    def find_class(self, module, name):
        is_ours = module in ("twint_jax", "twint_jax.distributions")
        assert is_ours or module.partition(".")[0] in ("numpy", "builtins"), (module, name)
        return super().find_class(module, name)


def stored_and_opened(value):
    return NumPyOnly(io.BytesIO(pickle.dumps(value))).load()


def fixture(name):
    return pickle.loads((ROOT / "tests" / "stored" / f"{name}.pickle").read_bytes())


def assert_same_tables(stored):
    for name, result in stored["results"].items():
        then = pd.read_csv(io.StringIO(stored["tables"][name]))
        now = pd.read_csv(io.StringIO(result.to_frame().to_csv()))
        pd.testing.assert_frame_equal(now[then.columns], then, rtol=1e-12)


@pytest.mark.core
@pytest.mark.skipif(pd.__version__ < "3", reason="it holds pandas 3's own objects")
def test_pickles_of_the_first_release_open():
    stored = fixture("format_1")
    assert_same_tables(stored)
    assert_allclose(stored["results"]["regress"].predict(stored["new"]), stored["line"])


@pytest.mark.parametrize("name", ["format_1_pandas_2", "format_2", "format_3", "format_4"])
def test_every_kind_of_result_opens_and_can_be_stored_again(name):
    first = fixture(name)
    for stored in (first, stored_and_opened(first)):
        assert_same_tables(stored)
        for kind, line in stored["lines"].items():
            predicted = stored["results"][kind].predict(stored["new"])
            assert_allclose(predicted, line, equal_nan=kind in ("lagged", "absent"))
        assert str(stored["results"]["dot"].residuals.index.tz) == "Europe/London"
        assert stored["results"]["fit"]["oil"].confint()["loc"][0] < 0.5


@pytest.mark.parametrize("name", ["format_2_models", "format_3", "format_4"])
def test_stored_curves_densities_and_garch_models_open(name):
    first = fixture(name)
    for stored in (first, stored_and_opened(first)):
        assert_same_tables(stored)
        curve = stored["results"]["curve"]["oil"]
        assert_allclose(curve.predict([0.0]), curve.coef["height"])
        garch = stored["results"]["garch"]
        assert np.all(garch.forecast(1).values >= garch.params["omega"].values)


def test_stored_coordinates_groups_and_indices_are_whole():
    results = fixture("format_3")["results"]
    assert list(results["named"].loglik.unit) == ["oz", "bbl"]
    two_firms = results["lagged"].predict({"x": [1.0, 2.0, 3.0], "g": ["a", "b", "a"]})
    assert list(two_firms["a"].isna()) == [True, True, False]
    assert list(results["absent"].predict({"k": [2]}).isna().iloc[0]) == [False, True]
    assert_allclose(results["indexed"].predict([0, 1]), results["indexed"].coef)


def test_stored_groups_of_curves_and_their_derived_values_open():
    stored = fixture("format_3")
    curves = stored["results"]["grouped curve"]
    low, _ = stored["derived"]["grouped curve"].confint()
    assert_allclose(low["twice"], 2 * curves.confint()["coef"][0]["rate"])
    assert curves.leverage.sum() == pytest.approx(4)


def test_a_stored_result_knows_its_estimator_and_the_rows_set_aside():
    results = fixture("format_3")["results"]
    assert results["robust"].estimator == results["robust curve"].estimator == "robust"
    assert results["robust"].df_resid == 36 and results["robust"].robustness_weights.iloc[3] == 0
    for name in ("format_1_pandas_2", "format_2"):
        older = fixture(name)["results"]["dot"]
        assert older.estimator == "ml" and older.df_resid == 39 - len(older.coef)


def test_a_stored_robust_fit_keeps_the_numbers_of_its_release():
    """The expected values are what release 0.3.0 gives for the same pickle."""
    first = fixture("format_3")
    for stored in (first, stored_and_opened(first)):
        line, curve = stored["results"]["robust"], stored["results"]["robust curve"]["oil"]
        new = {"x": [2.0]}
        for found, expected in [
            (line.confint()["coef"], [-1.0942465645, 4.1020729668, 1.7644489383, 5.3697949799]),
            (line.confint()["scale"], [0.8409415633, 1.7481106786]),
            (line.robustness_weights.iloc[:3], [0.9975649326, 0.9999992595, 0.9959598081]),
            (line.confidence_band(new), [9.3942455883, 10.219692679]),
            (line.prediction_band(new), [7.0347176236, 12.5792206437]),
            (line.wald_test("x = 0").pvalue, [3.369277613650932e-17]),
            (np.flatnonzero(line.outliers), [3]),
            (curve.prediction_band([2.0]), [-0.1856449002, 6.3602157954]),
        ]:
            assert_allclose(np.ravel(found), expected, rtol=1e-8)


def test_a_stored_batch_knows_which_series_had_which_estimator():
    mixed = fixture("format_4")["results"]["short and long"]
    assert (mixed["gold"].estimator, mixed["oil"].estimator) == ("ml", "robust")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A profile is that of maximum likelihood")
@pytest.mark.parametrize("name", ["format_1_pandas_2", "format_2", "format_3", "format_4"])
def test_stored_classes_and_refits_work(name):
    stored = fixture(name)
    for kind, law in stored["distributions"].items():
        assert_allclose(law.log_prob(np.array([0.5, 2.0])), stored["log_probs"][kind])
    for kind in ("fit", "transforms"):
        result = stored["results"][kind]
        low, high = result.confint(0.5, "profile", parameters="df")["df"]
        assert np.all((low < result.params["df"]) & (result.params["df"] <= high))


@pytest.mark.parametrize(
    "labels",
    [
        pd.RangeIndex(8, 0, -2, name="n"),
        pd.Index([3, 1, 1, 2], dtype=np.int8),
        pd.Index(["a", "b", None, "d"]),
        pd.Index(["a", "b", None, "d"], dtype="string"),
        pd.Index(["a", "b", "c", "d"], dtype=object),
        pd.Index([1, None, 3, 4], dtype="Int64"),
        pd.Index(["a", 1, (2, "b"), DAYS[0], decimal.Decimal("0.1"), pd.NaT], name=("x", 1)),
        pd.Index([datetime.date(2020, 1, k) for k in (1, 2)]),
        DAYS,
        DAYS.tz_localize("Europe/London"),
        DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=-3))),
        DAYS.tz_localize("UTC").as_unit("s"),
        DAYS - DAYS[0],
        pd.period_range("2020Q1", periods=4, freq="Q"),
        pd.cut([1, 2, 5, np.nan], 2).categories,
        pd.CategoricalIndex(pd.cut([1, 2, 5, np.nan], 2)),
        pd.MultiIndex.from_product([["a", "b"], DAYS], names=["firm", "day"]),
    ],
)
def test_labels_come_back_as_they_were(labels):
    back = from_plain(stored_and_opened(to_plain(labels)))
    pd.testing.assert_index_equal(back, labels, exact=True)
    assert getattr(back, "freq", None) == getattr(labels, "freq", None)
    if labels.nlevels == 1:
        column = pd.Series(labels.array, dtype=labels.dtype, name="c")
        pd.testing.assert_series_equal(from_plain(stored_and_opened(to_plain(column))), column)


def test_new_pickles_hold_only_numpy_and_built_in_types():
    frame = FRAME.set_index(pd.date_range("2020", periods=60, tz="Asia/Tokyo"))
    for result in (fit(frame), compare(frame, ["normal", "twint"])):
        pd.testing.assert_frame_equal(stored_and_opened(result).to_frame(), result.to_frame())
    law = Censored(Truncated(TwinT(jnp.ones(2), jnp.asarray(0.5)), 0.0), jnp.array([0, 1]))
    assert_array_equal(stored_and_opened(law).base_dist.base_dist.df, [1, 1])


def squared(x):
    return x**2


def test_a_stored_formula_keeps_its_constants_modules_and_importable_functions():
    shift = 0.5
    result = regress("y ~ squared(special.expit(x - shift))", data=FRAME, family="normal")
    want = result.coef @ [1, special.expit(3 - shift) ** 2]
    shift = 9.0
    assert stored_and_opened(result).predict({"x": [3]})[0] == pytest.approx(want)


def test_a_function_that_cannot_be_stored_is_looked_for_and_checked():
    def fitted():
        bend = lambda x: x**3  # noqa: E731, F841
        return regress("y ~ bend(x)", data=FRAME, family="normal")

    result = fitted()
    opened = stored_and_opened(result)
    assert_array_equal(opened.predict(), result.predict())
    with pytest.raises(ValueError, match="'bend', which a pickle does not hold"):
        opened.predict({"x": [2]})
    bend = np.square
    with pytest.raises(ValueError, match="no longer give the design"):
        opened.predict({"x": [2]})
    bend = lambda x: x * x * x  # noqa: E731, F841
    assert opened.predict({"x": [2]})[0] == pytest.approx(result.coef @ [1, 8])


@pytest.mark.slow
def test_a_new_process_opens_every_kind_with_nothing_imported():
    """Entry points load on first use, and their models must be there when a pickle names them."""
    kinds = ("modal", "robust", "pooled", "robust curve", "maximize", "garch", "reweighted")
    results = fixture("format_4")["results"]
    script = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    for kind in kinds:
        options = {"input": pickle.dumps(results[kind]), "check": True, "timeout": 120}
        subprocess.run([sys.executable, "-c", script], cwd=ROOT, **options)


def test_every_field_is_stored_or_is_known_to_be_scratch():
    def unlisted(fields, names):
        return set(fields) - set(names.values())

    fixture("format_4")  # which loads every model
    ours = [model for model in MODELS.values() if model.__module__.startswith("twint_jax")]
    of_models = {field.name for model in ours for field in dataclasses.fields(model)}
    assert unlisted(of_models, stored_names.MODEL) == {"function", "relay", "has_triage"}
    assert unlisted(Data._fields, stored_names.DATA) == {"measurement", "start_weights"}
    assert unlisted(Solution._fields, stored_names.SOLUTION) == {"details"}
    assert not unlisted(Measurement._fields, stored_names.MEASUREMENT)
    assert not unlisted(Parts._fields, stored_names.PARTS)
    assert not unlisted(vars(Labels()), stored_names.LABELS)


def test_a_pickle_keeps_the_names_of_its_format_and_no_scratch():
    state = regress("y ~ x", data=FRAME).__getstate__()
    assert set(state["model"]) == {"family", "holds_scale", "columns", "dispersion_columns"}
    assert set(state["data"]) == {"y", "weights", "covariates", "clusters", "measurement"}
    details = {"df", "spread", "set_aside", "disputed", "without_disputed"}
    assert set(state["solution"]["details"]) == details
