"""The multivariate twin-t, with shape `df`, then `loc` and `scale_tril`.

The paper's matrix V is `scale_tril @ scale_tril.T`, which is not the covariance.
"""

from twint_jax.stats import twint
from twint_jax.stats._family import Elliptical
from twint_jax.stats._functions import Published, publish

_family = Elliptical(name="multivariate", shapes=twint._family.shapes, law=twint._law)

__all__ = publish(_family, globals())
__getattr__: Published
