"""Details of JAX, XLA and NumPyro that we rely on, and that they do not promise.

Each test fails when one stops holding. Three more have files of their own: the conversion of NumPy
arrays in fitting/test_outside_values.py, and in fitting/execution/, test_one_kernel.py and the
pausing of test_stepping.py.
"""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpyro.distributions import ExpandedDistribution, TransformedDistribution, transforms
from numpyro.distributions.batch_util import promote_batch_shape

from tests.strict import assert_allclose
from twint_jax.distributions import Rounded, TwinT
from twint_jax.fitting.execution.compiling import compilation
from twint_jax.mle.core.sums import computed_once, fused_sums, stored_on_cpu
from twint_jax.mle.tracing import absorbing_zeros, indexing, lowering, row_by_row
from twint_jax.special._elementary import stored
from twint_jax.stats import twint

pytestmark = pytest.mark.core

ROWS = np.linspace(1, 2, 1000)
MARK = 1.2345

# XLA's fusion, which our three tricks against recomputation steer


def loops_with_the_mark(function, *arguments):
    options = compilation.options_for_sums("cpu") | compilation.options_for_short_sums("cpu")
    text = jax.jit(function).lower(*arguments).compile(options).as_text()
    fusions = re.findall(r"^%?fused_computation.*?^}", text, re.MULTILINE | re.DOTALL)
    return [fusion for fusion in fusions if str(MARK) in fusion]


def unchanged(value):
    return value


def test_computed_once_keeps_a_scalar_out_of_a_loop_over_rows():
    def is_in_the_loop(trick):
        loops = loops_with_the_mark(lambda a, rows: trick(a * a + MARK) * rows, 2.0, ROWS)
        return any("[1000]" in loop for loop in loops)

    assert is_in_the_loop(unchanged) and not is_in_the_loop(computed_once)


def test_stored_keeps_a_value_from_being_worked_out_twice():
    def copies(trick):
        def twice(rows):
            value = trick(rows * rows + MARK)
            return jnp.sin(value), jnp.cos(value)

        return len(loops_with_the_mark(twice, ROWS))

    assert (copies(unchanged), copies(stored)) == (2, 1)


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="earlier ones vectorise those sums")
def test_stored_on_cpu_keeps_values_out_of_their_sums_loop():
    def is_in_the_sum(trick):
        def sums(rows):
            value = trick(rows * rows + MARK)
            return fused_sums([value, value * rows])

        return any(" reduce(" in loop for loop in loops_with_the_mark(sums, ROWS))

    assert is_in_the_sum(unchanged) and not is_in_the_sum(stored_on_cpu)


def test_the_compiler_still_knows_our_options():
    assert len(compilation.options_for_sums("cpu")) > len(compilation._COMMON)
    assert compilation.options_for_short_sums("cpu") or jax.__version_info__ < (0, 10, 1)


# JAX's primitives, which we know by name


def lowered(function):
    arguments = (jax.ShapeDtypeStruct((size,), float) for size in (2, 8))
    return lowering.lowered(function, *arguments, with_curvature=False)


@pytest.mark.parametrize("name", sorted(lowering._IN_LAPACK - {"geqp3", "geqrf"}))
def test_a_lapack_operation_has_its_name(name):
    assert getattr(lax.linalg, f"{name}_p").name == name


def test_lapack_is_seen_inside_a_function():
    assert lowered(lambda p, x: jnp.linalg.solve(jnp.diag(x * p[0]), x)).calls_lapack
    assert not lowered(lambda p, x: x * p[0]).calls_lapack


def test_our_own_functions_are_told_from_a_users():
    """The tables in ours are not private, so a program that has only those may be stored."""
    assert lowered(lambda p, x: twint.cdf(x, p[0])).may_be_stored
    assert not lowered(lambda p, x: jax.jit(lambda x: x + ROWS[:8])(x) * p[0]).may_be_stored


def test_a_callback_and_a_rule_for_vmap_are_seen():
    def with_callback(p, x):
        return p[0] * jax.pure_callback(np.sin, x, x)

    with_rule = jax.custom_batching.custom_vmap(lambda x: 2 * x)
    with_rule.def_vmap(lambda size, is_batched, x: (2 * x, True))
    assert lowered(with_callback).has_callback and lowered(with_callback).unseen
    assert lowered(lambda p, x: p[0] * with_rule(x)).unseen


def test_products_and_quotients_are_found_in_a_derivative():
    for slope in (jax.grad(lambda s: jnp.sqrt(0.0 * s)), jax.grad(lambda s: jnp.exp(-jnp.inf / s))):
        assert np.isnan(slope(2.0)) and absorbing_zeros.evaluate(slope, 2.0) == 0


def test_indexing_is_found_with_its_meaning():
    table = jnp.arange(3.0)
    places = np.array([[0, 5]])
    assert indexing.indexes_past_the_end(lambda k: table[k], places)
    assert indexing.indexes_past_the_end(lambda k: table[k[1]], places)
    assert not indexing.indexes_past_the_end(lambda k: jnp.take(table, k, mode="clip"), places)


@pytest.mark.parametrize(
    ("function", "keeps_rows_apart"),
    [
        (lambda p, x: jnp.where(x[:, 0] > 0, jax.nn.relu(x[:, 1]) ** 2, jnp.exp(x @ p)), True),
        (lambda p, x: jnp.stack([x[:, 0], x[:, 1]]).sum(axis=0) + p[x[:, 0].astype(int)], True),
        (lambda p, x: jnp.cumsum(x @ p), False),
        (lambda p, x: (x @ p) - jnp.mean(x), False),
        (lambda p, x: (x @ p) + jnp.arange(x.shape[0]), False),
    ],
)
def test_operations_on_rows_are_told_apart(function, keeps_rows_apart):
    assert row_by_row.acts_row_by_row(function, 2, 2, np.dtype(float)) == keeps_rows_apart


# NumPyro


def test_numpyros_rule_for_scan_is_shown_the_shape_before_stacking():
    stacked = jax.vmap(lambda loc: ExpandedDistribution(TwinT(4.0, loc), (3,)))(jnp.arange(3.0))
    at_each_step = promote_batch_shape(stacked).log_prob(jnp.arange(3.0)[:, None])
    assert_allclose(at_each_step, np.full((3, 3), TwinT(4.0).log_prob(0.0)))


def test_a_transform_is_found_on_the_stack():
    with pytest.raises(TypeError, match="Jacobian"):
        TransformedDistribution(Rounded(TwinT(3.0), 0.5), transforms.ExpTransform()).log_prob(1.0)


_NUMPYRO_BEFORE_AND_AFTER = """
import numpyro.distributions as theirs, numpyro.distributions.batch_util, sys
def state():
    found = {}
    for name, module in list(sys.modules.items()):
        for key, value in vars(module).items() if name.startswith("numpyro") else ():
            if isinstance(value, type):
                found |= {(value, k): v for k, v in vars(value).items() if callable(v)}
            elif hasattr(value, "registry") and hasattr(value, "dispatch"):
                found |= {(name, key, kind): rule for kind, rule in value.registry.items()}
    return found
before = state()
import twint_jax.distributions
after = state()
assert any(key[1:] == ("promote_batch_shape", theirs.ExpandedDistribution) for key in before)
assert [key for key in before if after[key] is not before[key]] == []
"""


def test_importing_us_changes_no_rule_or_method_of_numpyros():
    subprocess.run([sys.executable, "-c", _NUMPYRO_BEFORE_AND_AFTER], check=True, timeout=120)
