"""The log density at the centre of the univariate twin-t, with its derivatives written out.

A short series spends a quarter of each step on this one number if JAX differentiates it. With the
heaviness h = 1 / (1 + df), and in units of the body's own scale, it is

    log(1 - h^2) - log(2 pi) / 2 - G(h),

where G = log(Gamma(m + 3/4) / Gamma(m + 1/4)) - log(m) / 2 at m = 1 / (4 h). G has an asymptotic
series in h^2 (DLMF 5.11.8), which a larger h reaches by the gamma function's recurrence.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.mle.core.jets import Jet
from twint_jax.mle.optimize.objective import choose
from twint_jax.special._arrays import by_precision
from twint_jax.special._elementary import horner
from twint_jax.special._gamma import HALF_LOG_2PI

_EULER_NUMBERS = (-1, 5, -61, 1385, -50521, 2702765, -199360981, 19391512145)  # E_2, E_4, ...
_SERIES = (0.0, *(-number / (4 * n) for n, number in enumerate(_EULER_NUMBERS, 1)))
_SMALL = (0.02, 0.06)  # in float64 and float32; for a smaller h, the recurrence's slopes cancel

# Eight steps in m take h to h / (1 + 32 h), and add the logs of powers of 1 + j h.
_SHIFT = 32
_MULTIPLES = np.array([*range(1, _SHIFT, 2), _SHIFT])
_POWERS = np.array([1, -1] * (_SHIFT // 4) + [1 / 2])


def _series(square: Array, order: int) -> Array:
    """G, or one of its derivatives in h^2."""
    return horner(square, [c * math.perm(k, order) for k, c in enumerate(_SERIES)][order:])


def _recurrence(h: Jet) -> Jet:
    multiples, powers = (jnp.asarray(each, h.value.dtype) for each in (_MULTIPLES, _POWERS))
    factors = 1 + multiples * h.value
    product = jnp.prod(factors[:-1:2] / factors[1::2]) * jnp.sqrt(factors[-1])
    slopes = multiples / factors
    return h.apply(jnp.log(product), jnp.sum(powers * slopes), -jnp.sum(powers * slopes**2))


def _shifted_square(h: Jet) -> Jet:
    shrinkage = 1 / (1 + _SHIFT * h.value)
    slope = 2 * h.value * shrinkage**3
    curvature = 2 * (1 - 2 * _SHIFT * h.value) * shrinkage**4
    return h.apply((h.value * shrinkage) ** 2, slope, curvature)


def log_height_in_u(u: Array) -> Jet:
    """Its one variable is "u", which is 4 h^2."""
    square = Jet.of(u / 4, {"u": jnp.full_like(u, 1 / 4)}, {("u", "u"): jnp.zeros_like(u)})
    is_small = square.value < by_precision(u, *_SMALL) ** 2
    root = jnp.sqrt(jnp.where(is_small, 1, square.value))
    h = square.apply(root, 1 / (2 * root), -1 / (4 * root**3))

    argument = choose(is_small, square, _shifted_square(h))
    series = [_series(argument.value, order) for order in range(3)]
    remainder = argument.apply(*series) + _recurrence(h) * jnp.where(is_small, 0, jnp.ones_like(u))
    log_rest = (-square + 1.0).log(jnp.log1p(-square.value))
    return log_rest - remainder + -HALF_LOG_2PI
