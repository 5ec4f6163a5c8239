"""The multivariate generalised twin-t, with shapes `beta` and `gamma`, then `loc`, `scale_tril`."""

from twint_jax.stats import generalized
from twint_jax.stats._family import Elliptical
from twint_jax.stats._functions import Published, publish

_family = Elliptical(
    name="multivariate_generalized", shapes=generalized._family.shapes, law=generalized._law
)

__all__ = publish(_family, globals())
__getattr__: Published
