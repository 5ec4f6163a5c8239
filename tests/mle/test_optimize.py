"""The optimiser alone, on functions that are no likelihoods."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from tests.strict import assert_allclose
from twint_jax.mle.optimize import covariance, user_optimizer
from twint_jax.mle.optimize.implicit import stationary_point
from twint_jax.mle.optimize.objective import Box, Derivatives, Objective, Starts, flatten, unflatten
from twint_jax.mle.optimize.restarts import maximize

pytestmark = pytest.mark.core


def derivatives(function, vector):
    return Derivatives(*jax.value_and_grad(function)(vector), jax.hessian(function)(vector))


def search(function, starts, lower=(-np.inf, -np.inf), upper=(np.inf, np.inf), **options):
    def point(values):
        return dict(zip("xy", jnp.asarray(values, float).T))

    def evaluate(at, level):
        return derivatives(lambda vector: function(**unflatten(vector, at)), flatten(at))

    objective = Objective(
        evaluate=evaluate,
        box=Box(point(lower), point(upper)),
        terms=jnp.ones(()),
        step_limits=lambda at: point([1, 1]),
        diverging=lambda at: at["x"] > 20,
        term_size=lambda at: 1.0,
    )
    return jax.jit(lambda: maximize(objective, Starts.always(point(starts)), **options))()


def rosenbrock(x, y):
    return -((1 - x) ** 2) - 100 * (y - x * x) ** 2


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["newton", "lbfgs"])
def test_a_curved_valley(optimizer):
    prepared = user_optimizer.prepare(optimizer, 2, jnp.float64)
    found = search(rosenbrock, [[-1.2, 1]], optimizer=prepared)
    assert found.finished and not found.diverged
    assert_allclose(flatten(found.best.point), 1, atol=1e-7)
    inverse = covariance.inverse_curvature(found.best.hessian, jnp.ones(2, bool))
    assert_allclose(inverse.matrix, np.linalg.inv([[802, -400], [-400, 200]]), rtol=1e-3)


def test_bounds_held_coordinates_and_a_budget():
    on_bound = search(rosenbrock, [[0, 0]], upper=(0.5, np.inf)).best
    assert_allclose(flatten(on_bound.point), [0.5, 0.25], atol=1e-8)
    held = search(rosenbrock, [[0, 0]], lower=(2, -np.inf), upper=(2, np.inf)).best
    assert_allclose(flatten(held.point), [2, 4], atol=1e-8)
    cut_short = search(rosenbrock, [[-1.2, 1]], step_budget=3)
    assert not cut_short.finished and cut_short.steps == 3


def test_the_best_regular_peak_wins_and_a_divergent_run_yields_none():
    def hills(x, y):
        return jnp.cos(x) + x / 5 + jnp.where(x > 8, (x - 8) ** 3, 0) - y * y

    found = search(hills, [[0.5, 1], [12, 0], [6, -1]])
    assert found.diverged and found.best.point["x"] == pytest.approx(2 * np.pi + np.arcsin(0.2))
    assert not search(hills, [[12, 0]]).best.exists


def test_implicit_derivatives():
    def evaluate(a, vector):  # whose peak is at log(a)
        return derivatives(lambda x: jnp.sum(a * x - jnp.exp(x)), vector)

    a = jnp.array([2.0, 5.0])
    interior = jnp.array([True, False])
    slopes = jax.jacrev(lambda b: stationary_point(evaluate, b, jnp.log(a), interior))(a)
    assert_allclose(slopes, np.diag([1 / 2, 0]))


@pytest.mark.parametrize("size", [6, 300])  # each side of the change of method
def test_the_root_gives_the_correlations_even_if_they_are_singular(size, rng):
    factor, jacobian = rng.normal(size=(size, size - 2)), rng.normal(size=(size, size))
    jacobian[1] = 0  # as for a held parameter
    given = covariance.Covariance(jnp.asarray(factor @ factor.T), jnp.asarray(True))
    deviations, root = covariance.delta_method(given, jnp.asarray(jacobian))
    scaled, expected = deviations[:, None] * root, jacobian @ factor @ factor.T @ jacobian.T
    assert_allclose(scaled @ scaled.T, expected, atol=1e-8 * expected.max())
