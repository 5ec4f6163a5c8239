"""The generalised twin-t, with shapes `beta` (the power in the body) and `gamma`.

Tails fall as |x|^-(beta gamma + 1), and `gamma=inf` is the exponential power distribution.
For beta < 2 the density has no second derivative at loc, and for beta <= 1 no first; such
derivatives are returned as 0.
"""

from jax import Array

from twint_jax.stats import _symmetric
from twint_jax.stats._family import Shape
from twint_jax.stats._functions import Published, publish
from twint_jax.stats._radial import RadialLaw


def _law(dim: int, beta: Array, gamma: Array) -> RadialLaw:
    return RadialLaw(1 / gamma, beta, dim)


_family = _symmetric.declare("generalized", (Shape("beta"), Shape("gamma", allows_inf=True)), _law)

__all__ = publish(_family, globals())
__getattr__: Published
