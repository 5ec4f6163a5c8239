"""Short series are fitted by one kernel, which rests on details that XLA does not promise."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.workloads import worst_gap
from tests.strict import assert_allclose
from twint_jax import regress
from twint_jax.fitting.execution import hardware, shapes
from twint_jax.fitting.execution.compiling import compilation, in_turn
from twint_jax.mle.core import ranks
from twint_jax.mle.optimize import linalg
from twint_jax.mle.tracing.lowering import lowered

pytestmark = pytest.mark.core
needs_one_kernel = pytest.mark.skipif(
    not hardware.CAN_LIMIT_KERNEL_LIBRARY, reason="this JAX never gets one kernel"
)


def loops_outside_kernels(program):
    entry = program.as_text().partition("\nENTRY ")[2]
    return len(re.findall(r" while\(", entry))


@needs_one_kernel
@pytest.mark.filterwarnings("ignore::twint_jax.FitWarning")
def test_a_batch_of_short_regressions_is_one_kernel(executables, monkeypatch, rng):
    X = np.column_stack([np.ones(13), rng.normal(size=13)])
    y = X.sum(axis=1) + rng.standard_t(2, (1000, 13))
    together = regress(y, X, remote="keep")
    assert [loops_outside_kernels(program) for program in executables] == [0]
    for position in range(0, 1000, 100):
        alone = regress(y[position], X, remote="keep")
        assert_allclose(together.coef[position], alone.coef, rtol=1e-4)
        assert_allclose(together.cov[position], alone.cov, rtol=1e-3, equal_nan=True)


@needs_one_kernel
def test_a_kernel_need_not_read_all_of_its_arguments():
    def cumulated(first, unread):
        return jax.lax.fori_loop(0, 3, lambda _, total: total + jnp.sin(first), first)

    def kernel(count, *arrays):
        return in_turn.answers(cumulated, count, arrays, 300, as_one_kernel=True)

    arguments = np.int32(2), np.ones((4, 300)), np.ones((4, 5))
    program = jax.jit(kernel).lower(*arguments).compile(compilation.options_for_one_kernel())
    assert loops_outside_kernels(program) == 0
    assert_allclose(program(*arguments)[:, 0], [1 + 3 * np.sin(1)] * 2 + [0] * 2)


@pytest.mark.parametrize(
    ("curve", "is_plain"),
    [
        (lambda coef, x: coef[0] * jax.scipy.special.erf(x * coef[1]), True),
        (lambda coef, x: coef[0] * jnp.sort(x * coef[1]), False),
        (lambda coef, x: (x * coef[0]).at[x.astype(int)].add(coef[1]), False),
        (lambda coef, x: jnp.fft.irfft(jnp.fft.rfft(x * coef[0])), False),
        (lambda coef, x: jnp.linalg.solve(jnp.diag(x * coef[0]), x), False),
        (lambda coef, x: jnp.convolve(x, coef, "same"), False),
    ],
)
def test_a_function_that_needs_the_runtime_is_kept_out(curve, is_plain):
    arguments = (jax.ShapeDtypeStruct((size,), float) for size in (2, 8))
    assert lowered(curve, *arguments, with_curvature=False).is_plain_arithmetic == is_plain


@pytest.mark.parametrize("shape", [(3, 5, 4), (3, 40, 4), (9, 600, 9), (2, 2**16, 3)])
def test_each_form_of_a_product_is_numpys(shape, rng):
    first, second = rng.normal(size=shape[:2]), rng.normal(size=shape[1:])
    weights = rng.random(shape[1])
    assert_allclose(linalg.dot(first, second), first @ second, atol=1e-10)
    crossed = linalg.cross_products(first, second.T, weights)
    assert_allclose(crossed, (first * weights) @ second, atol=1e-10)


@pytest.mark.parametrize("count", [40, ranks.MOST_BY_PAIRS + 1])
def test_both_forms_of_ranks_weigh_ties_alike(count, rng):
    values, weights = rng.integers(0, 9, count).astype(float), rng.random(count)
    found = ranks.ranked(values, weights)
    for value in np.unique(values):
        is_own = found.values == value
        assert_allclose(found.below[is_own], weights[values < value].sum(), atol=1e-12)
        assert found.up_to[is_own].max() == pytest.approx(weights[values <= value].sum())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::twint_jax.FitWarning")
def test_the_errors_of_a_few_series_are_those_of_a_batch(signatures, rng):
    """A few take their kind of error as data, and a batch is compiled for it."""
    X = np.column_stack([np.ones(40), rng.normal(size=40)])
    y = X.sum(axis=1) + rng.standard_t(3, (shapes.FEW + 1, 40))
    kinds = [
        {},
        {"cov_type": "sandwich"},
        {"cov_type": "cluster", "clusters": np.arange(40) % 7},
        {"cov_type": "hac", "lags": 1},
        {"cov_type": "hac", "lags": 39},
    ]
    few = [regress(y[:2], X, **kind) for kind in kinds]
    assert len(signatures) == 1
    for kind, found in list(zip(kinds, few))[2::2]:
        batch = regress(y, X, **kind)
        assert worst_gap(batch, found) < 1e-4
        assert_allclose(found[1].confint()["coef"], batch[1].confint()["coef"], rtol=1e-4)
