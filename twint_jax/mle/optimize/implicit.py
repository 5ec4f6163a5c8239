"""How a peak moves with the data, by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.mle.optimize.covariance import inverse_curvature
from twint_jax.mle.optimize.linalg import dot
from twint_jax.mle.optimize.objective import Derivatives
from twint_jax.special._modes import numpy_promotion

Data = TypeVar("Data")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def stationary_point(
    evaluate: Callable[[Data, Array], Derivatives], data: Data, peak: Array, interior: Array
) -> Array:
    """`peak`, which moves with `data` so as to keep the gradient zero in `interior` coordinates.

    `evaluate(data, point)` must not close over anything that is traced.
    """
    return peak


@stationary_point.defjvp
@numpy_promotion()
def _stationary_point_rule(
    evaluate: Callable[[Data, Array], Derivatives],
    args: tuple[Data, Array, Array],
    tangents: tuple[Data, Array, Array],
) -> tuple[Array, Array]:
    data, _, interior = args
    data_tangent, _, _ = tangents
    peak = stationary_point(evaluate, *args)

    def gradient_and_hessian(data: Data) -> tuple[Array, Array]:
        derivatives = evaluate(data, peak)
        return derivatives.gradient, derivatives.hessian

    _, drift, hessian = jax.jvp(gradient_and_hessian, (data,), (data_tangent,), has_aux=True)
    movement = dot(inverse_curvature(hessian, interior).matrix, jnp.where(interior, drift, 0))
    # This select stops the NaN that an infinite function of the peak sends back in reverse mode.
    return peak, jnp.where(interior, movement, 0)
