"""The accuracy table, for every family in both precisions."""

import jax
import numpy as np
import pytest

from tests import accuracy
from tests.cases import (
    CONFORMING,
    DTYPES,
    MEMBER,
    MULTIVARIATE,
    SLOW_TO_COMPILE,
    UNIVARIATE,
    each,
    module,
)

TABLE = accuracy.own_table()
IN_SECOND_TABLE = ["twint", "two_piece", "jones_faddy", "azzalini", "generalized"]
pytestmark = [pytest.mark.optimised, pytest.mark.parametrize("dtype", DTYPES)]


def assert_within(errors, dtype, kind):
    assert max(errors.values()) < accuracy.LIMITS[dtype][kind], errors


def test_a_family_with_no_reference_rows_fails(dtype):
    with pytest.raises(AssertionError, match="no reference rows"):
        accuracy.value_errors(TABLE[TABLE.family != "twint"], "twint", dtype)


@each(CONFORMING)
def test_values(family, dtype):
    assert_within(accuracy.value_errors(TABLE, family, dtype), dtype, "value")


def test_the_density_that_comes_with_a_derivative(dtype):
    """The twin-t's rule for derivatives works its value out in another way."""
    rows, x, (df,) = accuracy.select(TABLE, "twint", dtype)
    value, _ = jax.jvp(lambda x: module("twint").logpdf(x, df), (x,), (np.ones_like(x),))
    assert accuracy.error(value, rows["logpdf"]) < 16 * np.finfo(dtype).eps


@each(CONFORMING, slow=SLOW_TO_COMPILE)
def test_quantiles(family, dtype):
    assert_within(accuracy.quantile_errors(TABLE, family, dtype), dtype, "quantile")


@each([name for name in CONFORMING if MEMBER[name]], slow=CONFORMING)
def test_shape_derivatives(family, dtype):
    assert_within(accuracy.derivative_errors(TABLE, family, dtype), dtype, "derivative")


@each(UNIVARIATE, slow=UNIVARIATE)
def test_betainc_route(family, dtype):
    assert accuracy.betainc_error(TABLE, family, dtype) < accuracy.BETAINC_RANGE[dtype][1]


@each(IN_SECOND_TABLE)
def test_the_second_tables_values(family, dtype, shared):
    table = shared("reference/univariate.csv")
    assert_within(accuracy.value_errors(table, family, dtype), dtype, "value")


@each(IN_SECOND_TABLE, slow=IN_SECOND_TABLE)
def test_the_second_tables_derivatives(family, dtype, shared):
    table = shared("reference/univariate.csv")
    for k in (1, 2):  # that table differentiates in the shapes, not their logs
        factor = table[f"shape{k}"].where(~((table.family == "azzalini") & (k == 2)), 1)
        for name in ("dlogpdf", "dlogtail"):
            table[f"{name}_{k}"] = (table[f"{name}_{k}"] * factor).where(np.isfinite(factor), 0)
    assert_within(accuracy.derivative_errors(table, family, dtype), dtype, "derivative")


@each(MULTIVARIATE, slow=SLOW_TO_COMPILE)
def test_multivariate(family, dtype):
    functions, limits = module(family), accuracy.LIMITS[dtype]
    dims = sorted(set(TABLE[TABLE.family == family].dim))
    for dim in (dims[0], dims[-1]) if dtype == np.float32 else dims:
        rows, r, shapes = accuracy.select(TABLE[TABLE.dim == dim], family, dtype)
        for name, column in (("radial_cdf", "logcdf"), ("radial_sf", "logsf")):
            normal = (rows[column] > np.log(np.finfo(dtype).tiny) + 1).to_numpy()
            got = np.log(getattr(functions, name)(r, *shapes, dim)[normal])
            assert accuracy.error(got, rows[column][normal]) < limits["value"], (dim, name)
        sphere = np.log(2) + dim / 2 * np.log(np.pi) - jax.scipy.special.gammaln(dim / 2)
        want = rows.logpdf - float(sphere) - (dim - 1) * np.log(rows.x)
        x = r[:, None] * np.eye(dim, dtype=dtype)[0]
        got = functions.logpdf(x, *shapes, np.zeros(dim, dtype), np.eye(dim, dtype=dtype))
        assert accuracy.error(got, want) < limits["value"], dim
