"""Every public function and method under each of JAX's modes, on two devices.

A case is a function of one array with four rows, which the mesh modes split between the devices.
"""

import contextlib
import inspect

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import twint_jax
from tests.cases import LOC, MULTIVARIATE, TRIL, UNIVARIATE, module, with_first
from tests.strict import assert_allclose, assert_array_equal
from twint_jax import distributions, mle, special
from twint_jax.distributions import Censored, HalfTwinT, Rounded, Truncated, TwinT
from twint_jax.distributions._families import BY_FAMILY
from twint_jax.mle.families import FAMILIES
from twint_jax.stats import twint

MESH = jax.make_mesh((2,), ("rows",), (AxisType.Explicit,), devices=jax.devices("cpu")[:2])
BY_ROW = PartitionSpec("rows")
FACTORS = np.array([[1.0], [1.1], [1.2], [1.3]])  # of a parameter, one a row
POINTS = np.array([0.2, 0.5, 0.9])  # serve as values, probabilities and distances


@contextlib.contextmanager
def every_check():
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(True),
        jax.debug_key_reuse(True),
    ):
        yield


def split(rows):
    return jax.device_put(rows, NamedSharding(MESH, BY_ROW))


def with_checks(function, rows):
    with every_check():
        return function(jnp.asarray(rows))


def on_an_explicit_mesh(function, rows):
    with jax.set_mesh(MESH):
        return function(split(rows))


def under_shard_map(function, rows):
    return jax.jit(jax.shard_map(function, mesh=MESH, in_specs=BY_ROW, out_specs=BY_ROW))(
        split(rows)
    )


def leading_arguments(name, points):
    if name == "sample":
        return (jax.random.key(0),)
    if name == "moment":
        return (3,)
    summaries = ["mean", "var", "std", "cov", "skewness", "kurtosis", "mode", "median", "entropy"]
    return () if name in summaries else (points,)


def function_case(family, name, **options):
    takes_dim = name.startswith(("radial", "marginal"))
    placing = (0.3, 1.7) if family in UNIVARIATE else (3,) if takes_dim else (LOC, TRIL)

    def case(factors):
        parameters = with_first(family, lambda first: first * factors, placing)
        return getattr(module(family), name)(
            *leading_arguments(name, POINTS), *parameters, **options
        )

    return case


def method_case(build, name):
    def case(factors):
        member = getattr(build(factors), name)
        return member(*leading_arguments(name, POINTS)) if inspect.ismethod(member) else member

    return case


def class_builder(family):
    placing = (0.3, 1.7) if family in UNIVARIATE else (LOC, TRIL)
    return lambda factors: BY_FAMILY[family](*with_first(family, lambda p: p * factors, placing))


COMMON = ["log_prob", "sample", "mean", "variance"]
TAILS = ["cdf", "log_cdf", "log_sf", "icdf"]
WRAPPERS = {
    "HalfTwinT": (lambda f: HalfTwinT(5.5 * f, 1 + POINTS), [*COMMON, *TAILS, "mode", "entropy"]),
    "Truncated": (lambda f: Truncated(TwinT(5.5 * f), -POINTS, 2 * f), [*COMMON, *TAILS]),
    "Truncated-below": (lambda f: Truncated(HalfTwinT(5.5), 0.1 * f), [*COMMON, *TAILS]),
    "Censored": (lambda f: Censored(TwinT(5.5 * f), np.array([-1, 0, 1])), COMMON[:2]),
    "Rounded": (lambda f: Rounded(TwinT(5.5 * f), np.array([0, 1e-3, 1])), COMMON[:1]),
    "Censored-Truncated": (
        lambda f: Censored(Truncated(TwinT(5.5), -f), np.array([-1, 0, 1])),
        COMMON[:2],
    ),
}


def all_cases():
    """(group, name, function). A class follows its family, whose compilations it shares."""
    for family in UNIVARIATE | MULTIVARIATE:
        for name in module(family).__all__:
            yield family, name, function_case(family, name)
        tail = "sf" if family in UNIVARIATE else "radial_sf"
        yield family, "betainc", function_case(family, tail, method="betainc")
        yield family, "sample-rejection", function_case(family, "sample", method="rejection")
        others = [*TAILS, "expected_shortfall"] if family in UNIVARIATE else ["covariance_matrix"]
        for name in [*COMMON, "mode", "entropy", *others]:
            yield family, f"class-{name}", method_case(class_builder(family), name)
    for group, (build, names) in WRAPPERS.items():
        for name in names:
            yield group, name, method_case(build, name)
    for name in special.__all__:
        function = getattr(special, name)
        count = len(inspect.signature(function).parameters)
        yield (
            "special",
            name,
            lambda f, g=function, n=count: g(f, *(2, POINTS)[1 - n :]),
        )


CASES = list(all_cases())
MAIN_SUITE = {("twint", "logpdf"), ("twint", "ppf"), ("Truncated", "log_prob")}


def matrix(cases):
    def marks(group, name):
        return pytest.mark.core if (group, name) in MAIN_SUITE else pytest.mark.slow

    listed = [pytest.param(name, f, id=f"{g}-{name}", marks=marks(g, name)) for g, name, f in cases]
    return pytest.mark.parametrize(("name", "function"), listed)


def assert_the_modes_agree(function, rows, random=False):
    checked = with_checks(function, rows)
    on_mesh = on_an_explicit_mesh(function, rows)
    mapped = under_shard_map(function, rows)
    for want, *others in zip(*map(jax.tree.leaves, (checked, on_mesh, mapped))):
        assert np.isfinite(want).all()
        for got in others:
            assert got.shape == want.shape and got.dtype == want.dtype and np.isfinite(got).all()
        assert_allclose(others[0], want, rtol=1e-9, atol=1e-12)
        if not random:  # under shard_map each device draws for its own rows
            assert_allclose(others[1], want, rtol=1e-9, atol=1e-12)
    return on_mesh


def gradient(function):
    return jax.grad(lambda rows: jnp.sum(function(rows)))


def assert_is_well_typed(function, rows):
    """A mode that objects does so while tracing, which is far cheaper than compiling."""
    with every_check():
        on_mesh = on_an_explicit_mesh(lambda rows: jax.eval_shape(function, rows), rows)
    mapped = jax.eval_shape(lambda: under_shard_map(function, rows))
    assert (on_mesh.shape, on_mesh.dtype) == (mapped.shape, mapped.dtype)


def test_the_matrix_leaves_out_no_class():
    covered = {BY_FAMILY[family].__name__ for family in UNIVARIATE | MULTIVARIATE} | set(WRAPPERS)
    assert set(distributions.__all__) <= covered


def is_compiled_in_every_mode(group, name):
    """Families share all the code that meets a mesh, so one of each kind stands for the rest."""
    if group in WRAPPERS:
        return name in ("log_prob", "sample")
    return group in ("twint", "multivariate", "special") and not name.startswith("class-")


@matrix(case for case in CASES if is_compiled_in_every_mode(*case[:2]))
def test_values_agree(name, function):
    assert_the_modes_agree(function, FACTORS, random="sample" in name)


@matrix(case for case in CASES if not is_compiled_in_every_mode(*case[:2]))
def test_the_other_values_pass_every_check_and_are_well_typed(name, function):
    assert np.isfinite(with_checks(function, FACTORS)).all()
    assert_is_well_typed(function, FACTORS)


@matrix(case for case in CASES if case[:2] in MAIN_SUITE | {("twint", "sample")})
def test_gradients_agree(name, function):
    assert_the_modes_agree(gradient(function), FACTORS, random="sample" in name)


@matrix(
    (group, name, function)
    for group, name, function in CASES
    if name in ("logpdf", "logcdf", "radial_sf", "log_prob")
    or is_compiled_in_every_mode(group, name)
)
def test_gradients_are_well_typed(name, function):
    assert_is_well_typed(gradient(function), FACTORS)


def loglik_of(family):
    shape = (4, 150, 2) if family in MULTIVARIATE else (4, 150)
    rng = np.random.default_rng(5)
    y = rng.standard_t(2, shape) + 0.3 * np.abs(rng.standard_t(2, shape))
    return lambda y: mle.estimate(y, family).loglik, y


@pytest.mark.core
def test_estimates_agree():
    assert assert_the_modes_agree(*loglik_of("twint")).sharding.spec == BY_ROW


@pytest.mark.slow
@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "twint"])
def test_the_other_estimates_are_well_typed(family):
    assert_is_well_typed(*loglik_of(family))


@pytest.mark.slow
def test_the_gradient_of_an_estimate():
    y = np.random.default_rng(5).standard_t(2, (4, 150))
    options = {"weights": np.arange(150) % 3, "fixed": {"df": 3}, "cov_type": "sandwich"}
    assert_the_modes_agree(gradient(lambda y: mle.estimate(y, **options).params["loc"]), y)


@pytest.mark.core
@pytest.mark.parametrize("axis_type", [AxisType.Explicit, AxisType.Auto])
def test_a_large_sharded_array_stays_sharded(axis_type):
    mesh = jax.make_mesh((2,), ("rows",), (axis_type,), devices=jax.devices("cpu")[:2])
    x = np.random.default_rng(0).standard_t(3, 2**19)
    sharded = jax.device_put(x, NamedSharding(mesh, BY_ROW))
    slopes = jax.jit(jax.grad(lambda x, df: twint.logpdf(x, df).sum(), (0, 1)))
    for got, want in zip(slopes(sharded, 4.0), slopes(x, 4.0)):
        assert_allclose(got, want, rtol=1e-11)
    assert "all-gather" not in slopes.lower(sharded, 4.0).compile().as_text()
    assert twint.logpdf(sharded, 4.0).sharding.is_equivalent_to(sharded.sharding, 1)


@pytest.mark.slow
def test_large_arrays_and_draws_under_shard_map():
    p = np.random.default_rng(0).uniform(size=(2, 2**18))
    assert_allclose(under_shard_map(lambda p: twint.ppf(p, 3), p), twint.ppf(p, 3))
    df = 5 + p[:, :10_000]
    draws = under_shard_map(lambda df: twint.sample(jax.random.key(0), df, method="rejection"), df)
    assert abs(np.mean(np.abs(draws) < twint.ppf(0.75, 5.5)) - 0.5) < 0.02


def straight(x, intercept, slope):
    return intercept + slope * x


def squares(params, y):
    return -((y - params["mean"]) ** 2) / 2


def everything_eager():
    """Numbers from each entry point that takes and gives NumPy."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.standard_t(2, 60), "x": rng.normal(size=60)})
    fitted = twint_jax.fit(jnp.asarray(frame.y) if jax.config.jax_debug_nans else frame.y)
    line = twint_jax.regress("y ~ x", data=frame)
    comparison = twint_jax.compare(frame.y, ["normal", "twint"])
    curve = twint_jax.curve_fit(straight, frame.x, frame.y, family="normal")
    volatile = twint_jax.garch(frame.y, "normal")
    numbers = [
        curve.prediction_band([1.0]),
        twint_jax.maximize(squares, frame.y, {"mean": 0.0}).confint(method="profile")["mean"],
        volatile.volatility,
        volatile.quantile(0.01),
        twint_jax.to_arch("twint").ppf(0.1, [3]),
        fitted.cov,
        fitted.quantile(0.01),
        fitted.expected_shortfall(0.01),
        *(fitted.confint(method=m, draws=20)["loc"] for m in ("wald", "profile", "bootstrap")),
        fitted.distribution.loc,
        line.predict_interval({"x": [1.0]}),
        line.robustness_weights,
        line.outliers,
        line.derive(lambda p: p["coef"]["x"] / p["scale"]).confint(),
        line.quantile(0.01),
        comparison.quantile(0.01),
        comparison.expected_shortfall(0.01),
        twint_jax.to_scipy("twint")(df=3).icdf(0.1),
        twint_jax.plot.qq(fitted).lines[1].get_xdata(),
        twint_jax.plot.density(fitted).lines[0].get_ydata(),
        twint_jax.plot.profile(fitted).lines[0].get_ydata(),
        twint_jax.plot.diagnostics(line)[2].collections[0].get_offsets(),
    ]
    plt.close("all")
    return np.concatenate([np.ravel(part) for part in numbers])


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("mode", [with_checks, on_an_explicit_mesh, under_shard_map])
def test_the_eager_entry_points_ignore_the_mode(mode):
    answers = []
    mode(lambda rows: answers.append(everything_eager()) or rows, FACTORS)
    assert_array_equal(answers[0], everything_eager())


@pytest.mark.core
def test_fit_reads_sharded_data_on_a_mesh():
    y = np.random.default_rng(0).standard_t(3, (4, 60))
    on_mesh = on_an_explicit_mesh(lambda rows: twint_jax.fit(rows).loglik, y)
    assert_array_equal(on_mesh, twint_jax.fit(y).loglik)


@pytest.mark.core
@pytest.mark.parametrize("dtype", [">f8", ">f4", ">i4", ">u2", np.longdouble])
def test_any_byte_order_after_a_native_call(dtype):
    x = np.array([1, 2, 3])

    def masked(x):
        return twint.logpdf(np.ma.masked_array(x, [0, 1, 0]), 3.0)

    calls = [
        lambda x: twint.logpdf(x, 3.0),
        lambda x: twint.logpdf([x, x], x),
        masked,
        lambda x: special.generalized_exp(x, alpha=x),
        lambda x: TwinT(x).log_prob(x),
        lambda x: HalfTwinT(3.0, x).log_prob(x),
        lambda x: twint_jax.fit(np.tile(x, 20) * np.arange(60).astype(x.dtype), "normal").loglik,
    ]
    native = np.dtype(dtype).newbyteorder("=") if dtype != np.longdouble else np.float64
    for call in calls:
        want = call(x.astype(native))
        assert_array_equal(call(x.astype(dtype)), want, equal_nan=call is masked)


@pytest.mark.core
def test_tuning_follows_the_platform_that_the_code_is_lowered_for():
    def lowered(function, size, platform):
        exported = jax.export.export(jax.jit(function), platforms=[platform])
        return exported(jax.ShapeDtypeStruct((size,), float)).mlir_module()

    def draws(df):
        return twint.sample(jax.random.key(0), df, method="rejection")

    def density(x):
        return twint.logpdf(x, 3.0)

    for function, size in ((jax.grad(lambda x: density(x).sum()), 2**19), (draws, 2**14)):
        assert "dynamic_update_slice" in lowered(function, size, "cpu")
        assert "dynamic_update_slice" not in lowered(function, size, "cuda")
    assert "bitcast_convert" not in lowered(density, 1000, "cuda")
    if jax.__version_info__ < (0, 12):
        assert "bitcast_convert" in lowered(density, 1000, "cpu")
